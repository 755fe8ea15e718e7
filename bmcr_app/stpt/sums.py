"""Area averages at 50 µm: gathered for each section as its pixels stream by, then stacked into volumes."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np

from bmcr_app.core.binning import area_weights
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume

NATIVE_MM = 0.05
IMAGED = 1e-4
"""A smaller share of a bin is a rounding error."""

_CACHED_COLUMNS = 1024
_SAMPLED_VOXELS = 2e6


def native_grid(canvas: Grid) -> Grid:
    """The grid of the subject's maps, with the canvas's axes: (section, row, column)."""
    return canvas.no_finer_than(NATIVE_MM)


def volume_grid(canvas: Grid) -> Grid:
    """The same grid with R, A, S axes, as the maps are written."""
    native = native_grid(canvas)
    return Volume(np.broadcast_to(False, native.shape), native.affine).canonical().grid


class SectionSums:
    """Each layer's sum over a bin of the native grid, divided by the number of pixels that a full bin has."""

    def __init__(self, canvas: Grid, layers: int) -> None:
        native = native_grid(canvas)
        self._rows, self._columns = (area_weights(canvas, native, axis).tocsc() for axis in (1, 2))
        self.sums = np.zeros((layers, *native.shape[1:]), np.float32)

    def add(self, top: int, left: int, layers: Iterable[Array]) -> None:
        """Add a block whose first pixel is at (top, left) of the canvas."""
        blocks = list(layers)
        height, width = blocks[0].shape
        rows, columns = self._rows[:, top : top + height].tocsr(), self._columns[:, left : left + width]
        touched = slice(*np.flatnonzero(np.diff(rows.indptr))[[0, -1]] + (0, 1))
        rows = rows[touched]
        for sums, block in zip(self.sums, blocks, strict=True):
            parts = (block[:, start : start + _CACHED_COLUMNS] for start in range(0, width, _CACHED_COLUMNS))
            by_row = np.hstack([rows @ part.astype(np.float32) for part in parts])
            sums[touched] += (columns @ by_row.T).T

    def add_pixels(self, rows: Array, columns: Array, layers: Mapping[int, Array | float]) -> None:
        """Add values at a few pixels of the canvas to some layers, which are given by their index."""
        if not rows.size:
            return
        for (row_bins, row_shares), (column_bins, column_shares) in itertools.product(*self._bins):
            shares = row_shares[rows] * column_shares[columns]
            some = np.flatnonzero(shares)
            bins = row_bins[rows[some]] * self.sums.shape[2] + column_bins[columns[some]]
            first = bins.min(initial=self.sums[0].size)
            for layer, values in layers.items():
                found = np.bincount(bins - first, shares[some] * np.broadcast_to(values, rows.shape)[some])
                self.sums[layer].ravel()[first : first + len(found)] += found

    @cached_property
    def _bins(self) -> list[list[tuple[Array, Array]]]:
        """A pixel lies in one or two bins along each axis: the first and the last, each with its share of that bin."""
        axes = []
        for weights in (self._rows, self._columns):
            first, last = weights.indptr[:-1], weights.indptr[1:] - 1
            shares = weights.data[first], weights.data[last] * (last > first)
            axes.append(list(zip((weights.indices[first], weights.indices[last]), shares, strict=True)))
        return axes


def stack_sections(canvas: Grid, sections: Iterable[tuple[int, Array]]) -> Volume:
    """A volume with R, A, S axes from the sums of sections, each with its slot. Absent sections add nothing."""
    native = native_grid(canvas)
    weights = area_weights(canvas, native, 0).tocsc()
    data, begun = np.zeros(native.shape, np.float32), np.zeros(native.shape[0], bool)
    for slot, sums in sections:
        column = slice(weights.indptr[slot], weights.indptr[slot + 1])
        for plane, weight in zip(weights.indices[column], weights.data[column], strict=True):
            if begun[plane]:
                data[plane] += weight * sums
            else:  # as for most, and then the plane's memory is not read before it is written
                np.multiply(weight, sums, out=data[plane], casting="same_kind")
            begun[plane] = True
    return Volume(data, native.affine).canonical()


def per_imaged_area(sums: Volume, coverage: Volume) -> Volume:
    """Turn sums into means over the imaged part of each voxel, in place. What was not imaged is 0."""
    imaged = coverage.data > IMAGED
    np.divide(sums.data, coverage.data, out=sums.data, where=imaged)
    sums.data[~imaged] = 0
    return sums


def sample_voxels(values: Array, where: Array) -> Array:
    """The values in a mask; of a large volume, those on a lattice of some two million voxels."""
    every = (slice(None, None, max(1, round((where.size / _SAMPLED_VOXELS) ** (1 / 3)))),) * 3
    return values[every][where[every]]


def is_volume(canvas: Grid) -> bool:
    """Whether there are enough sections to register in three dimensions."""
    return min(native_grid(canvas).shape) >= 4
