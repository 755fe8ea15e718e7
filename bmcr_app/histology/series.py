"""The geometry of a series of mounted sections, before any image is read. Pairs are (row, column)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.histology.planes import to_pixels
from bmcr_app.stpt.sums import NATIVE_MM


@dataclass(frozen=True)
class ImageGeometry:
    """The size of one section's image. Its thumbnail has pixels of about 50 µm, unless its own are coarser."""

    shape: tuple[int, int]
    pixel_mm: tuple[float, float]

    @property
    def thumbnail_shape(self) -> tuple[int, ...]:
        sizes = zip(self.shape, self.pixel_mm, strict=True)
        return tuple(max(1, round(count * min(1, pixel / NATIVE_MM))) for count, pixel in sizes)

    @property
    def thumbnail_pixel_mm(self) -> Array:
        return np.multiply(self.pixel_mm, self.shape) / self.thumbnail_shape

    @property
    def mm_to_pixels(self) -> Array:
        """The matrix from mm, counted from the middle of the image, to its pixels."""
        return to_pixels(self.shape, self.pixel_mm)


@dataclass(frozen=True)
class Correction:
    """What a user has decided about one section."""

    flip: bool | None = None
    """Mirror it from left to right. If this is None, alignment finds the side, where it can."""
    rotate: float = 0.0
    """The clockwise rotation after that, in degrees."""
    exclude: bool = False
    substitute: int | None = None
    """The neighbour whose image stands in for it in the volumes."""
    lost: bool = False
    """It has no image but its substitute's."""


@dataclass(frozen=True)
class MountedSeries:
    """The sections of one stain, by rising number. Excluded ones are among them.

    `spacing_mm` is one step of the numbers. `roles` names the channels of fluorescent images, and is empty for others.
    """

    images: Mapping[int, ImageGeometry]
    depths_mm: Mapping[int, float]
    orientation: str
    spacing_mm: float
    roles: tuple[str, ...] = ()
    corrections: Mapping[int, Correction] = field(default_factory=dict)

    def correction(self, number: int) -> Correction:
        return self.corrections.get(number, Correction())

    @property
    def pixel_mm(self) -> tuple[float, float]:
        return next(iter(self.images.values())).pixel_mm

    @property
    def usual_gap_mm(self) -> float:
        """By the sections' numbers, excluded ones too, since the planes that alignment finds are rounded."""
        return usual_gap(np.unique(list(self.depths_mm.values())), self.spacing_mm)

    def nominal_grid(self) -> Grid:
        """The stack as it was mounted, at full resolution. It is near enough to plan by."""
        count = len(self.images)
        step = max(np.ptp(list(self.depths_mm.values())) / count, self.spacing_mm)
        size = np.median([image.shape for image in self.images.values()], axis=0)
        return Grid.of_sections((count, *size), (step, *self.pixel_mm), (0, 0, 0), self.orientation)

    def unaligned_grid(self) -> Grid:
        """The stack of thumbnails for editing: a slice for each section, with its image in the top left corner."""
        numbers = list(self.images)
        size = np.max([image.thumbnail_shape for image in self.images.values()], axis=0)
        step = self.spacing_mm * (float(np.median(np.diff(numbers))) if len(numbers) > 1 else 1)
        spacing = (step, *np.maximum(self.pixel_mm, NATIVE_MM))
        return Grid.of_sections((len(numbers), *size), spacing, (0, 0, 0), self.orientation)


def usual_gap(depths: Array, otherwise_mm: float) -> float:
    """The median distance between neighbouring sections."""
    return round(float(np.median(np.diff(np.sort(depths)))), 9) if len(depths) > 1 else otherwise_mm
