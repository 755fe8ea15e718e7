"""The step that registers a reconstruction to a template, guided by the sectors that the user has drawn in both."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.histology import sectors
from bmcr_app.histology.alignment import placed_sections
from bmcr_app.histology.reconstruction import coregister
from bmcr_app.histology.reference import ReferenceVolume
from bmcr_app.histology.settings import AlignmentSettings, HistologySettings
from bmcr_app.io.bids.histology_annotations import read_sectors, write_sector_labels
from bmcr_app.io.bids.histology_outputs import StainNames
from bmcr_app.io.images import nifti
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.workflows.engine import File, Inputs, Record, ReleasedRecord, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.histology import released
from bmcr_app.workflows.histology.files import MaskedFiles, TemplateFiles, read_placement
from bmcr_app.workflows.registration import Leg, write_transforms

_SECTORS_TEXT = "Landmark sectors, for editing in ITK-SNAP."


@dataclass(frozen=True)
class VolumeRegistration:
    """The settings with which the volumes are registered by ANTs, in place of the sections by our own warp."""

    settings: RegistrationSettings
    seed: int


class RegisterReconstruction(ResumableInterface):
    """Register placed sections to a template. Store both transforms, and export the sectors for editing."""

    version = 1

    class input_spec(Inputs):
        masked = Value(MaskedFiles)
        placement = File()
        image = File()
        mask = File()
        affine = Value(Array | None, desc="from the stage to this template, if it has guided the reconstruction")
        template = Value(TemplateFiles)
        space = traits.Str(mandatory=True, desc="the template's name")
        grid = Value(Grid, desc="the template's")
        hemisphere = traits.Str(mandatory=True)
        own_sectors = File(mandatory=False)
        template_sectors = File(mandatory=False)
        drawn_in_template = traits.Bool(desc="whether the user drew those, or they are an atlas of the template")
        settings = Value(AlignmentSettings)
        ants = Value(VolumeRegistration | None)
        names = Value(StainNames)
        reference = Value(Path, nohash=True, desc="the image that defines the template's grid, which is only named")
        image_digests = Value(dict[str, str], nohash=True, desc="of all the template's images, for the sidecar")
        parameters = Value(HistologySettings, nohash=True, desc="the whole table, for the sidecar")

    class output_spec(Results):
        transforms = Value(Leg)
        quality = Value(dict[str, Any])
        sectors = Value(list[int], desc="those that are drawn in both")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        from bmcr_app.registration.quality import assess

        brain, moving = inputs.template.read(), nifti.read_volume(inputs.image)
        mask = brain.mask_of(inputs.hemisphere)
        fixed = brain.image.with_data(brain.image.data * mask.data)
        own, theirs = (read_sectors(path) if path else None for path in (inputs.own_sectors, inputs.template_sectors))
        drawn = (own, theirs) if own and theirs else None
        if inputs.ants:
            pair = _register_volumes(inputs.ants, fixed, moving, mask, drawn)
        else:
            pair = _register_sections(inputs, ReferenceVolume.of(mask, brain.image), drawn)
        lifted = sectors.lift_tissue(moving, nifti.read_mask(inputs.mask))
        quality = assess(fixed, lifted, pair, fixed_mask=mask).to_json()

        drawings = [inputs.own_sectors, inputs.template_sectors if inputs.drawn_in_template else None]
        sources = [inputs.image, inputs.template.image, *filter(None, drawings)]
        about = self.about("", sources, Parameters={"histology": inputs.parameters}, Hemisphere=inputs.hemisphere)
        about |= {"Quality": quality, "ImageDigests": inputs.image_digests}
        grids = {inputs.names.space: moving.grid, inputs.space: inputs.grid}
        write_transforms(record, inputs.names.names, pair, grids, about)

        theirs = theirs or Volume(np.zeros(inputs.grid.shape, np.uint8), inputs.grid.affine)
        record.write_volume(inputs.names.sectors(inputs.space), theirs, self.about(_SECTORS_TEXT, [], inputs.reference))
        if inputs.affine is not None:  # of several templates, only the first gives the draft
            self._export_own_sectors(inputs, own or sectors.draft_sectors(theirs, moving, pair), record)
        return self._results_of(inputs, quality, sectors.shared_labels(*drawn) if drawn else [])

    def _export_own_sectors(self, inputs: Any, labels: Volume, record: Record) -> None:
        names = inputs.names
        record.write_volume(names.sectors(names.space), labels, self.about(_SECTORS_TEXT, [], inputs.image))
        write_sector_labels(names.sector_labels, sectors.MAJKA_SECTORS)
        record.keep(names.sector_labels)

    def _results_of(self, inputs: Any, quality: dict[str, Any], labels: list[int]) -> dict[str, Any]:
        names, own = inputs.names.names, inputs.names.space
        return {
            "transforms": (names.xfm(own, inputs.space), names.xfm(inputs.space, own)),
            "quality": quality,
            "sectors": labels,
            "warnings": [f"Registration to {inputs.space}: {text}" for text in quality["Warnings"]],
        }

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        if released.registration_is_current(inputs, old):
            return self._results_of(inputs, old.facts["Quality"], old.facts["Sectors"])
        return None


def _register_sections(inputs: Any, template: ReferenceVolume, drawn: tuple[Volume, Volume] | None) -> TransformPair:
    placement = read_placement(inputs.placement)
    sections, maps = placed_sections(inputs.masked.open(), placement, inputs.settings.pixels_across)
    landmarks = sectors.paired_sectors(*drawn, placement.orientation) if drawn else []
    return coregister(sections, maps, placement.orientation, inputs.settings, template, inputs.affine, landmarks)


def _register_volumes(
    ants: VolumeRegistration, fixed: Volume, moving: Volume, mask: Volume, drawn: tuple[Volume, Volume] | None
) -> TransformPair:
    from bmcr_app.registration.register import register

    channels = sectors.sector_channels(*drawn) if drawn else []
    settings = replace(ants.settings, search_poses=False)
    return register(fixed, moving, settings, fixed_mask=mask, channels=channels, seed=ants.seed)
