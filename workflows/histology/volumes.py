"""The steps that turn placed sections into volumes, in the native space and in each output space."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from bmcr_app.core.geometry import Grid
from bmcr_app.histology.settings import HistologySettings
from bmcr_app.histology.volumes import SeriesVolumes, resample_volumes, stack_series
from bmcr_app.io.bids.histology_outputs import StainNames
from bmcr_app.io.files import read_json
from bmcr_app.io.images import nifti
from bmcr_app.workflows.engine import Inputs, Record, ReleasedRecord, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.histology.files import AlignedFiles, MaskedFiles, VolumeFiles, read_placement
from bmcr_app.workflows.registration import Route, write_chain

_SIGNALS = {
    "nissl": "Nissl stain: the share of the light that it takes, evened between sections.",
    "backlit": "Backlit tissue: how far it differs from the bare glass, evened between sections.",
    "retrograde": "The retrograde channel, above the glow of the glass.",
}
_BETWEEN = "Planes between sections are interpolated."
_KINDS = ("image", "mask", "coverage")


def volume_files(names: StainNames, space: str | None = None) -> VolumeFiles:
    return VolumeFiles(names.image(space), names.mask(space), names.coverage(space))


class StackSeries(ResumableInterface):
    """Resample placed sections into an image, a mask and a map of coverage."""

    version = 1

    class input_spec(Inputs):
        masked = Value(MaskedFiles)
        aligned = Value(AlignedFiles)
        hemisphere = traits.Str(mandatory=True)
        names = Value(StainNames)
        source = Value(Path, nohash=True, desc="the folder of the raw images, which is only named")
        reference = Value(Path, nohash=True, desc="the image that defines the space, which is only named")
        parameters = Value(HistologySettings, nohash=True, desc="the whole table, for the sidecars")

    class output_spec(Results):
        volumes = Value(VolumeFiles)
        volume_mm3 = traits.Float(desc="of the tissue")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        aligned, files = inputs.aligned, volume_files(inputs.names)
        stack = stack_series(inputs.masked.open(), read_placement(aligned.placement), dict(aligned.shown), aligned.grid)
        shared = {"Parameters": {"histology": inputs.parameters}, "Hemisphere": inputs.hemisphere}
        described = {
            "image": (f"{_SIGNALS[inputs.names.stain]} {_BETWEEN}", {"Units": "arbitrary"}),
            "mask": (f"The tissue on the sections. {_BETWEEN}", {"Type": "Brain"}),
            "coverage": ("The share of each voxel that a section stands for.", {"Units": "fraction"}),
        }
        for kind, (text, keys) in described.items():
            about = self.about(text, [inputs.source], inputs.reference, **shared, **keys)
            record.write_volume(getattr(files, kind), getattr(stack, kind).canonical(), about)
        return {"volumes": files, "volume_mm3": stack.mask.data.sum() * aligned.grid.voxel_volume}

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        stain, files = inputs.names.stain, volume_files(inputs.names)
        placed = old.digests(f"place-{stain}", f"masks-{stain}"), inputs.masked.series.usual_gap_mm
        if old.made_from(placed, inputs.aligned.grid, files.coverage.name, inputs.hemisphere):
            return {"volumes": files, "volume_mm3": old.facts["VolumeMm3"]}
        return None


class ResampleVolumes(ResumableInterface):
    """Resample every stain's volumes into one output space."""

    version = 1

    class input_spec(Inputs):
        volumes = Value(dict[str, VolumeFiles])
        sidecars = Value(dict[str, VolumeFiles], desc="theirs, whose keys are handed on")
        route = Value(Route)
        own_grid = Value(Grid | None, desc="of a reconstruction, whose transforms along the route are written too")
        names = Value(dict[str, StainNames])
        xfm = Value(Path, nohash=True, desc="only named")

    class output_spec(Results):
        volumes = Value(dict[str, VolumeFiles])

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        route, pair, written = inputs.route, inputs.route.pair(), {}
        if inputs.own_grid:
            lead = next(iter(inputs.names.values()))
            write_chain(self, record, lead.names, {lead.space: inputs.own_grid}, route, pair)
        for stain, native in inputs.volumes.items():
            volumes = SeriesVolumes(*(nifti.read_volume(getattr(native, kind)) for kind in _KINDS))
            volumes = resample_volumes(volumes, route.grid, pair.moving_to_fixed)
            written[stain] = volume_files(inputs.names[stain], route.space)
            for kind in _KINDS:
                keys = read_json(getattr(inputs.sidecars[stain], kind))
                keys |= self.about(keys["Description"], [getattr(native, kind), inputs.xfm], route.reference)
                record.write_volume(getattr(written[stain], kind), getattr(volumes, kind), keys)
        return {"volumes": written}
