"""Outlines and brush strokes that a user has drawn on sections, and the pixels that they cover."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bmcr_app.core.geometry import Array


def _fill(rings: Iterable[Array], rows: Array, columns: Array) -> Array:
    """A point is inside if an odd number of edges lie to its left.

    The libraries' polygon fills take in both borders, which makes a rectangle a pixel too wide and too high.
    """
    crossings = np.zeros((len(rows), len(columns) + 1), np.uint8)
    for ring in rings:
        start, end = ring, np.roll(ring, -1, axis=0)
        first, stop = np.searchsorted(rows, np.sort([start[:, 1], end[:, 1]], axis=0))
        counts = stop - first
        edge = np.repeat(np.arange(len(ring)), counts)
        row = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - stop, counts)
        along = (rows[row] - start[edge, 1]) / (end[edge, 1] - start[edge, 1])
        across = start[edge, 0] + along * (end[edge, 0] - start[edge, 0])
        np.bitwise_xor.at(crossings, (row, np.searchsorted(columns, across)), 1)
    return np.bitwise_xor.accumulate(crossings, axis=1)[:, :-1].astype(bool)


def _between(values: Array, low: float, high: float) -> slice:
    return slice(np.searchsorted(values, low), np.searchsorted(values, high, side="right"))


def _brush(covered: Array, line: Array, radius: float, rows: Array, columns: Array) -> None:
    """Mark the points within the radius of a line, which may be a single point."""
    for start, end in itertools.pairwise(line if len(line) > 1 else line[[0, 0]]):
        low, high = np.minimum(start, end) - radius, np.maximum(start, end) + radius
        box = _between(rows, low[1], high[1]), _between(columns, low[0], high[0])
        if not covered[box].size:
            continue
        x, y, step = columns[box[1]] - start[0], rows[box[0], None] - start[1], end - start
        along = np.clip((x * step[0] + y * step[1]) / (step @ step or 1), 0, 1)
        covered[box] |= np.hypot(x - along * step[0], y - along * step[1]) <= radius


@dataclass(frozen=True, eq=False)
class Stroke:
    """What is added to a mask, or erased from it, in the sections from `section` to `last_section`.

    Points are (column, row), with a pixel's corner at whole numbers. Each polygon is its outline and then its holes.
    The `lines` are drawn with a round brush that is `width` pixels across.
    """

    section: int
    last_section: int
    adds: bool
    polygons: tuple[tuple[Array, ...], ...] = ()
    lines: tuple[Array, ...] = ()
    width: float = 0.0

    @cached_property
    def bounds(self) -> Array:
        """The lowest column and row, and the highest."""
        points = np.concatenate([*itertools.chain(*self.polygons), *self.lines])
        return np.array([points.min(axis=0) - self.width / 2, points.max(axis=0) + self.width / 2])

    def is_in(self, section: int) -> bool:
        return self.section <= section <= self.last_section

    def reaches(self, rows: slice, columns: slice) -> bool:
        """Whether its bounding box overlaps a box of pixels."""
        (left, top), (right, bottom) = self.bounds.tolist()
        return left < columns.stop and right > columns.start and top < rows.stop and bottom > rows.start

    def covers(self, rows: Array, columns: Array) -> Array:
        """Which points of a lattice lie in it. The coordinates of its `rows` and `columns` must increase."""
        covered = np.zeros((len(rows), len(columns)), bool)
        (left, top), (right, bottom) = self.bounds
        down, across = _between(rows, top, bottom), _between(columns, left, right)
        for rings in self.polygons:
            covered[down, across] |= _fill(rings, rows[down], columns[across])
        for line in self.lines:
            _brush(covered, line, self.width / 2, rows, columns)
        return covered


def paint(mask: Array, strokes: Iterable[Stroke], origin: tuple[int, int] = (0, 0)) -> None:
    """Apply strokes, in their order, to a block of a mask whose first pixel is at the (row, column) `origin`.

    A stroke covers the pixels whose centres lie in it.

    Examples
    --------
    >>> mask, square = np.zeros((4, 4), bool), np.array([[1, 0], [4, 0], [4, 2], [1, 2]])
    >>> paint(mask, [Stroke(1, 1, adds=True, polygons=((square,),))])
    >>> int(mask.sum())
    6
    """
    box = [slice(start, start + size) for start, size in zip(origin, mask.shape, strict=True)]
    rows, columns = (np.arange(part.start, part.stop) + 0.5 for part in box)
    for stroke in strokes:
        if stroke.reaches(*box):
            mask[stroke.covers(rows, columns)] = stroke.adds
