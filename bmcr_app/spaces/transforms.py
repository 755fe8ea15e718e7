"""Mappings between spaces, as functions of RAS points.

A transform that resamples a moving image onto a fixed one maps *fixed* points to *moving* points, as in ITK.
To transform the moving image's points to the fixed space, use its inverse partner.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bmcr_app.core.geometry import Array, Grid, apply_affine
from bmcr_app.spaces.sampling import AT_ONCE, Sampler, centres_of, map_columns

_PARALLEL = 1e-6  # in voxels, from one voxel to the next


@dataclass(frozen=True, eq=False)
class Linear:
    """A 4 × 4 matrix."""

    matrix: Array

    def map_points(self, points: Array) -> Array:
        return apply_affine(self.matrix, points)

    def map_columns(self, points: Array) -> Array:
        return map_columns(self.matrix, points)


def _linear_weights(indices: Array, size: int) -> tuple[slice, Array]:
    """The run of an axis that some fractional indices draw on, and the matrix that interpolates it at them."""
    clipped = indices.clip(0, size - 1)
    run = np.arange(int(clipped.min()), min(int(clipped.max()) + 2, size))
    inside = (indices >= -0.5) & (indices <= size - 0.5)
    return slice(run[0], run[-1] + 1), np.maximum(1 - np.abs(clipped[:, None] - run), 0) * inside[:, None]


@dataclass(frozen=True, eq=False)
class Displacement:
    """Moves a point by the vector interpolated there, and not at all beyond the grid.

    `vectors` has shape (*grid.shape, 3), in RAS mm.
    """

    grid: Grid
    vectors: Array

    def map_points(self, points: Array) -> Array:
        moved = np.array(points, order="C").reshape(-1, 3)
        for start in range(0, len(moved), AT_ONCE):
            moved[start : start + AT_ONCE] = self.map_columns(moved[start : start + AT_ONCE].T).T
        return moved.reshape(points.shape)

    def map_columns(self, points: Array) -> Array:
        sampler, moved = Sampler(self.grid, points), np.array(points, order="C")
        for axis, along in enumerate(moved):
            along += sampler.linear(self.vectors[..., axis])
        return moved

    def map_grid(self, grid: Grid) -> Array:
        """On a grid that is parallel to the field's, interpolation is separable, and ten times as fast."""
        to_field = np.linalg.solve(self.grid.affine, grid.affine)
        along = np.abs(to_field[:3, :3]) > _PARALLEL
        points, axes = centres_of(grid), along.argmax(axis=0)
        if along.sum() != 3 or len(set(axes)) != 3:
            return self.map_columns(points)
        part = self.vectors.transpose(3, *axes[::-1])
        weights = []
        for own, axis in enumerate(axes):
            indices = to_field[axis, 3] + to_field[axis, own] * np.arange(grid.shape[own])
            run, matrix = _linear_weights(indices, self.grid.shape[axis])
            part = part[(slice(None),) * (3 - own) + (run,)]
            weights.append(matrix.astype(np.result_type(part.dtype, np.float32)))
        moves = weights[1] @ (np.ascontiguousarray(part) @ weights[0].T)
        points += (weights[2] @ moves.reshape(3, moves.shape[1], -1)).reshape(3, -1)
        return points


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

    def map_columns(self, points: Array) -> Array:
        """The same for a few thousand points of shape (3, n), as a `Sampler` takes them."""
        for step in self.steps:
            points = step.map_columns(points)
        return points

    def map_grid(self, grid: Grid) -> Array:
        """Where the voxels of a small grid land, as (3, n) in the order of `ravel(order="F")`."""
        for number, step in enumerate(self.steps):
            if isinstance(step, Displacement):
                return Transform(self.steps[number + 1 :]).map_columns(step.map_grid(grid))
            grid = Grid(grid.shape, step.matrix @ grid.affine)
        return centres_of(grid)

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
        """Compose with `other`, whose moving space is this pair's fixed space."""
        return TransformPair(
            other.moving_to_fixed.then(self.moving_to_fixed), self.fixed_to_moving.then(other.fixed_to_moving)
        )


IDENTITY = TransformPair(Transform(), Transform())


def mirroring(midline: float) -> Transform:
    """The reflection that swaps the hemispheres about the plane x = `midline`."""
    matrix = np.diag([-1.0, 1, 1, 1])
    matrix[0, 3] = 2 * midline
    return Transform((Linear(matrix),))
