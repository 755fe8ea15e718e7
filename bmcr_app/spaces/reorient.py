"""Reorient directions by the Jacobian of a transform: a fibre turns as a short line drawn along it would."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.resample import average_for, sample_linear, sample_nearest
from bmcr_app.spaces.transforms import Transform

_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
_MATRIX = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]


def jacobians(transform: Transform, points: Array, step_mm: float) -> Array:
    """The transform's derivative at points of shape (n, 3), over that distance either way. Shape (n, 3, 3)."""
    steps = step_mm * np.eye(3)
    changes = [transform.map_points(points + step) - transform.map_points(points - step) for step in steps]
    return np.stack(changes, axis=2) / (2 * step_mm)


def _turn(vectors: Array, transform: Transform, points: Array, step_mm: float) -> Array:
    """Vectors of shape (n, count, 3), found where the transform takes the points, as they lie at the points."""
    turned = np.linalg.solve(jacobians(transform, points, step_mm), vectors.transpose(0, 2, 1)).transpose(0, 2, 1)
    before, after = (np.linalg.norm(each, axis=2, keepdims=True) for each in (vectors, turned))
    return turned * before / np.maximum(after, 1e-12)


class MaskedResampler:
    """Resamples maps that are known inside a mask. The grid's points are transformed once, for all of them."""

    def __init__(self, mask: Volume, grid: Grid, transform: Transform) -> None:
        self._grid = grid
        self._transform = transform
        self._step = float(mask.grid.spacing.min())
        self.mask = Volume(np.zeros(grid.shape, bool), grid.affine)
        self._slabs = []
        known = average_for(mask, grid, transform)
        for rows, slab in grid.slabs(200_000):
            there = transform.map_points(slab.points())
            shares = sample_linear(known, there)
            inside = self.mask.data[rows] = shares > 0.5
            self._slabs.append((rows, slab, there[inside].astype(np.float32), shares[inside]))

    def scalar(self, volume: Volume) -> Volume:
        """A map that is 0 outside the mask. Those zeros do not dim its rim."""
        result = np.zeros(self._grid.shape, np.float32)
        averaged = average_for(volume, self._grid, self._transform)
        for rows, _, there, shares in self._slabs:
            result[rows][self.mask.data[rows]] = sample_linear(averaged, there) / shares
        return self.mask.with_data(result)

    def axis(self, axes: Volume) -> Volume:
        """One axis a voxel, as unit vectors. Longer vectors count for more, and their signs for nothing.

        Opposite vectors mean the same axis and would cancel, so their outer products are interpolated instead.
        """
        products = [axes.with_data(axes.data[..., i] * axes.data[..., j]) for i, j in _PAIRS]
        products = [average_for(product, self._grid, self._transform) for product in products]
        result = np.zeros((*self._grid.shape, 3), np.float32)
        for rows, slab, there, _ in self._slabs:
            inside = self.mask.data[rows]
            values = np.stack([sample_linear(one, there) for one in products], axis=1)
            main = np.linalg.eigh(values[:, _MATRIX])[1][:, None, :, 2] * np.reshape(values.any(axis=1), (-1, 1, 1))
            result[rows][inside] = _turn(main, self._transform, slab.points()[inside], self._step)[:, 0]
        return self.mask.with_data(result)


def resample_vectors(vectors: Volume, grid: Grid, transform: Transform) -> Volume:
    """Resample a map of fibre directions by nearest neighbour, and reorient them by the transform's Jacobian.

    Parameters
    ----------
    vectors
        Shape (x, y, z, 3 × peaks), in RAS.
    grid
        The grid of the result.
    transform
        Maps the grid's points to the map's, in RAS mm.

    Returns
    -------
    The reoriented vectors, with their lengths unchanged.
    """
    parts = [vectors.with_data(part) for part in np.moveaxis(vectors.data, 3, 0)]
    result = np.zeros((*grid.shape, len(parts)), np.float32)
    step = float(vectors.grid.spacing.min())
    for rows, slab in grid.slabs(200_000):
        points = slab.points()
        there = transform.map_points(points)
        values = np.stack([sample_nearest(part, there) for part in parts], axis=-1)
        used = values.any(axis=-1)
        turned = _turn(values[used].reshape(-1, len(parts) // 3, 3), transform, points[used], step)
        result[rows][used] = turned.reshape(-1, len(parts))
    return Volume(result, grid.affine)
