"""The base line and noise around each pixel, for images that have no background channel."""

from __future__ import annotations

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.stpt.detectors import Pixel
from bmcr_app.stpt.levels import ONE_SIGMA_BELOW, noise_on_black

_BLOCK_MM = 0.04
_SAMPLES = 12  # along each side of a block
_SQUARE = np.ones((3, 3), np.uint8)


def _block_samples(image: Array, pixel_mm: Pixel) -> Array:
    """(block row, block column, sample)."""
    picks = []
    for size, pixel in zip(image.shape, pixel_mm, strict=True):
        count = max(1, round(size / max(_BLOCK_MM / pixel, _SAMPLES)))
        picks.append(((np.arange(count * _SAMPLES) + 0.5) * size / (count * _SAMPLES)).astype(int))
    blocks = image[np.ix_(*picks)].reshape(-1, _SAMPLES, len(picks[1]) // _SAMPLES, _SAMPLES).swapaxes(1, 2)
    return blocks.reshape(*blocks.shape[:2], -1)


def _surroundings(blocks: Array) -> Array:
    """The median keeps an axon out of its own surroundings, and the maximum keeps agar out of the tissue's edge."""
    return cv2.dilate(cv2.medianBlur(blocks.astype(np.float32), 5), _SQUARE, iterations=2)


def local_levels(image: Array, pixel_mm: Pixel) -> tuple[Array, Array]:
    """The median and standard deviation of the 200 µm around each pixel. A label that wide counts as ground."""
    low, median, high = np.quantile(
        _block_samples(image, pixel_mm), [ONE_SIGMA_BELOW, 0.5, 1 - ONE_SIGMA_BELOW], axis=2
    )
    ground = float(np.median(median))
    clipped = (low == image.min()) & (median > low)
    spread = np.maximum(median - low, np.where(clipped, high - median, 0))
    base, noise = _surroundings(median), np.maximum(_surroundings(spread), np.float32(noise_on_black([image], ground)))
    base, noise = (cv2.resize(blocks, image.shape[::-1], interpolation=cv2.INTER_LINEAR) for blocks in (base, noise))
    return base, noise
