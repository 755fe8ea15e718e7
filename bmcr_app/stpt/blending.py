"""Blend placed tiles into a section, band by band. Places are (row, column) in whole pixels of the canvas."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.stpt.shading import Shading

_CROPPED = 1e-4
_MOST_CROP = 0.3


def blend_weights(shape: Sequence[int], overlap: Array, crop: Array) -> Array:
    """A tile's weight: next to nothing on the cropped border, then rising linearly across the rest of the overlap.

    The border keeps a trace of weight so that it still fills places where no other tile lies.
    """
    ramps = []
    for size, shared, border in zip(shape, overlap, np.minimum(crop, _MOST_CROP * overlap), strict=True):
        inward = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
        ramps.append(np.clip((inward - border) / max(shared - 2 * border, 1), _CROPPED, 1))
    return np.outer(*ramps).astype(np.float32)


def _overlapping(
    places: Array, shape: Sequence[int], top: int, rows: int
) -> Iterator[tuple[int, slice, tuple[slice, slice]]]:
    """Each tile that reaches into a band: its index, its rows there, and where in the band they go."""
    for tile in np.flatnonzero((places[:, 0] < top + rows) & (places[:, 0] + shape[0] > top)).tolist():
        row, column = places[tile]
        start, stop = max(row, top), min(row + shape[0], top + rows)
        yield tile, slice(start - row, stop - row), (slice(start - top, stop - top), slice(column, column + shape[1]))


def _is_constant(tile: Array) -> bool:
    return bool((tile[0] == tile[0, 0]).all() and (tile == tile[0, 0]).all())


def blend_section(
    load: Callable[[int], Sequence[Array] | None],
    places: Array,
    weights: Array,
    fields: Sequence[Shading | None],
    canvas: Sequence[int],
    rows: int,
) -> Iterator[tuple[Array, Array]]:
    """Bands of the section as (channel, row, column), each with the mask of its imaged pixels.

    `load` gives a tile's channels, or None for a gap, and is asked once for each. `fields` has one shading field, or
    None, for each channel.
    """
    gains = [weights / shading.field if shading else weights for shading in fields]
    biases = [weights * shading.offset if shading and shading.offset.any() else None for shading in fields]
    held: dict[int, Sequence[Array] | None] = {}
    for top in range(0, canvas[0], rows):
        size = (min(rows, canvas[0] - top), canvas[1])
        sums, total = np.zeros((len(gains), *size), np.float32), np.zeros(size, np.float32)
        parts = list(_overlapping(places, weights.shape, top, size[0]))
        held = {tile: held[tile] if tile in held else load(tile) for tile, _, _ in parts}
        for tile, own, target in parts:
            if (channels := held[tile]) is not None:
                total[target] += weights[own]
                for channel, gain, bias, running in zip(channels, gains, biases, sums, strict=True):
                    if _is_constant(channel):  # a dead tile has no shading, and must stay recognisable
                        running[target] += channel[own] * weights[own]
                        continue
                    running[target] += channel[own] * gain[own]
                    if bias is not None:
                        running[target] += bias[own]
        imaged = total > 0
        np.maximum(total, 1e-20, out=total)
        yield np.stack([cv2.divide(running, total, dtype=cv2.CV_16U) for running in sums]), imaged
