"""Hold a network's findings against the section's own noise. A network judges shape, and can see it in anything."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.pieces import divided, flat_indices, label_pixels
from bmcr_app.stpt.calibration import SectionLevels
from bmcr_app.stpt.classical import SMALLEST_TRACER_MM2
from bmcr_app.stpt.detectors import CellDetector, Origin, Pixel, TracerSegmenter
from bmcr_app.stpt.levels import Autofluorescence, ChannelLevels, TracerLevels

_SEED_IN_LOW = 1.5  # half of what the classical method asks for
_FIBRE_IN_LOW = 0.4  # a little over the noise's standard deviation
_FIBRE_MM = 0.05
_BREAK_MM = 0.012


@dataclass(frozen=True)
class ConfirmedTracer:
    """Keeps the fibres that are clearly brighter than autofluorescence: much so somewhere, or a little all along.

    Pieces with only short breaks between them are judged as one fibre, so that a faint one is not cut into dashes.
    """

    segmenter: TracerSegmenter
    thresholds: TracerLevels
    section: SectionLevels

    def halo_at(self, pixel_mm: Pixel) -> float:
        return self.segmenter.halo_at(pixel_mm)

    def __call__(self, tracer: Array, background: Array | None, pixel_mm: Pixel, origin: Origin = (0, 0)) -> Array:
        mask = self.segmenter(tracer, background, pixel_mm, origin)
        if not mask.any():
            return mask
        fit, subtracted = self.section.tracer, self.thresholds.subtracted
        assert isinstance(fit, Autofluorescence)
        if self.section.pia and background is not None:
            pia = self.section.pia.mask(background, self.section.background, pixel_mm) & mask
            mask[pia] = fit.excess(tracer[pia], background[pia]) > self.section.pia.excess
        marked = flat_indices(mask)
        pixels = tracer.take(marked), None if background is None else background.take(marked)
        reach = np.ones([max(2, round(_BREAK_MM / pixel)) for pixel in pixel_mm], np.uint8)
        members, extent = label_pixels(cv2.dilate(mask.view(np.uint8), reach), *divided(marked, mask.shape[1]))
        count, low = len(extent), self.thresholds.low
        sizes = np.bincount(members, minlength=count)
        seeded = np.bincount(members, subtracted.excess(*pixels) > _SEED_IN_LOW * low, count) > 0
        bright = np.bincount(members, fit.excess(*pixels), count) > _FIBRE_IN_LOW * low * sizes
        long = np.hypot(*(extent * pixel_mm).T) >= _FIBRE_MM
        keep = (seeded | (bright & long)) & (sizes * pixel_mm[0] * pixel_mm[1] >= SMALLEST_TRACER_MM2)
        mask.put(marked.compress(~keep.take(members)), values=False)
        return mask


@dataclass(frozen=True)
class ConfirmedCells:
    """Keeps the cells whose middle is `threshold` brighter than tissue. The detector sees no dark level."""

    detector: CellDetector
    levels: ChannelLevels
    threshold: float

    def halo_at(self, pixel_mm: Pixel) -> float:
        return self.detector.halo_at(pixel_mm)

    def __call__(self, image: Array, pixel_mm: Pixel, origin: Origin = (0, 0)) -> Array:
        light = np.maximum(image.astype(np.float32) - np.float32(self.levels.dark), 0)
        cells = self.detector(light, pixel_mm, origin)
        pixels = np.clip(np.rint(cells[:, :2]).astype(int), 0, np.array(image.shape) - 1)
        return cells[cv2.GaussianBlur(light, (3, 3), 0)[tuple(pixels.T)] >= self.levels.brightness + self.threshold]
