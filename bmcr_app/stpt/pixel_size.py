"""The true pixel size of a tiled series: the stage's step, over the offset at which neighbouring tiles match."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.stpt.alignment import measure_shift

TOLERANCE = 0.01
"""A nominal size that is no farther off than this share is taken as it is."""

LoadTile = Callable[[int, int], Array | None]
"""A tile's background channel, by the index of its section and its own; None if it is missing."""

_SECTIONS, _PAIRS_A_SECTION = 6, 5
_FEWEST_MATCHES, _ENOUGH_MATCHES = 2, 9
_OFFSET_RANGE = (0.7, 1.4)  # of what the nominal size gives
_SIDEWAYS, _LEAST_SIDEWAYS_PIXELS = 0.04, 6  # of a tile, for a camera that is a little turned
_LEAST_OVERLAP = 4
_DIRECTIONS = list(itertools.product((0, 1), (1, -1)))


def _neighbours(positions_mm: Array, stage_axis: int) -> list[tuple[int, int, float]]:
    """Tiles from the middle outwards, each with the next along an axis of the stage, and the step to it."""
    pairs = []
    for first in np.argsort(np.abs(positions_mm - positions_mm.mean(axis=0)).max(axis=1), kind="stable").tolist():
        moves = positions_mm - positions_mm[first]
        ahead = np.flatnonzero(moves[:, stage_axis] > 10 * np.abs(moves[:, 1 - stage_axis]))
        if len(ahead):
            second = int(ahead[moves[ahead, stage_axis].argmin()])
            pairs.append((first, second, float(np.hypot(*moves[second]))))
        if len(pairs) == _PAIRS_A_SECTION:
            break
    return pairs


def _tile_pairs(load: LoadTile, positions_mm: Sequence[Array], stage_axis: int) -> Iterator[tuple[Array, Array, float]]:
    """From sections spread through the brain, the middle ones first, where there is most tissue."""
    count = len(positions_mm)
    spread = set(((np.arange(_SECTIONS) + 0.5) * count / _SECTIONS).astype(int).tolist())
    for section in sorted(spread, key=lambda index: (abs(index - count // 2), index)):
        for first, second, step_mm in _neighbours(positions_mm[section], stage_axis):
            one, other = load(section, first), load(section, second)
            if one is not None and other is not None:
                yield one, other, step_mm


def _offset_pixels(one: Array, other: Array, axis: int, sign: int, expected: float) -> float | None:
    """How far from `one` the `other` tile matches it, if it does so in that direction of the image."""
    least, most = _OFFSET_RANGE[0] * expected, min(_OFFSET_RANGE[1] * expected, one.shape[axis] - _LEAST_OVERLAP)
    if most - least < _LEAST_OVERLAP:
        return None
    offset, reach = np.zeros(2), np.full(2, max(int(_SIDEWAYS * one.shape[1 - axis]), _LEAST_SIDEWAYS_PIXELS))
    offset[axis], reach[axis] = sign * round((least + most) / 2), (most - least) // 2
    found = measure_shift(one, other, offset, reach)
    return float(np.hypot(*(offset + found[0]))) if found else None


def _agreeing(sizes: Sequence[float]) -> list[float]:
    """Those near the median, if they are the majority. A false match seldom repeats itself."""
    near = [size for size in sizes if abs(size / float(np.median(sizes)) - 1) <= TOLERANCE]
    return near if 2 * len(near) > len(sizes) else []


def _along(pairs: Iterator[tuple[Array, Array, float]], nominal_mm: Sequence[float]) -> tuple[int, float] | None:
    """The axis of the image that these steps run along, and its pixel size."""
    sizes: dict[tuple[int, int], list[float]] = {direction: [] for direction in _DIRECTIONS}
    for one, other, step_mm in pairs:
        for axis, sign in sizes:
            if pixels := _offset_pixels(one, other, axis, sign, step_mm / nominal_mm[axis]):
                sizes[axis, sign].append(step_mm / pixels)
        if max(len(_agreeing(own)) for own in sizes.values()) >= _ENOUGH_MATCHES:
            break
    best, rival, *_ = sorted(sizes, key=lambda direction: -len(_agreeing(sizes[direction])))
    matches = _agreeing(sizes[best])
    if len(matches) < _FEWEST_MATCHES or len(matches) < 2 * len(_agreeing(sizes[rival])):
        return None
    return best[0], float(np.median(matches))


def measure_pixel_size(
    load: LoadTile, positions_mm: Sequence[Array], nominal_mm: tuple[float, float]
) -> tuple[float, float] | None:
    """Calibrate the pixel size against the stage, by normalised cross-correlation of neighbouring tiles.

    How the stage's axes lie in the image need not be known.

    Parameters
    ----------
    load : callable
        Gives a tile's background channel, by the index of its section and its own, or None.
    positions_mm : sequence of (tiles, 2) arrays
        The stage's positions in each section.
    nominal_mm : (float, float)
        The pixel size along rows and columns. The true one is sought from 0.7 to 1.4 times this.

    Returns
    -------
    (float, float) or None
        In mm, to the nanometre; None if the overlaps do not show it. Where they show it along one axis only, the
        other is scaled alike.
    """
    cached = lru_cache(4 * _PAIRS_A_SECTION)(load)
    found = [one for axis in (0, 1) if (one := _along(_tile_pairs(cached, positions_mm, axis), nominal_mm))]
    factors = {axis: size / nominal_mm[axis] for axis, size in found}
    if not factors or len(factors) < len(found):  # both of the stage's axes cannot run along one of the image's
        return None
    rows, columns = (nominal_mm[axis] * factors.get(axis, factors.get(1 - axis, 1)) for axis in (0, 1))
    return round(rows * 1000, 3) / 1000, round(columns * 1000, 3) / 1000


def differs(pixel_mm: Sequence[float], other_mm: Sequence[float]) -> bool:
    """By more than the `TOLERANCE`, along either axis."""
    return not np.allclose(pixel_mm, other_mm, rtol=TOLERANCE, atol=0)
