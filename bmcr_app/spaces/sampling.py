"""Trilinear and nearest-neighbour sampling of several arrays at the same points.

The corners and their weights are found once for all arrays, which makes this several times as fast as SciPy's
`map_coordinates`. Points are the columns of a (3, n) array, and are best given `AT_ONCE` at a time.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided

from bmcr_app.core.geometry import Array, Grid

AT_ONCE = 2**15
"""So many points fit the processor's cache, with all that is computed from them."""

TIE = 1e-6
"""In voxels. A point on a face belongs to the voxel after it, whatever its rounding error."""

_BLOCK_ROWS, _BLOCK_PLANES = 32, 16
_WORTH_A_LOOK = 8  # voxels for each point; past that, sampling is faster than testing whether they are all equal

Box = tuple[slice, ...]


def slabs_of(grid: Grid) -> Iterator[tuple[slice, Grid]]:
    """Runs of the last axis, which follow one another in a NIfTI file, with their grids."""
    for start in range(0, grid.shape[2], _BLOCK_PLANES):
        planes = slice(start, start + _BLOCK_PLANES)
        yield planes, grid.crop((slice(None), slice(None), planes))


def blocks_of(grid: Grid) -> Iterator[tuple[Box, Grid]]:
    """Boxes of about `AT_ONCE` voxels that tile a grid, with their own grids."""
    planes = min(grid.shape[2], _BLOCK_PLANES)
    rows = min(grid.shape[1], _BLOCK_ROWS * _BLOCK_PLANES // planes)
    sides = AT_ONCE // (rows * planes), rows, planes
    runs = ([slice(at, at + side) for at in range(0, size, side)] for size, side in zip(grid.shape, sides, strict=True))
    for backwards in itertools.product(*reversed(list(runs))):
        yield backwards[::-1], grid.crop(backwards[::-1])


def map_columns(affine: Array, points: Array) -> Array:
    """Points (3, n) through a 4 × 4 matrix."""
    mapped = affine[:3, :3] @ points
    mapped += affine[:3, 3:]
    return mapped


def centres_of(grid: Grid) -> Array:
    """The world positions of a grid's voxels as (3, n), in the order of `ravel(order="F")`."""
    first, second, third = (grid.affine[:3, axis, None] * np.arange(size) for axis, size in enumerate(grid.shape))
    plane = (second[:, :, None] + first[:, None] + grid.affine[:3, 3, None, None]).reshape(3, 1, -1)
    return (third[:, :, None] + plane).reshape(3, -1)


def _as_memory(data: Array) -> tuple[Array, Array, int]:
    """The memory that an array spans, the steps along its axes there, and the place of its first element."""
    steps, last = np.array(data.strides) // data.itemsize, np.array(data.shape) - 1
    forwards = data[tuple(slice(None, None, -1 if step < 0 else 1) for step in steps)]
    memory = as_strided(forwards, (int(np.abs(steps) @ last) + 1,), (data.itemsize,), writeable=False)
    return memory, steps, int(-np.minimum(steps, 0) @ last)


def _interpolate(memory: Array, start: int, places: Array, steps: list[int], shares: Array) -> Array:
    """Along the last of these axes, between two interpolations along the others. `places` count from `start`."""
    if not steps:
        return memory[start:].take(places).astype(np.result_type(memory.dtype, np.float32), copy=False)
    low = _interpolate(memory, start, places, steps[:-1], shares)
    high = _interpolate(memory, start + steps[-1], places, steps[:-1], shares)
    high -= low
    high *= shares[len(steps) - 1]
    high += low
    return high


class Sampler:
    """Samples arrays that lie on `grid` at world `points` (3, n). Beyond the grid's outer faces they are 0."""

    def __init__(self, grid: Grid, points: Array) -> None:
        self._indices, self._last = map_columns(np.linalg.inv(grid.affine), points), np.array(grid.shape) - 1
        self._count, self._places = points.shape[1], dict[tuple[object, ...], Array]()
        self._lowest = self._indices.min(axis=1, initial=np.inf)
        self._highest = self._indices.max(axis=1, initial=-np.inf)
        self._misses = bool((self._lowest > self._last + 0.5).any() or (self._highest < -0.5 - TIE).any())
        self._within = bool((self._lowest >= 0).all() and (self._highest <= self._last).all())

    def linear(self, data: Array) -> Array:
        """Interpolated values, in single precision unless the data need more."""
        value = 0 if self._misses else self._only_value(data)
        if value is not None:
            values = np.full(self._count, value, np.result_type(data.dtype, np.float32))
            return self._cut_off(values) if value else values
        (memory, steps, first), (corner, shares) = _as_memory(data), self._corners
        onward = steps * (self._last > 0)
        backward = int(np.minimum(onward, 0).sum())
        places = self._flat("linear", corner, steps, first + backward)
        return self._cut_off(_interpolate(memory, -backward, places, onward.tolist(), shares))

    def nearest(self, data: Array) -> Array:
        """The value of the voxel that holds each point, in the array's own type."""
        if self._misses:
            return np.zeros(self._count, data.dtype)
        (memory, steps, first), (voxels, beyond) = _as_memory(data), self._voxels
        values = memory.take(self._flat("nearest", voxels, steps, first))
        values[beyond] = 0
        return values

    def _only_value(self, data: Array) -> float | None:
        """The value of all voxels near the points, if they have but one. Most of a map of tracer is 0."""
        if not np.isfinite(self._highest - self._lowest).all():
            return None
        starts, stops = np.clip([self._lowest, self._highest + 1], 0, self._last).astype(int)
        if math.prod((stops - starts + 1).tolist()) > _WORTH_A_LOOK * self._count:
            return None
        near = data[tuple(map(slice, starts, stops + 1))]
        value = near[0, 0, 0]
        return value if value == near[-1, -1, -1] and (near == value).all() else None

    def _clipped(self, indices: Array) -> Array:
        """What is not a number comes to lie on the grid too, where it is cut off like all that lies beyond."""
        return indices if self._within else np.fmin(np.fmax(indices, 0), self._last[:, None])

    @cached_property
    def _corners(self) -> tuple[Array, Array]:
        """The first of the eight voxels around each point, and the share of the next one along each axis."""
        indices = self._clipped(self._indices)
        corner = np.floor(indices)
        for axis in np.flatnonzero(~(self._highest < self._last)):
            np.minimum(corner[axis], max(self._last[axis] - 1, 0), out=corner[axis])
        return corner, np.subtract(indices, corner, out=np.empty(corner.shape, np.float32))

    @cached_property
    def _voxels(self) -> tuple[Array, Array | slice]:
        """The voxel that holds each point, and the points that have none."""
        voxels = np.floor(self._indices + (0.5 + TIE))
        clipped = self._clipped(voxels)
        return clipped, slice(0) if self._within else (clipped != voxels).any(axis=0)

    def _flat(self, kind: str, voxels: Array, steps: Array, first: int) -> Array:
        """The voxels' places in an array's memory, which arrays of the same layout share."""
        key = (kind, first, *steps.tolist())
        if key not in self._places:
            self._places[key] = (steps.astype(float) @ voxels + first).astype(np.intp)
        return self._places[key]

    @cached_property
    def _beyond(self) -> Array:
        return ~((self._indices >= -0.5) & (self._indices <= self._last[:, None] + 0.5)).all(axis=0)

    def _cut_off(self, values: Array) -> Array:
        if not self._within:
            values[self._beyond] = 0
        return values


class Samplers:
    """A `Sampler` of the same points (3, n) for each grid that is asked for, so that images on one share the work."""

    def __init__(self, points: Array) -> None:
        self._points, self._made = points, dict[tuple[object, ...], Sampler]()

    def on(self, grid: Grid) -> Sampler:
        if (key := (grid.shape, grid.affine.tobytes())) not in self._made:
            self._made[key] = Sampler(grid, self._points)
        return self._made[key]
