"""What the segment stage asks of a detector, classical or U-Net.

Images are 2D blocks of a section. `pixel_mm` is (row, column), and `origin` the block's first pixel in the section.
"""

from __future__ import annotations

from typing import Protocol

from bmcr_app.core.geometry import Array

Pixel = tuple[float, float]
Origin = tuple[int, int]


class TracerSegmenter(Protocol):
    def halo_at(self, pixel_mm: Pixel) -> float:
        """How much of its surroundings a block needs, in mm."""

    def __call__(self, tracer: Array, background: Array | None, pixel_mm: Pixel, origin: Origin = ...) -> Array:
        """True at tracer-positive pixels."""


class CellDetector(Protocol):
    def halo_at(self, pixel_mm: Pixel) -> float:
        """How much of its surroundings a block needs, in mm."""

    def __call__(self, image: Array, pixel_mm: Pixel, origin: Origin = ...) -> Array:
        """Row, column and score of each cell in the block, with shape (n, 3). Further columns may follow."""
