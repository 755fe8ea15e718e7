"""Mappings between spaces, as functions of RAS points.

A transform that resamples a moving image onto a fixed one maps *fixed* points to *moving* points, as in ITK.
To transform the moving image's points to the fixed space, use its inverse partner.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bmcr_app.core.geometry import Array, Grid, apply_affine

_FEW_POINTS = 256
"""So few are interpolated without scipy, whose import alone takes half a second."""


@dataclass(frozen=True, eq=False)
class Linear:
    """A 4 × 4 matrix."""

    matrix: Array

    def map_points(self, points: Array) -> Array:
        return apply_affine(self.matrix, points)


@dataclass(frozen=True, eq=False)
class Displacement:
    """Moves a point by the vector interpolated there, and not at all beyond the grid.

    `vectors` has shape (*grid.shape, 3), in RAS mm.
    """

    grid: Grid
    vectors: Array

    def map_points(self, points: Array) -> Array:
        indices = np.ascontiguousarray(self.grid.to_index(points.reshape(-1, 3)).T)
        inside = ((indices >= -0.5) & (indices <= np.array(self.grid.shape)[:, None] - 0.5)).all(axis=0)
        return points + (self._interpolate(indices) * inside[:, None]).reshape(points.shape)

    def _interpolate(self, indices: Array) -> Array:
        if indices.shape[1] > _FEW_POINTS:
            from scipy.ndimage import map_coordinates

            return np.stack(
                [map_coordinates(self.vectors[..., i], indices, order=1, mode="nearest") for i in range(3)], 1
            )
        last = np.array(self.grid.shape)[:, None] - 1
        moves = np.zeros((indices.shape[1], 3))
        indices = np.nan_to_num(indices).clip(0, last)
        for corner in itertools.product((0, 1), repeat=3):
            at = indices.astype(np.intp) + np.array(corner)[:, None]
            moves += (1 - np.abs(at - indices)).prod(axis=0)[:, None] * self.vectors[tuple(np.minimum(at, last))]
        return moves


@dataclass(frozen=True, eq=False)
class Transform:
    """Steps that a point passes through, first to last. With none it is the identity."""

    steps: tuple[Linear | Displacement, ...] = ()

    def map_points(self, points: ArrayLike) -> Array:
        """Points of shape (..., 3), in RAS mm."""
        mapped = np.asarray(points, dtype=np.float64)
        for step in self.steps:
            mapped = step.map_points(mapped)
        return mapped

    def then(self, other: Transform) -> Transform:
        """A point passes through this transform, and then through the other."""
        return Transform(self.steps + other.steps)


@dataclass(frozen=True, eq=False)
class TransformPair:
    """Both directions between a moving and a fixed space, named for the way that *images* travel."""

    moving_to_fixed: Transform
    fixed_to_moving: Transform

    def transform_points(self, moving_points: ArrayLike) -> Array:
        """Where points of the moving space lie in the fixed one."""
        return self.fixed_to_moving.map_points(moving_points)

    def inverse(self) -> TransformPair:
        return TransformPair(self.fixed_to_moving, self.moving_to_fixed)

    def onward(self, other: TransformPair) -> TransformPair:
        """The journey from our moving space to the fixed space of `other`, whose moving space is our fixed one."""
        return TransformPair(
            other.moving_to_fixed.then(self.moving_to_fixed), self.fixed_to_moving.then(other.fixed_to_moving)
        )


IDENTITY = TransformPair(Transform(), Transform())


def mirroring(midline: float) -> Transform:
    """The reflection that swaps the hemispheres about the plane x = `midline`."""
    matrix = np.diag([-1.0, 1, 1, 1])
    matrix[0, 3] = 2 * midline
    return Transform((Linear(matrix),))
