"""What a network sees: four planes that stay the same whatever the gain, offset and bit depth.

For the signal, and again for a second channel (zeros without one), they are the contrast against the surroundings in
units of the local noise, and the logarithm of the brightness. Cells are measured against their surroundings alone.
Tracer is measured against the tissue's `Levels`, because inside an injection core the surroundings are tracer too.
"""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.nets.levels import Levels
from bmcr_app.nets.levels import estimate_levels as estimate_levels  # users import it from here

BLOCK = 8
REACH = 5 * BLOCK
_TINY = 1e-20
_THIRDS = np.full(3, 1 / 3, np.float32)
_BRIGHTEST, _DIMMEST = 200, 0.1  # in units of the tissue


def shrink(image: Array, factor: int) -> Array:
    """Means of squares of that side. OpenCV halves an image several times as fast as it shrinks it by more."""
    if factor > 2 and not any(size % factor for size in image.shape) and factor % 2 == 0:
        return shrink(shrink(image, 2), factor // 2)
    return cv2.resize(image, (image.shape[1] // factor, image.shape[0] // factor), interpolation=cv2.INTER_AREA)


def _enlarge(blocks: Array, out: Array | None = None) -> Array:
    return cv2.resize(blocks, None, out, fx=BLOCK, fy=BLOCK, interpolation=cv2.INTER_LINEAR)


def _typical(blocks: Array) -> Array:
    """The median keeps a bright cell or axon out of its own surroundings."""
    return cv2.blur(cv2.medianBlur(blocks, 5), (3, 3))


def roughness(image: Array) -> Array:
    """Each block's mean distance of a pixel from the mean of its 3 × 3."""
    smooth = cv2.sepFilter2D(image, -1, _THIRDS, _THIRDS)
    return shrink(cv2.absdiff(image, smooth, smooth), BLOCK)


def _surroundings(image: Array) -> tuple[Array, Array]:
    """Base line and noise of each block. The floor under the noise tames images that have none."""
    means = shrink(image, BLOCK)
    noise = 1.3 * _typical(roughness(image))
    floor = 0.004 * cv2.blur(cv2.dilate(means, np.ones((5, 5), np.uint8)), (3, 3))
    return _typical(means), noise + floor + _TINY


def _contrast(excess: Array, noise: Array, out: Array) -> None:
    """r / sqrt(1 + |r| + r² / 64), which grows as a root and never passes 8. `excess` is used up.

    With q = r / 8 that is 8q / sqrt((|q| + 4)² - 15). It is computed in place, because every pixel comes by.
    """
    _enlarge(0.05 / noise, out)
    out *= excess
    damping = np.abs(out, out=excess)
    damping += 4
    np.square(damping, out=damping)
    damping -= 15
    cv2.divide(out, np.sqrt(damping, out=damping), out, scale=8)


def _empty_planes(channels: Sequence[Array] | Array) -> Array:
    """Four planes, of which those of a missing second channel are zero."""
    planes = np.empty((4, *channels[0].shape), np.float32)
    planes[2 * len(channels) :] = 0
    return planes


def tracer_planes(image: Sequence[Array] | Array, levels: Levels) -> Array:
    """(rows, columns, 4) from one or two float32 channels, above the dark level; sides divisible by `BLOCK`.

    In memory the planes lie one after another.
    """
    planes, spare = _empty_planes(image), np.empty(image[0].shape, np.float32)
    for channel, level, contrast, relative in zip(
        image, (levels.tracer, levels.background), planes[::2], planes[1::2], strict=False
    ):
        np.multiply(channel, np.float32(1 / (level or 1)), out=relative)
        base, noise = _surroundings(relative)
        _contrast(np.subtract(relative, _enlarge(base, spare), out=spare), noise + 0.003, contrast)
        cv2.threshold(relative, _BRIGHTEST, 0, cv2.THRESH_TRUNC, relative)  # far faster than NumPy's, as is its log
        relative += _DIMMEST
        cv2.log(relative, relative)
    return np.moveaxis(planes, 0, -1)


def cell_planes(image: Sequence[Array] | Array) -> Array:
    """As `tracer_planes`, for grey or colour. The signal is whichever colour rises most, the second channel the next.

    A label lights one colour, and lipofuscin or blood lights them all, so no user has to name the label's colour.
    """
    bases, noises = zip(*map(_surroundings, image), strict=True)
    rises = [channel - _enlarge(base) for channel, base in zip(image, bases, strict=True)]
    if len(rises) > 1:
        rises = list(np.sort(rises, axis=0)[:-3:-1])
    noise = np.max(noises, axis=0)
    scale = _enlarge(1 / (np.max(bases, axis=0) + noise))
    planes = _empty_planes(rises)
    for rise, contrast, brightness in zip(rises, planes[::2], planes[1::2], strict=False):
        brightness[:] = 1.5 * np.log(np.clip(1 + rise * scale, 0.2, 100))
        _contrast(rise, noise, contrast)
    return np.moveaxis(planes, 0, -1)


def interleaved(planes: Array) -> Array:
    """The same planes with each pixel's four values side by side in memory, as the convolutions take them."""
    return cv2.merge(list(np.moveaxis(planes, -1, 0)))
