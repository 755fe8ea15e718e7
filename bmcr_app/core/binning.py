"""Area averaging between parallel grids. It keeps totals, whatever the ratio of the spacings."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume


def area_weights(fine: Grid, coarse: Grid, axis: int) -> sparse.csr_array:
    """The share of each coarse voxel (row) that each fine voxel (column) fills, along one axis."""
    to_coarse = np.linalg.inv(coarse.affine) @ fine.affine
    width = to_coarse[axis, axis]
    starts = to_coarse[axis, 3] + 0.5 + width * (np.arange(fine.shape[axis]) - 0.5)
    bins = np.floor(starts).astype(int)[:, None] + np.arange(int(np.ceil(width)) + 1)
    shares = np.minimum(starts[:, None] + width, bins + 1) - np.maximum(starts[:, None], bins)
    keep = (shares > 1e-6 * width) & (bins >= 0) & (bins < coarse.shape[axis])
    return sparse.csr_array(
        (shares[keep].astype(np.float32), (bins[keep], np.nonzero(keep)[0])),
        shape=(coarse.shape[axis], fine.shape[axis]),
    )


def apply_along(weights: sparse.csr_array, data: Array, axis: int) -> Array:
    """Multiply one axis of an array by a matrix."""
    moved = np.moveaxis(data, axis, 0)
    flat = weights @ moved.reshape(len(moved), -1).astype(np.float32, copy=False)
    return np.moveaxis(flat.reshape(-1, *moved.shape[1:]), 0, axis)


def average_onto(volume: Volume, grid: Grid) -> Volume:
    """Area averages on a grid with the same axes. What lies beyond the volume counts as zero."""
    data = volume.data
    if not volume.grid.matches(grid):
        for axis in range(3):
            data = apply_along(area_weights(volume.grid, grid, axis), data, axis)
    return Volume(np.ascontiguousarray(data, dtype=np.float32), grid.affine)


def coarsen(volume: Volume, spacing_mm: float) -> Volume:
    """Area averages at that spacing, or at the volume's own where it is coarser."""
    return average_onto(volume, volume.grid.no_finer_than(spacing_mm))
