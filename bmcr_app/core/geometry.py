"""Where voxels lie. World coordinates are RAS millimetres, and a voxel's index names its centre."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bmcr_app.core.errors import DataError

Array = NDArray[Any]

_DIRECTIONS = {"R": (0, 1), "L": (0, -1), "A": (1, 1), "P": (1, -1), "S": (2, 1), "I": (2, -1)}

ORIENTATIONS = tuple(
    "".join(code) for axes in itertools.permutations(("RL", "AP", "SI")) for code in itertools.product(*axes)
)


def orientation_matrix(code: str) -> Array:
    """The 3 × 3 matrix whose columns are the RAS directions of increasing column, row and section number."""
    if code not in ORIENTATIONS:
        raise DataError(
            f"{code!r} is not an orientation. Give the directions in which the column, the row and the section "
            "number increase, one letter each of R/L, A/P and S/I: for example RIP."
        )
    matrix = np.zeros((3, 3))
    for column, letter in enumerate(code):
        axis, sign = _DIRECTIONS[letter]
        matrix[axis, column] = sign
    return matrix


def apply_affine(affine: Array, points: ArrayLike) -> Array:
    """Points of shape (..., 3) through a 4 × 4 matrix."""
    return np.asarray(points, dtype=np.float64) @ affine[:3, :3].T + affine[:3, 3]


@dataclass(frozen=True, eq=False)
class Grid:
    """A three-dimensional lattice: its shape, and the 4 × 4 matrix from voxel index to world."""

    shape: tuple[int, ...]
    affine: Array

    @classmethod
    def of_sections(cls, shape: ArrayLike, spacing_mm: ArrayLike, first_mm: ArrayLike, orientation: str) -> Grid:
        """The grid of an array indexed (section, row, column), which is the order of every argument.

        `first_mm` is the stage position of the first pixel's centre. The stage's zero is the world's.
        """
        directions = orientation_matrix(orientation)[:, ::-1]
        affine = np.eye(4)
        affine[:3, :3] = directions * np.asarray(spacing_mm)
        affine[:3, 3] = directions @ np.asarray(first_mm)
        return cls(tuple(int(n) for n in np.asarray(shape)), affine)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Grid:
        return cls(tuple(stored["Shape"]), np.array(stored["Affine"], dtype=float))

    def to_json(self) -> dict[str, Any]:
        return {"Shape": list(self.shape), "Affine": self.affine.tolist()}

    @property
    def spacing(self) -> Array:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def extent(self) -> Array:
        """Length of each axis in mm."""
        return self.spacing * self.shape

    @property
    def voxel_volume(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    @property
    def centre(self) -> Array:
        return self.to_world((np.array(self.shape) - 1) / 2)

    @property
    def corners(self) -> Array:
        """World positions of the eight outer corners."""
        return self.to_world(list(itertools.product(*((-0.5, n - 0.5) for n in self.shape))))

    def to_world(self, indices: ArrayLike) -> Array:
        return apply_affine(self.affine, indices)

    def to_index(self, points: ArrayLike) -> Array:
        """Fractional voxel indices of world points."""
        return apply_affine(np.linalg.inv(self.affine), points)

    def points(self) -> Array:
        """World position of every voxel, with shape (*shape, 3). For a large grid, go through `slabs`."""
        points = np.empty((*self.shape, 3))
        i, j, k = (np.arange(n)[:, None] * self.affine[:3, axis] for axis, n in enumerate(self.shape))
        np.add((i[:, None] + j[None] + self.affine[:3, 3])[:, :, None], k, out=points)
        return points

    def crop(self, box: tuple[slice, ...]) -> Grid:
        """The grid of `array[box]`."""
        ranges = [range(*part.indices(n)) for part, n in zip(box, self.shape, strict=True)]
        move = np.diag([*(r.step for r in ranges), 1.0])
        move[:3, 3] = [r.start for r in ranges]
        return Grid(tuple(len(r) for r in ranges), self.affine @ move)

    def slabs(self, voxels: int = 1_000_000) -> Iterator[tuple[slice, Grid]]:
        """Runs of the first axis that hold about `voxels` each, with their grids."""
        step = max(1, voxels // (self.shape[1] * self.shape[2]))
        for start in range(0, self.shape[0], step):
            rows = slice(start, start + step)
            yield rows, self.crop((rows, slice(None), slice(None)))

    def with_spacing(self, spacing_mm: ArrayLike) -> Grid:
        """The smallest grid of that spacing that covers this one. They share a centre, so a flip changes nothing."""
        factor = np.asarray(spacing_mm) / self.spacing
        shape = np.maximum(1, np.ceil(np.array(self.shape) / factor - 1e-4)).astype(int)
        move = np.diag([*factor, 1.0])
        move[:3, 3] = (np.array(self.shape) - 1) / 2 - factor * (shape - 1) / 2
        return Grid(tuple(int(n) for n in shape), self.affine @ move)

    def no_finer_than(self, spacing_mm: float) -> Grid:
        """`with_spacing`, except that an axis that is already coarser stays as it is."""
        return self.with_spacing(np.maximum(self.spacing, spacing_mm))

    def matches(self, other: Grid) -> bool:
        """Whether both put the same voxels in the same places, to a hundredth of a voxel."""
        tolerance = 0.01 * float(self.spacing.min())
        return self.shape == other.shape and np.allclose(self.corners, other.corners, rtol=0, atol=tolerance)
