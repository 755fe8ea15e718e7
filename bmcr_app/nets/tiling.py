"""Between an image's pixels and the network's, a window at a time.

The network's pixels are counted from the corner of the whole section, and its windows start at multiples of `STRIDE`.
So a pixel meets the same arithmetic whichever block or tile it comes in.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import cv2
import numpy as np
from scipy import sparse

from bmcr_app.core.binning import apply_along
from bmcr_app.core.geometry import Array
from bmcr_app.nets.architectures import STRIDE


def mirrored(indices: Array, size: int) -> Array:
    folded = indices % (2 * size)
    return np.minimum(folded, 2 * size - 1 - folded)


def _run(data: Array, axis: int, centres: Array) -> Array:
    return data[(slice(None),) * axis + (slice(int(centres[0]), int(centres[-1]) + 1),)]


def _sample(data: Array, axis: int, centres: Array, width: float) -> Array:
    """Means over boxes `width` wide; boxes of one pixel interpolate linearly."""
    width = max(width, 1.0)
    starts = centres[:, None] + 0.5 - width / 2
    taps = np.floor(starts).astype(int) + np.arange(math.ceil(width) + 1)
    shares = np.maximum(np.minimum(starts + width, taps + 1) - np.maximum(starts, taps), 0) / width
    where = np.repeat(np.arange(len(centres)), taps.shape[1]), mirrored(taps, data.shape[axis]).ravel()
    weights = sparse.csr_array((shares.ravel().astype(np.float32), where), shape=(len(centres), data.shape[axis]))
    return apply_along(weights, data, axis)


@dataclass(frozen=True)
class Axis:
    """`size` image pixels that start at `origin` in their section. A pixel of the network spans `ratio` of them."""

    size: int
    ratio: float
    origin: int = 0

    def to_image(self, positions: Array) -> Array:
        return (positions + 0.5) * self.ratio - 0.5 - self.origin

    def to_network(self, positions: Array) -> Array:
        return (positions + self.origin + 0.5) / self.ratio - 0.5

    def covering(self, part: range) -> range:
        """The network's pixels under those of the image, in whole strides."""
        start, stop = ((at + self.origin) / self.ratio / STRIDE for at in (part.start, part.stop))
        return range(math.floor(start + 1e-9) * STRIDE, math.ceil(stop - 1e-9) * STRIDE)

    def widen(self, window: range, margin: int) -> range:
        """By `margin`, but not past the image."""
        whole = self.covering(range(self.size))
        return range(max(window.start - margin, whole.start), min(window.stop + margin, whole.stop))

    def parts(self, tile: int) -> list[range]:
        """Even runs of image pixels that fill at most about `tile` of the network's."""
        count = math.ceil(self.size / self.ratio / tile)
        cuts = {min(self.size, STRIDE * round(i * self.size / count / STRIDE)) for i in range(count)}
        return [range(*ends) for ends in pairwise(sorted({*cuts, self.size}))]

    def read(self, data: Array, axis: int, window: range) -> Array:
        """`data` on a window of the network's pixels, mirrored where that overhangs."""
        centres = self.to_image(np.asarray(window))
        if self.ratio != 1:
            return _sample(data, axis, centres, self.ratio)
        before, inside, after = np.split(centres.astype(int), np.searchsorted(centres, [0, self.size]))
        if len(inside) == len(centres):
            return _run(data, axis, centres)
        first, last = (data[(slice(None),) * axis + (mirrored(one, self.size),)] for one in (before, after))
        return np.concatenate([first, _run(data, axis, inside), last], axis)

    def source(self, window: range) -> tuple[slice, Axis]:
        """The run of the image that a window draws on, and its own axis."""
        first, last = self.to_image(np.array([window.start - STRIDE, window.stop + STRIDE]))
        start, stop = max(0, math.floor(first) - 1), min(self.size, math.ceil(last) + 1)
        return slice(start, stop), Axis(stop - start, self.ratio, self.origin + start)

    def write(self, data: Array, axis: int, window: range, part: range) -> Array:
        """`data`, which lies on `window`, on a run of the image's pixels."""
        centres = self.to_network(np.asarray(part)) - window.start
        if self.ratio != 1:
            return _sample(data, axis, centres, 1 / self.ratio)
        return _run(data, axis, centres)

    def nearest(self, data: Array, axis: int, window: range, part: range) -> Array:
        """As `write`, but each pixel takes the value of the network's pixel that it lies in."""
        return data.take(np.floor(self.to_network(np.asarray(part)) + 0.5).astype(int) - window.start, axis)


def axes_of(
    shape: tuple[int, ...], pixel_mm: tuple[float, float], working_mm: tuple[float, float], origin: tuple[int, int]
) -> tuple[Axis, Axis]:
    rows, columns = (Axis(shape[i], round(working_mm[i] / pixel_mm[i], 9), origin[i]) for i in range(2))
    return rows, columns


def read_window(image: Array, axes: tuple[Axis, Axis], window: tuple[range, range], dark: float = 0) -> Array:
    """One channel on a window, less its dark level, as float32. What is darker or not a number counts as unimaged."""
    (rows, down), (columns, across) = axes[0].source(window[0]), axes[1].source(window[1])

    def sampled(cut: Array) -> Array:
        return across.read(down.read(cut, 0, window[0]), 1, window[1])

    if down.ratio == across.ratio == 1:  # pixels are then only picked, which is cheaper before they are floats
        return _light(sampled(image[rows, columns]), dark)
    return np.ascontiguousarray(sampled(_light(image[rows, columns], dark)))


def _light(pixels: Array, dark: float) -> Array:
    if pixels.dtype.itemsize > 2:  # an offset may be too large for single precision
        light = (pixels - np.float32(dark)).astype(np.float32, order="C", copy=False)
    else:
        light = pixels.astype(np.float32, order="C")
        light -= np.float32(dark)
    if pixels.dtype.kind == "f":
        np.nan_to_num(light, copy=False, posinf=0)
    return cv2.threshold(light, 0, 0, cv2.THRESH_TOZERO, light)[1]


def within(inner: tuple[range, range], outer: tuple[range, range]) -> tuple[slice, ...]:
    return tuple(slice(one.start - all_.start, one.stop - all_.start) for one, all_ in zip(inner, outer, strict=True))
