"""What a network sees: four planes that stay the same whatever the gain, offset and bit depth.

For the signal, and again for a second channel (zeros without one), they are the contrast against the surroundings in
units of the local noise, and the logarithm of the brightness. Cells are measured against their surroundings alone.
Tracer is measured against the tissue's `Levels`, because inside an injection core the surroundings are tracer too.
"""

from __future__ import annotations

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.nets.levels import Levels
from bmcr_app.nets.levels import estimate_levels as estimate_levels  # users import it from here

BLOCK = 8
REACH = 5 * BLOCK
_TINY = 1e-20


def shrink(image: Array, factor: int) -> Array:
    """Means of squares of that side. OpenCV halves an image several times as fast as it shrinks it by more."""
    if factor > 2 and not any(size % factor for size in image.shape) and factor % 2 == 0:
        return shrink(shrink(image, 2), factor // 2)
    return cv2.resize(image, (image.shape[1] // factor, image.shape[0] // factor), interpolation=cv2.INTER_AREA)


def _enlarge(blocks: Array) -> Array:
    return cv2.resize(blocks, None, fx=BLOCK, fy=BLOCK, interpolation=cv2.INTER_LINEAR)


def _typical(blocks: Array) -> Array:
    """The median keeps a bright cell or axon out of its own surroundings."""
    return cv2.blur(cv2.medianBlur(blocks, 5), (3, 3))


def _surroundings(image: Array) -> tuple[Array, Array]:
    """Base line and noise of each block. The floor under the noise tames images that have none."""
    means = shrink(image, BLOCK)
    noise = 1.3 * _typical(shrink(cv2.absdiff(image, cv2.blur(image, (3, 3))), BLOCK))
    floor = 0.004 * cv2.blur(cv2.dilate(means, np.ones((5, 5), np.uint8)), (3, 3))
    return _typical(means), noise + floor + _TINY


def _contrast(excess: Array, noise: Array) -> Array:
    """r / sqrt(1 + |r| + r² / 64), which grows as a root and never passes 8. In place, because every pixel comes by."""
    ratio = _enlarge(0.4 / noise)
    ratio *= excess
    size = np.abs(ratio)
    damping = size / 64
    damping += 1
    damping *= size
    damping += 1
    ratio /= np.sqrt(damping, out=damping)
    return ratio


def _merge(planes: list[Array]) -> Array:
    return cv2.merge(planes + [np.zeros_like(plane) for plane in planes[: 4 - len(planes)]])


def tracer_planes(image: Array, levels: Levels) -> Array:
    """(rows, columns, 4) from float32 (1 or 2, rows, columns), above the dark level; sides divisible by `BLOCK`."""
    planes = []
    for channel, level in zip(image, (levels.tracer, levels.background), strict=False):
        relative = np.multiply(channel, np.float32(1 / (level or 1)), order="C")
        base, noise = _surroundings(relative)
        planes.append(_contrast(relative - _enlarge(base), noise + 0.003))
        cv2.threshold(relative, 200, 0, cv2.THRESH_TRUNC, relative)  # OpenCV's minimum and logarithm are far faster
        relative += 0.1
        planes.append(cv2.log(relative, relative))
    return _merge(planes)


def cell_planes(image: Array) -> Array:
    """As `tracer_planes`, for grey or colour. The signal is whichever colour rises most, the second channel the next.

    A label lights one colour, and lipofuscin or blood lights them all, so no user has to name the label's colour.
    """
    bases, noises = zip(*map(_surroundings, image), strict=True)
    rises = [channel - _enlarge(base) for channel, base in zip(image, bases, strict=True)]
    if len(rises) > 1:
        rises = list(np.sort(rises, axis=0)[:-3:-1])
    noise = np.max(noises, axis=0)
    scale = _enlarge(1 / (np.max(bases, axis=0) + noise))
    planes = []
    for rise in rises:
        planes += [_contrast(rise, noise), 1.5 * np.log(np.clip(1 + rise * scale, 0.2, 100))]
    return _merge(planes)
