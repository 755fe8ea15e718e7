"""MarmoNet's classical methods: the double threshold for tracer, and the Hessian filter for cell bodies."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.stpt.detectors import Origin, Pixel
from bmcr_app.stpt.levels import TracerLevels, fit_autofluorescence, tracer_levels
from bmcr_app.stpt.settings import CellSettings, TracerSettings

_SMALLEST_TRACER_MM2 = 5e-6  # a hot pixel is smaller than any axon
_FINEST_SIGMA = 0.7  # in pixels; below it, second differences show only noise
_SAMPLE = 500_000


def regions_reaching(mask: Array, seeds: Array, pixel_mm: Pixel) -> Array:
    """Morphological reconstruction, in place: the regions of the mask that hold a seed and are no hot pixel."""
    if not seeds.any():
        return seeds
    count, regions = cv2.connectedComponents(mask.view(np.uint8), connectivity=8)
    keep, members = np.zeros(count, bool), regions[mask]
    keep[regions[seeds]] = True
    keep &= np.bincount(members, minlength=count) * pixel_mm[0] * pixel_mm[1] >= _SMALLEST_TRACER_MM2
    mask[mask.copy()] = keep[members]
    return mask


@dataclass(frozen=True)
class DoubleThreshold:
    """Keeps regions above the low threshold that reach the high one, and closes small gaps."""

    levels: TracerLevels
    closing_mm: float = 0.002

    def halo_at(self, pixel_mm: Pixel) -> float:
        """A faint stretch of axon is followed this far into the next block, in search of a bright one."""
        return 192 * max(pixel_mm)

    def __call__(self, tracer: Array, background: Array | None, pixel_mm: Pixel, origin: Origin = (0, 0)) -> Array:
        signal = self.levels.subtracted.excess(tracer, background)
        strong = signal > self.levels.high
        if not strong.any():
            return strong
        weak = regions_reaching(signal > self.levels.low, strong, pixel_mm)
        size = tuple(2 * int(self.closing_mm / pixel) + 1 for pixel in pixel_mm[::-1])
        disk = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, size)
        return cv2.morphologyEx(weak.view(np.uint8), cv2.MORPH_CLOSE, disk).view(bool)


def hessian_response(image: Array, sigma: tuple[float, ...]) -> Array:
    """The weaker curvature where both are downward (MarmoNet's equation 6). `sigma` is (row, column) in pixels.

    It is scaled so that a Gaussian blob of that width answers with its own height.
    """
    smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), sigmaX=sigma[1], sigmaY=sigma[0])
    rows = cv2.Sobel(smooth, -1, 0, 2, ksize=1, scale=sigma[0] ** 2)
    columns = cv2.Sobel(smooth, -1, 2, 0, ksize=1, scale=sigma[1] ** 2)
    mixed = cv2.Sobel(smooth, -1, 1, 1, ksize=3, scale=sigma[0] * sigma[1] / 4)
    weaker = (rows + columns) / 2 + cv2.magnitude((rows - columns) / 2, mixed)
    return np.maximum(-4 * weaker, 0)


def cell_threshold(noise: float, level: float, site: float, scale_in_pixels: float) -> float:
    """The height that a cell must have: clear of noise and of the tissue's texture, and a fair share of the site's."""
    return max(8 * noise / max(scale_in_pixels, _FINEST_SIGMA), 0.5 * level, 0.1 * site, 2.0)


@dataclass(frozen=True)
class HessianDetector:
    """Finds round bright spots as local maxima of the Hessian filter. A score is a spot's height."""

    threshold: float
    scale_mm: float = 0.0055

    def halo_at(self, pixel_mm: Pixel) -> float:
        return 6 * self.scale_mm + 8 * max(pixel_mm)

    def __call__(self, image: Array, pixel_mm: Pixel, origin: Origin = (0, 0)) -> Array:
        sigma = tuple(max(self.scale_mm / pixel, _FINEST_SIGMA) for pixel in pixel_mm)
        response = hessian_response(image, sigma)
        window = np.ones([2 * round(width) + 1 for width in sigma], np.uint8)
        peaks = (response > self.threshold) & (response == cv2.dilate(response, window))
        centres = cv2.connectedComponentsWithStats(peaks.view(np.uint8))[3][1:, ::-1]  # one for each flat top
        return np.column_stack([centres, response[tuple(np.rint(centres).astype(int).T)]])


def _sample(image: Array) -> Array:
    return image.ravel()[:: max(1, image.size // _SAMPLE) | 1]


def segment_image(tracer: Array, background: Array | None, pixel_mm: Pixel) -> Array:
    """A tracer mask, with thresholds from this image alone. Without a background channel, a local median serves."""
    if background is None:
        background = _local_median(tracer, pixel_mm)
    levels = tracer_levels(_sample(tracer), _sample(background), TracerSettings())
    return DoubleThreshold(levels)(tracer, background, pixel_mm)


def _local_median(image: Array, pixel_mm: Pixel, width_mm: float = 0.15) -> Array:
    pixels = image.astype(np.float32)
    size = [max(1, round(5 * n * pixel / width_mm)) for n, pixel in zip(image.shape, pixel_mm, strict=True)]
    small = cv2.medianBlur(cv2.resize(pixels, np.minimum(size, image.shape)[::-1], interpolation=cv2.INTER_AREA), 5)
    return cv2.resize(small, image.shape[::-1], interpolation=cv2.INTER_LINEAR)


def detect_image(image: Array, pixel_mm: Pixel) -> Array:
    """Row, column and score of cells, with a threshold from this image alone."""
    sample, scale_mm = _sample(image), CellSettings().scale_um / 1000
    fit = fit_autofluorescence(sample, None)
    site = float(np.percentile(sample, 99.9)) - fit.level
    return HessianDetector(cell_threshold(fit.noise, fit.level, site, scale_mm / max(pixel_mm)))(image, pixel_mm)
