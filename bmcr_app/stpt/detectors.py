"""What the segment stage asks of a detector, classical or U-Net. Images are 2D; `pixel_mm` is (row, column)."""

from __future__ import annotations

from typing import Protocol

from bmcr_app.core.geometry import Array


class TracerSegmenter(Protocol):
    @property
    def halo_mm(self) -> float:
        """How much of its surroundings a block needs."""

    def __call__(self, tracer: Array, background: Array | None, pixel_mm: tuple[float, float]) -> Array:
        """True at tracer-positive pixels."""


class CellDetector(Protocol):
    @property
    def halo_mm(self) -> float:
        """How much of its surroundings a block needs."""

    def __call__(self, image: Array, pixel_mm: tuple[float, float]) -> Array:
        """Row, column and score of each cell, with shape (n, 3)."""
