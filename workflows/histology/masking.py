"""The steps that read mounted sections at 50 µm, and settle their tissue masks."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.histology.masks import find_tissue
from bmcr_app.histology.series import ImageGeometry
from bmcr_app.histology.thumbnails import stack_unaligned
from bmcr_app.io.bids.histology_annotations import read_edited_masks
from bmcr_app.io.bids.histology_outputs import StainNames
from bmcr_app.io.images.slides import read_reduced
from bmcr_app.workflows.engine import (
    Archived,
    File,
    Inputs,
    ManyFiles,
    PerSection,
    Record,
    ReleasedRecord,
    Results,
    ResumableInterface,
    SectionInputs,
    SectionInterface,
    Value,
    traits,
)
from bmcr_app.workflows.histology import released
from bmcr_app.workflows.histology.files import read_thumbnail


class ReadSections(SectionInterface):
    """Reduce each section to a thumbnail, and tell its tissue from the glass."""

    version = 1

    class input_spec(SectionInputs):
        image = PerSection(ManyFiles | Archived)
        geometry = PerSection(ImageGeometry)
        fluorescent_channels = Value(int | None)
        stain = traits.Str(mandatory=True)

    class output_spec(Results):
        thumbnail = PerSection(Path)
        damage = PerSection(str, desc="why a section cannot be read; the others have no entry")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        (path,), shape, channels = inputs.image.paths, inputs.geometry.thumbnail_shape, inputs.fluorescent_channels
        try:
            image, damage = read_reduced(path, shape), None
        except UnreadableError as error:
            image, damage = np.zeros((channels or 1, *shape)), str(error)
        if channels and len(image) != channels:
            raise DataError(
                f"{path} has {len(image)} channel(s), but the series has {channels}. "
                "Export it like the others, or correct ChannelRoles."
            )
        signal, mask = find_tissue(image, fluorescent=bool(channels))
        return self._results_of(inputs, record.write_arrays(signal=signal, mask=mask), damage)

    def _results_of(self, inputs: Any, thumbnail: Path, damage: str | None) -> dict[str, Any]:
        warnings = [f"The {inputs.stain} section {inputs.section} is left out: {damage}"] if damage else []
        return {"thumbnail": thumbnail, "damage": damage, "warnings": warnings}

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        if isinstance(inputs.image, Archived) or old.made_from(inputs.image, inputs.geometry.pixel_mm):
            return self._results_of(inputs, old.path.with_suffix(".npz"), old.facts["Damage"])
        return None


class MaskSections(ResumableInterface):
    """Take the user's masks where there are any, and export the unaligned stack for editing."""

    version = 1

    class input_spec(Inputs):
        thumbnails = Value(dict[int, Path])
        damage = Value(dict[int, str])
        geometry = Value(dict[int, ImageGeometry])
        roles = Value(tuple[str, ...])
        grid = Value(Grid, desc="of the unaligned stack")
        edited_masks = File(mandatory=False)
        names = Value(StainNames, nohash=True, desc="those that are written here depend on the stain alone")
        example = Value(Path, nohash=True, desc="one raw image, which is only named")

    class output_spec(Results):
        masks = File()
        unaligned = File()
        with_tissue = Value(list[int])
        blank = Value(list[int])
        length_mm = traits.Float()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        names = inputs.names
        edited = read_edited_masks(inputs.edited_masks, inputs.grid) if inputs.edited_masks else None
        stack = stack_unaligned(lambda n: read_thumbnail(inputs.thumbnails[n]), inputs.geometry, inputs.roles, edited)
        lengths = {number: length for number, length in stack.lengths_mm.items() if number not in inputs.damage}
        if not lengths:
            raise DataError(
                f"No tissue was found on any {names.stain} section, such as {inputs.example}. "
                "Give images of whole sections."
            )
        arrays = dict[str, Any]()
        for number in inputs.geometry:
            arrays |= {f"mask{number}": stack.masks[number], f"outline{number}": stack.outlines[number]}
        text = "The tissue of the sections as they were mounted, one a slice."
        about = self.about(text, [inputs.example.parent], Sections=list(inputs.geometry))
        sections_last = inputs.grid.affine[:, [2, 1, 0, 3]]
        record.write_volume(names.unaligned_image, Volume(stack.anatomy.T, sections_last), about)
        record.write_volume(names.unaligned_mask, Volume(stack.tissue.T, sections_last), about)
        return self._results_of(inputs, record.write_arrays(**arrays), list(lengths), max(lengths.values()))

    def _results_of(self, inputs: Any, masks: Path, with_tissue: list[int], length_mm: float) -> dict[str, Any]:
        return {
            "masks": masks,
            "unaligned": inputs.names.unaligned_image,
            "with_tissue": with_tissue,
            "blank": sorted(inputs.geometry.keys() - {*with_tissue, *inputs.damage}),
            "length_mm": length_mm,
        }

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        if released.masks_are_current(inputs, old):
            return self._results_of(
                inputs, old.path.with_suffix(".npz"), old.facts["WithTissue"], old.facts["LengthMm"]
            )
        return None
