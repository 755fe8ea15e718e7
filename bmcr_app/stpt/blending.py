"""Blend placed tiles into a section, band by band. Places are (row, column) in whole pixels of the canvas."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.stpt.shading import Shading
from bmcr_app.stpt.windows import Box

_CROPPED = 1e-4
_MOST_CROP = 0.3
_BLOCK_COLUMNS = 1024  # so that the sums stay in the processor's cache


def blend_weights(shape: Sequence[int], overlap: Array, crop: Array) -> Array:
    """A tile's weight: next to nothing on the cropped border, then rising linearly across the rest of the overlap.

    The border keeps a trace of weight so that it still fills places where no other tile lies.
    """
    ramps = []
    for size, shared, border in zip(shape, overlap, np.minimum(crop, _MOST_CROP * overlap), strict=True):
        inward = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
        ramps.append(np.clip((inward - border) / max(shared - 2 * border, 1), _CROPPED, 1))
    return np.outer(*ramps).astype(np.float32)


def _overlapping(places: Array, shape: Sequence[int], corner: Array, size: Array) -> Iterator[tuple[int, Box, Box]]:
    """Each tile that reaches into a block: its index, its part that lies there, and where in the block that goes."""
    starts, stops = np.maximum(places, corner), np.minimum(places + shape, corner + size)
    for tile in np.flatnonzero((starts < stops).all(axis=1)).tolist():
        own, target = (tuple(map(slice, starts[tile] - zero, stops[tile] - zero)) for zero in (places[tile], corner))
        yield tile, (own[0], own[1]), (target[0], target[1])


def _is_constant(tile: Array) -> bool:
    return bool((tile[0] == tile[0, 0]).all() and (tile == tile[0, 0]).all())


def _accumulate(running: Array, part: Array) -> None:
    cv2.add(running, part.astype(np.float32, copy=False), running)  # unlike NumPy, as fast on a box as on a whole array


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
        height = min(rows, canvas[0] - top)
        band, imaged = np.empty((len(fields), height, canvas[1]), np.uint16), np.empty((height, canvas[1]), bool)
        held = {tile: channels for tile, channels in held.items() if places[tile, 0] + len(weights) > top}
        for left in range(0, canvas[1], _BLOCK_COLUMNS):
            size, parts = (height, min(_BLOCK_COLUMNS, canvas[1] - left)), []
            for tile, own, target in _overlapping(places, weights.shape, np.array([top, left]), np.array(size)):
                if tile not in held:
                    held[tile] = load(tile)
                if (channels := held[tile]) is not None:
                    parts.append((channels, own, target))
            total, columns = np.zeros(size, np.float32), slice(left, left + size[1])
            for _, own, target in parts:
                _accumulate(total[target], weights[own])
            np.greater(total, 0, out=imaged[:, columns])
            total[~imaged[:, columns]] = 1
            for channel, (gain, bias) in enumerate(zip(gains, biases, strict=True)):
                running = np.zeros(size, np.float32)
                for channels, own, target in parts:
                    is_dead = _is_constant(channels[channel])  # it has no shading then, and must stay recognisable
                    _accumulate(running[target], channels[channel][own] * (weights if is_dead else gain)[own])
                    if bias is not None and not is_dead:
                        _accumulate(running[target], bias[own])
                cv2.divide(running, total, band[channel, :, columns], dtype=cv2.CV_16U)
        yield band, imaged
