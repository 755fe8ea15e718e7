"""Maps of the Jacobian determinant: by how much a transform swells or shrinks the tissue at each place."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.reorient import jacobians
from bmcr_app.spaces.transforms import Displacement, Transform

_MOST_VOXELS_ALONG = 128
"""A warp is smooth, so a finer map would show no more."""


def bends(transform: Transform) -> bool:
    """Whether the change of volume can differ from place to place."""
    return any(isinstance(step, Displacement) for step in transform.steps)


def map_grid(grid: Grid) -> Grid:
    """The same box, on voxels fine enough for a map of the Jacobian."""
    return grid.no_finer_than(float(grid.extent.max()) / _MOST_VOXELS_ALONG)


def jacobian_map(transform: Transform, grid: Grid) -> Volume:
    """Map the Jacobian determinant: the moving image's mm³ for each mm³ of the fixed one.

    Parameters
    ----------
    transform
        Maps the points of `grid` to the moving image's, in RAS mm.
    grid
        In the fixed space. It may be a single plane.

    Returns
    -------
    The determinant on `grid`. It is 1 where volume is kept, and 0 or less where the transform folds.
    """
    values = np.empty(grid.shape, np.float32)
    for rows, slab in grid.slabs(200_000):
        slopes = jacobians(transform, slab.points().reshape(-1, 3), float(grid.spacing.min()) / 4)
        values[rows] = np.linalg.det(slopes).reshape(slab.shape)
    return Volume(values, grid.affine)
