"""Apply a user's corrections to masks and cells."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.resample import resample_labels

DELETE_WITHIN_MM = 0.05
"""A point picked on the 50 µm maps is only that exact."""


def mask_on(grid: Grid, mask: Volume, where: object) -> Volume:
    """A drawn mask on the subject's grid, whatever grid it was saved on."""
    placed = mask if mask.grid.matches(grid) else resample_labels(mask, grid)
    if mask.data.any() and not placed.data.any():
        raise DataError(
            f"{where} marks nothing inside the imaged volume, whose centre is at {grid.centre.round(1).tolist()} mm. "
            "Draw it on one of the subject's space-2PE images, and save it with that header."
        )
    return placed


def check_inside(grid: Grid, points: Array, where: object) -> None:
    indices = grid.to_index(points)
    for point in points[((indices < -1) | (indices > grid.shape)).any(axis=1)][:1]:
        raise DataError(
            f"{where}: the point {point.tolist()} lies outside the imaged volume, whose centre is at "
            f"{grid.centre.round(1).tolist()}. Give RAS millimetres, as in the subject's space-2PE images."
        )


def cells_to_keep(cells: Array, deleted: Array) -> tuple[Array, int]:
    """Each deleted point takes away the one cell nearest to it. Also returns how many points had none nearby."""
    keep = np.ones(len(cells), bool)
    if not len(cells) or not len(deleted):
        return keep, len(deleted)
    distance, nearest = cKDTree(cells).query(deleted)
    keep[nearest[distance <= DELETE_WITHIN_MM]] = False
    return keep, int((distance > DELETE_WITHIN_MM).sum())
