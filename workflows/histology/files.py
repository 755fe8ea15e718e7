"""What the edges of the histology workflow carry: files that belong together, and how they are read."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.histology.placement import Placement
from bmcr_app.histology.reference import TemplateBrain
from bmcr_app.histology.series import MountedSeries
from bmcr_app.histology.thumbnails import MaskedSeries, Thumbnail
from bmcr_app.io.arrays import read_arrays
from bmcr_app.io.images import nifti
from bmcr_app.spaces.templates import Template


def read_thumbnail(path: Path) -> Thumbnail:
    return Thumbnail(**read_arrays(path))


def read_placement(path: Path) -> Placement:
    return Placement.from_arrays(read_arrays(path))


class TissueMasks:
    """The masks of a series, with the user's edits. They stay packed in memory, and are unpacked one at a time."""

    def __init__(self, path: Path) -> None:
        self._arrays = np.load(io.BytesIO(path.read_bytes()))

    def mask(self, number: int) -> Array:
        """On the section's thumbnail."""
        return self._arrays[f"mask{number}"]

    def outline(self, number: int) -> Array:
        """The outer edge of each piece, the largest first, as (row, column) pixels of the full image: (n, 2)."""
        return self._arrays[f"outline{number}"]


@dataclass(frozen=True)
class MaskedFiles:
    """A series that is ready to be aligned. `length_mm` is the extent of the largest section's tissue."""

    series: MountedSeries
    thumbnails: Mapping[int, Path]
    masks: Path
    with_tissue: Sequence[int]
    length_mm: float

    def open(self) -> MaskedSeries:
        masks = TissueMasks(self.masks)

        def thumbnail(number: int) -> Thumbnail:
            return Thumbnail(read_thumbnail(self.thumbnails[number]).signal, masks.mask(number))

        return MaskedSeries(self.series, thumbnail, self.with_tissue, self.length_mm)


@dataclass(frozen=True)
class AlignedFiles:
    """Where a series' sections lie. `shown` has, by rising depth, each section and the one whose image it shows."""

    placement: Path
    shown: Sequence[tuple[int, int]]
    grid: Grid


@dataclass(frozen=True)
class VolumeFiles:
    image: Path
    mask: Path
    coverage: Path


@dataclass(frozen=True)
class PlacedSeries:
    """What it takes to put a point of a section's image into the brain, and to know what was sectioned."""

    series: MountedSeries
    masks: Path
    placement: Path
    coverage: Path


@dataclass(frozen=True)
class TemplateFiles:
    """What sections are aligned to of a template."""

    image: Path
    mask: Path | None
    midline_mm: float

    @classmethod
    def of(cls, template: Template) -> TemplateFiles:
        return cls(template.closest_image("BF"), template.mask_path(), template.midline)

    def read(self) -> TemplateBrain:
        mask = nifti.read_mask(self.mask) if self.mask else None
        return TemplateBrain.of(nifti.read_volume(self.image), mask, self.midline_mm)
