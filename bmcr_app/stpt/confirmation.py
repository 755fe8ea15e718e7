"""Hold a network's findings against the brain's own noise. A network judges shape, and can see it in anything."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.stpt.classical import regions_reaching
from bmcr_app.stpt.detectors import CellDetector, Origin, Pixel, TracerSegmenter
from bmcr_app.stpt.levels import TracerLevels

_SEED_IN_LOW = 1.5  # half of what the classical method asks for


@dataclass(frozen=True)
class ConfirmedTracer:
    """Keeps the regions that are somewhere clearly brighter than autofluorescence."""

    segmenter: TracerSegmenter
    levels: TracerLevels

    def halo_at(self, pixel_mm: Pixel) -> float:
        return self.segmenter.halo_at(pixel_mm)

    def __call__(self, tracer: Array, background: Array | None, pixel_mm: Pixel, origin: Origin = (0, 0)) -> Array:
        mask = self.segmenter(tracer, background, pixel_mm, origin)
        seeds = np.zeros_like(mask)
        excess = self.levels.subtracted.excess(tracer[mask], None if background is None else background[mask])
        seeds[mask] = excess > _SEED_IN_LOW * self.levels.low
        return regions_reaching(mask, seeds, pixel_mm)


@dataclass(frozen=True)
class ConfirmedCells:
    """Keeps the cells whose middle is at least `least` bright."""

    detector: CellDetector
    least: float

    def halo_at(self, pixel_mm: Pixel) -> float:
        return self.detector.halo_at(pixel_mm)

    def __call__(self, image: Array, pixel_mm: Pixel, origin: Origin = (0, 0)) -> Array:
        cells = self.detector(image, pixel_mm, origin)
        pixels = np.clip(np.rint(cells[:, :2]).astype(int), 0, np.array(image.shape) - 1)
        return cells[cv2.GaussianBlur(image.astype(np.float32), (3, 3), 0)[tuple(pixels.T)] >= self.least]
