"""Map template points to the flatmap stack by inverting the stack's own mapping, so that the two are consistent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.borders import Borders, on_side
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.cortex.lattice import lengths, touching
from bmcr_app.cortex.paths import CHUNK
from bmcr_app.spaces.resample import sample_nearest

_REACH_MM = 1.0
_EXACT_MM = 0.02
_SEEDS = 400_000


@dataclass(frozen=True, eq=False)
class _Projection:
    """Stack indices that run on beyond the stack, the same held within it, and the mm from those to the point."""

    free: Array
    held: Array
    gap: Array


def _refine(flatmap: Flatmap, points: Array, column: Array, layer: Array) -> _Projection:
    """Damped Newton steps from voxel to voxel. Each point keeps its best."""
    best = _Projection(np.zeros(points.shape), np.zeros(points.shape), np.full(len(points), np.inf))
    rows = np.arange(len(points))
    for _ in range(6):
        tangents = flatmap.tangents(column, layer).astype(float)
        miss = points[rows] - flatmap.positions[column, layer]
        normal = tangents @ tangents.transpose(0, 2, 1) + (0.02 * flatmap.grid.spacing[0]) ** 2 * np.diag([1, 1, 1e-2])
        step = np.linalg.solve(normal, tangents @ miss[:, :, None])[:, :, 0]
        held = step.clip([-0.499, -0.499, -0.5], [0.499, 0.499, 0.5])
        gap = lengths(miss - np.einsum("na,nai->ni", held, tangents))
        step[:, :2] = step[:, :2].clip(-4, 4)
        here = np.column_stack([flatmap.pixels[column], layer])
        better = gap < best.gap[rows]
        best.free[rows[better]], best.held[rows[better]] = (here + step)[better], (here + held)[better]
        best.gap[rows[better]] = gap[better]
        there = np.rint(here + step).astype(int)
        onward = flatmap.column_at(there[:, :2])
        level = there[:, 2].clip(0, flatmap.grid.shape[2] - 1)
        onward = np.where(onward < 0, flatmap.column_at(here[:, :2] + (there - here)[:, :2].clip(-1, 1)), onward)
        onward = np.where(onward < 0, column, onward)
        moving = (onward != column) | (level != layer)
        rows, column, layer = rows[moving], onward[moving], level[moving]
    return best


def _project(flatmap: Flatmap, points: Array) -> _Projection:
    result = _Projection(np.zeros(points.shape), np.zeros(points.shape), np.full(len(points), np.inf))
    rows = np.flatnonzero(on_side(points, flatmap.hemi, flatmap.midline_mm))
    if not len(rows):
        return result
    layers = np.unique(np.linspace(0, flatmap.grid.shape[2] - 1, 12).round().astype(int))
    stride = max(1, round(np.sqrt(len(flatmap.positions) * len(layers) / _SEEDS)))
    seeds = np.flatnonzero((flatmap.pixels % stride == 0).all(axis=1))
    tree = KDTree(flatmap.positions[seeds[:, None], layers].reshape(-1, 3), balanced_tree=False)
    for first in range(0, len(rows), 4 * CHUNK):
        part = rows[first : first + 4 * CHUNK]
        distance, nearest = tree.query(points[part], distance_upper_bound=_REACH_MM + 2 * flatmap.grid.spacing[0])
        part, (seed, level) = part[np.isfinite(distance)], np.divmod(nearest[np.isfinite(distance)], len(layers))
        found = _refine(flatmap, points[part], seeds[seed], layers[level])
        result.free[part], result.held[part], result.gap[part] = found.free, found.held, found.gap
    return result


def to_flat(flatmap: Flatmap, points: Array, cortex: Volume | None = None) -> Array:
    """Map points of the template to flatmap coordinates.

    Parameters
    ----------
    flatmap
        One hemisphere's mapping.
    points
        Shape (n, 3), in the template's RAS mm.
    cortex
        The cortex mask. With it, points in the corners of its voxels, just beyond the smooth surfaces, count too.

    Returns
    -------
    Shape (n, 3): flat x and y in mm, and depth from 0 at the white matter to 1 at the pia. NaN outside the stack.
    """
    points = np.asarray(points, float).reshape(-1, 3)
    finite = np.isfinite(points).all(axis=1)
    found = _project(flatmap, points[finite])
    held = found.gap < _EXACT_MM
    if cortex is not None:
        held |= (sample_nearest(cortex, points[finite]) > 0) & (found.gap < max(cortex.grid.spacing.max(), 0.1))
    flat = np.full(points.shape, np.nan)
    flat[np.flatnonzero(finite)[held]] = flatmap.grid.to_world(found.held[held])
    flat[:, 2] = flat[:, 2].clip(0, 1)
    return flat


def inverse_field(flatmap: Flatmap, borders: Borders) -> Volume:
    """Flat x, y and depth at each voxel in and just around the cortex, for interpolation; NaN elsewhere."""
    near = touching(touching(borders.cortex))
    # Points across the midline are refused, but interpolation needs them: they take the value at the midline.
    points = borders.grid.to_world(np.argwhere(near))
    points[~on_side(points, flatmap.hemi, flatmap.midline_mm), 0] = flatmap.midline_mm
    found = _project(flatmap, points)
    field = np.full((*near.shape, 3), np.nan, np.float32)
    close = found.gap < 2 * borders.grid.spacing[0]
    field[near] = np.where(close[:, None], flatmap.grid.to_world(found.free), np.nan)
    return Volume(field, borders.grid.affine)
