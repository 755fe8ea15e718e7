"""A run's maps in an output space."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from bmcr_app.core.volume import Volume
from bmcr_app.fmri.resampling import StatmapResampler
from bmcr_app.io.bids.names import Names, file_name, parse_name
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value
from bmcr_app.workflows.func.statmaps import Statmaps
from bmcr_app.workflows.registration import Route, write_chain


def _in_space(native: Path, space: str) -> Path:
    entities, suffix, extension = parse_name(native.name)
    return native.with_name(file_name({**entities, "space": space}, suffix + extension))


class ResampleRun(ResumableInterface):
    """Resample the mean volume, the mask and the statistical maps. The series would be too large on that grid."""

    version = 1
    reads_sidecars = True

    class input_spec(Inputs):
        mean = File()
        mask = File()
        tsnr = File()
        maps = Value(Statmaps)
        route = Value(Route)
        names = Value(Names)

    class output_spec(Results):
        mean = File()
        mask = File()
        tsnr = File()
        maps = Value(Statmaps)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        route, pair = inputs.route, inputs.route.pair()
        mean = nifti.read_volume(inputs.mean)
        write_chain(self, record, inputs.names, {"bold": mean.grid}, route, pair)
        resampler = StatmapResampler(mean, nifti.read_mask(inputs.mask), route.grid, pair.moving_to_fixed)

        def write(native: Path, volume: Volume) -> Path:
            keys = read_json(sidecar_of(native))
            keys |= self.about(keys["Description"], [native, inputs.names.xfm("bold", route.space)], route.reference)
            return record.write_volume(_in_space(native, route.space), volume, keys)

        def write_map(stat: str, native: Path) -> Path:
            resample = resampler.nearest if stat == "thresholded" else resampler.linear
            return write(native, resample(nifti.read_volume(native)))

        maps = {}
        for label, by_stat in inputs.maps.items():
            maps[label] = {stat: write_map(stat, native) for stat, native in by_stat.items()}
        return {
            "mean": write(inputs.mean, resampler.mean),
            "mask": write(inputs.mask, resampler.mask),
            "tsnr": write_map("tsnr", inputs.tsnr),
            "maps": maps,
        }
