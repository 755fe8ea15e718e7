"""MarmoNet's classical methods: hysteresis thresholding for tracer, and the Hessian blob filter for cell bodies."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.pieces import label_pixels, marked_pixels
from bmcr_app.stpt.calibration import SectionLevels, calibrate_image
from bmcr_app.stpt.detectors import Origin, Pixel
from bmcr_app.stpt.levels import (
    HIGH_IN_LOW,
    LOW_IN_NOISE,
    ChannelLevels,
    TracerLevels,
    centre_and_noise,
    is_clipped,
    noise_on_black,
    tracer_levels,
)
from bmcr_app.stpt.local_levels import local_levels
from bmcr_app.stpt.settings import CellSettings, TracerSettings

SMALLEST_TRACER_MM2 = 5e-6  # a hot pixel is smaller than any axon
RESOLVED_CELLS_MM = 0.005
"""In coarser pixels a cell body has no shape left."""
_FINEST_SIGMA = 0.7  # in pixels; below it, second differences show only noise
_MOST_TISSUE_IN_NOISE = 20  # what a lone image's tissue has beyond this is taken for the detector's offset
_SAMPLE = 500_000


def regions_reaching(mask: Array, seeds: Array, pixel_mm: Pixel) -> Array:
    """Morphological reconstruction, in place: the regions of the mask that hold a seed and are no hot pixel."""
    if not seeds.any():
        return seeds
    marked = marked_pixels(mask)
    members, _ = label_pixels(mask, *marked)
    large = np.bincount(members) * pixel_mm[0] * pixel_mm[1] >= SMALLEST_TRACER_MM2
    mask[marked] = (large & (np.bincount(members, seeds[marked]) > 0))[members]
    return mask


def hysteresis_threshold(signal: Array, low: float, high: float, pixel_mm: Pixel, closing_mm: float) -> Array:
    """Segment by hysteresis thresholding, then close small gaps morphologically.

    Parameters
    ----------
    signal : ndarray, shape (rows, columns)
        The tracer channel after background subtraction.
    low, high : float
        In the unit of `signal`. A connected region above `low` is kept if it reaches `high` somewhere.
    pixel_mm : (float, float)
        A pixel's height and width.
    closing_mm : float
        The radius of the closing.

    Returns
    -------
    ndarray of bool, shape (rows, columns)
        True at tracer. Regions smaller than 5 µm², such as hot pixels, are left out.

    References
    ----------
    Skibbe et al. (2019), MarmoNet, arXiv:1908.00876.
    """
    strong = signal > high
    if not strong.any():
        return strong
    weak = regions_reaching(signal > low, strong, pixel_mm)
    size = tuple(2 * int(closing_mm / pixel) + 1 for pixel in pixel_mm[::-1])
    disk = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, size)
    return cv2.morphologyEx(weak.view(np.uint8), cv2.MORPH_CLOSE, disk).view(bool)


@dataclass(frozen=True)
class DoubleThreshold:
    """Hysteresis thresholding of what the tracer channel holds beyond autofluorescence (Skibbe et al. 2019)."""

    thresholds: TracerLevels
    section: SectionLevels
    closing_mm: float = TracerSettings.closing_um / 1000

    def halo_at(self, pixel_mm: Pixel) -> float:
        """A faint stretch of axon is followed this far into the next block, in search of a bright one."""
        return 192 * max(pixel_mm)

    def __call__(self, tracer: Array, background: Array | None, pixel_mm: Pixel, origin: Origin = (0, 0)) -> Array:
        signal, pia = self.thresholds.subtracted.excess(tracer, background), self.section.pia
        if pia and background is not None:
            signal[pia.mask(background, self.section.background, pixel_mm)] -= pia.excess
        return hysteresis_threshold(signal, self.thresholds.low, self.thresholds.high, pixel_mm, self.closing_mm)


def hessian_response(image: Array, sigma: tuple[float, ...]) -> Array:
    """Filter an image for bright blobs by the eigenvalues of its Hessian.

    The response is the weaker of the two principal curvatures where both are negative, so a fibre gives none. It is
    scaled so that a Gaussian blob of width `sigma` responds with its own height.

    Parameters
    ----------
    image : ndarray, shape (rows, columns)
    sigma : (float, float)
        The Gaussian's standard deviation along rows and columns, in pixels.

    Returns
    -------
    ndarray of float32, shape (rows, columns)
        In the unit of `image`, and never negative.

    References
    ----------
    Skibbe et al. (2019), MarmoNet, arXiv:1908.00876, equation 6.
    """
    smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), sigmaX=sigma[1], sigmaY=sigma[0])
    rows = cv2.Sobel(smooth, -1, 0, 2, ksize=1, scale=sigma[0] ** 2)
    columns = cv2.Sobel(smooth, -1, 2, 0, ksize=1, scale=sigma[1] ** 2)
    mixed = cv2.Sobel(smooth, -1, 1, 1, ksize=3, scale=sigma[0] * sigma[1] / 4)
    weaker = (rows + columns) / 2 + cv2.magnitude((rows - columns) / 2, mixed)
    return np.maximum(-4 * weaker, 0)


def cell_threshold(levels: ChannelLevels, site: float, scale_in_pixels: float) -> float:
    """The height that a cell must have: clear of noise and of the tissue's texture, and a fair share of the site's."""
    return max(8 * levels.noise / max(scale_in_pixels, _FINEST_SIGMA), 0.5 * levels.brightness, 0.1 * site)


def whole_section_threshold(levels: ChannelLevels, scale_mm: float, pixel_mm: Pixel) -> float:
    """For a channel of cells. A cell that fills only a pixel or two answers the filter with half its height."""
    threshold = cell_threshold(levels, 0, scale_mm / max(pixel_mm))
    return threshold / 2 if max(pixel_mm) > RESOLVED_CELLS_MM else threshold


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


def _finite(image: Array) -> Array:
    return np.nan_to_num(image, posinf=0, neginf=0) if image.dtype.kind == "f" else image


def segment_image(tracer: Array, background: Array | None, pixel_mm: Pixel) -> Array:
    """Segment tracer by background subtraction and hysteresis thresholding, with levels from this image alone.

    The result does not depend on the detector's gain or offset.

    Parameters
    ----------
    tracer : ndarray, shape (rows, columns)
        In any unit.
    background : ndarray, shape (rows, columns), or None
        The autofluorescence channel. Without it, each pixel is compared with the median and noise around it.
    pixel_mm : (float, float)
        A pixel's height and width.

    Returns
    -------
    ndarray of bool, shape (rows, columns)
        True at tracer.

    References
    ----------
    Skibbe et al. (2019), MarmoNet, arXiv:1908.00876.
    """
    tracer = _finite(tracer)
    if background is not None:
        section = calibrate_image(tracer, background := _finite(background), pixel_mm)
        if section and section.tracer:
            return DoubleThreshold(tracer_levels(section.tracer, TracerSettings()), section)(
                tracer, background, pixel_mm
            )
    base, noise = local_levels(tracer, pixel_mm)
    scores = np.divide(tracer - base, noise, out=np.zeros_like(base), where=noise > 0, casting="unsafe")
    return hysteresis_threshold(scores, LOW_IN_NOISE, HIGH_IN_LOW * LOW_IN_NOISE, pixel_mm, DoubleThreshold.closing_mm)


def detect_image(image: Array, pixel_mm: Pixel) -> Array:
    """Detect cell bodies as local maxima of the Hessian blob filter, with a threshold from this image alone.

    Parameters
    ----------
    image : ndarray, shape (rows, columns)
        Bright cells on a darker background, in any unit.
    pixel_mm : (float, float)
        A pixel's height and width.

    Returns
    -------
    ndarray, shape (n, 3)
        Each cell's row and column in pixels, and its height above its surroundings in the unit of `image`.

    References
    ----------
    Skibbe et al. (2019), MarmoNet, arXiv:1908.00876.
    """
    image = _finite(image)
    sample = image.ravel()[:: max(1, image.size // _SAMPLE) | 1]
    tissue, noise = centre_and_noise(sample, clipped=is_clipped(sample))
    noise = noise or noise_on_black([image], tissue)
    levels = ChannelLevels(max(tissue - _MOST_TISSUE_IN_NOISE * noise, min(tissue, 0)), tissue, noise)
    site, scale = float(np.percentile(sample, 99.9)) - tissue, CellSettings.scale_um / 1000 / max(pixel_mm)
    threshold = cell_threshold(levels, site, scale)
    return HessianDetector(threshold)(image, pixel_mm) if threshold > 0 else np.zeros((0, 3))
