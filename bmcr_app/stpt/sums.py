"""Area averages at 50 µm: gathered for each section as its pixels stream by, then stacked into volumes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from bmcr_app.core.binning import area_weights
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume

NATIVE_MM = 0.05
IMAGED = 1e-4
"""A smaller share of a bin is a rounding error."""

_CACHED_ROWS = 16
_SAME_SHARE = 1e-6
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
        rows = self._rows[:, top : top + height]
        touched = slice(rows.indices.min(), rows.indices.max() + 1)
        weights = rows[touched].toarray()
        by_row = np.zeros((len(blocks), len(weights), width), np.float32)
        for start in range(0, height, _CACHED_ROWS):
            own = slice(start, start + _CACHED_ROWS)
            if (reached := np.flatnonzero(weights[:, own].any(axis=1))).size:
                bins = slice(reached[0], reached[-1] + 1)
                for sums, block in zip(by_row, blocks, strict=True):
                    sums[bins] += weights[bins, own] @ block[own].astype(np.float32)
        columns = self._columns[:, left : left + width]
        for sums, own_sums in zip(self.sums, by_row, strict=True):
            sums[touched] += (columns @ own_sums.T).T

    def add_pixels(self, rows: Array, columns: Array, layers: Mapping[int, Array | float]) -> None:
        """Add values at a few pixels of the canvas to some layers, which are given by their index."""
        if not rows.size:
            return
        (down, row_bins, row_shares), (across, column_bins, column_shares) = (
            groups.of(places) for groups, places in zip(self._groups, (rows, columns), strict=True)
        )
        shape = row_shares.shape[1], column_shares.shape[1]
        down *= shape[1]
        down += across
        for layer, values in layers.items():
            each, factor = (values, 1.0) if np.ndim(values) else (None, values)
            totals = factor * np.bincount(down, each, shape[0] * shape[1]).reshape(shape)
            self.sums[layer, row_bins, column_bins] += (column_shares @ (row_shares @ totals).T).T

    @cached_property
    def _groups(self) -> tuple[_Groups, _Groups]:
        return _Groups(self._rows), _Groups(self._columns)


class _Groups:
    """Along one axis, neighbouring pixels with the same shares: those inside one bin, or one that lies across two."""

    def __init__(self, weights: sparse.csc_array) -> None:
        steps = abs(weights[:, 1:] - weights[:, :-1]).sum(axis=0)
        begins = np.r_[True, steps > _SAME_SHARE * weights.data.max()]
        self._numbers, self._weights = np.cumsum(begins) - 1, weights[:, np.flatnonzero(begins)]

    def of(self, places: Array) -> tuple[Array, slice, sparse.csc_array]:
        """Each pixel's group, counted from the first that occurs; the bins of these groups; and their shares."""
        numbers = self._numbers.take(places)
        first = numbers.min()
        weights = self._weights[:, first : numbers.max() + 1]
        bins = slice(weights.indices.min(), weights.indices.max() + 1)
        numbers -= first
        return numbers, bins, weights[bins]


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
