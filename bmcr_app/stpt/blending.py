"""Blend placed tiles into a section, band by band. Places are (row, column) in whole pixels of the canvas."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True, eq=False)
class _Correction:
    """A channel's tile adds its grey values × `gain` + `bias` to the blend: its corrected light × its weight.

    The operations keep this order and are not fused. Another rounding would change a few pixels of a stored section,
    by which a brain is recognised when its raw data has been copied, and all later steps would be redone.
    """

    gain: Array
    bias: Array | None = None

    @classmethod
    def of(cls, weights: Array, shading: Shading | None) -> _Correction:
        if not shading:
            return cls(weights)
        return cls(weights / shading.field, weights * shading.offset if shading.offset.any() else None)

    def add(self, running: Array, tile: Array, own: Box) -> None:
        _accumulate(running, tile[own] * self.gain[own])
        if self.bias is not None:
            _accumulate(running, self.bias[own])


def blend_section(
    load: Callable[[int], Sequence[Array] | None],
    places: Array,
    weights: Array,
    fields: Sequence[Shading | None],
    canvas: Sequence[int],
    rows: int,
) -> Iterator[tuple[Array, Array]]:
    """Stitch a section by flat-field correction and linear blending of its tiles, a band of rows at a time.

    Parameters
    ----------
    load : callable
        For a tile's index, gives its channels, or None for a gap. It is called once for each tile.
    places : ndarray of int, shape (tiles, 2)
        The row and column of each tile's first pixel in the section.
    weights : ndarray, shape (tile rows, tile columns)
        From `blend_weights`.
    fields : sequence of Shading or None
        Each channel's flat field, or None for a channel that is not corrected.
    canvas : (int, int)
        The rows and columns of the section.
    rows : int
        The height of a band.

    Yields
    ------
    band : ndarray of uint16, shape (channels, up to rows, columns)
        The next band overwrites it, because fresh memory for each would cost as much as blending does.
    imaged : ndarray of bool, shape (up to rows, columns)
        Where a tile lies.

    References
    ----------
    Skibbe et al. (2019), MarmoNet, arXiv:1908.00876.
    """
    corrections, plain = [_Correction.of(weights, shading) for shading in fields], _Correction(weights)

    def with_corrections(tile: int) -> list[tuple[Array, _Correction]] | None:
        """A dead channel has no shading, and must stay recognisable."""
        if (channels := load(tile)) is None:
            return None
        return [(one, plain if _is_constant(one) else own) for one, own in zip(channels, corrections, strict=True)]

    held: dict[int, list[tuple[Array, _Correction]] | None] = {}
    bands = np.empty((len(fields), min(rows, canvas[0]), canvas[1]), np.uint16)
    for top in range(0, canvas[0], rows):
        height = min(rows, canvas[0] - top)
        band, imaged = bands[:, :height], np.empty((height, canvas[1]), bool)
        held = {tile: channels for tile, channels in held.items() if places[tile, 0] + len(weights) > top}
        for left in range(0, canvas[1], _BLOCK_COLUMNS):
            size, parts = (height, min(_BLOCK_COLUMNS, canvas[1] - left)), []
            for tile, own, target in _overlapping(places, weights.shape, np.array([top, left]), np.array(size)):
                if tile not in held:
                    held[tile] = with_corrections(tile)
                if (channels := held[tile]) is not None:
                    parts.append((channels, own, target))
            total, columns = np.zeros(size, np.float32), slice(left, left + size[1])
            for _, own, target in parts:
                _accumulate(total[target], weights[own])
            np.greater(total, 0, out=imaged[:, columns])
            total[~imaged[:, columns]] = 1
            for channel in range(len(fields)):
                running = np.zeros(size, np.float32)
                for channels, own, target in parts:
                    pixels, correction = channels[channel]
                    correction.add(running[target], pixels, own)
                cv2.divide(running, total, band[channel, :, columns], dtype=cv2.CV_16U)
        yield band, imaged
