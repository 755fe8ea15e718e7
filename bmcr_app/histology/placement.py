"""Where each section's pixels lie in the brain.

The stage's axes are depth, row and column, in mm; an orientation code turns them into RAS. Sections are planes of
one depth. Points in a plane and pixels of an image are both (row, column).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from bmcr_app.core.geometry import Array, orientation_matrix


def stage_axes(orientation: str) -> Array:
    """The matrix from (depth, row, column) to RAS. Its transpose is its inverse."""
    return orientation_matrix(orientation)[:, ::-1]


@dataclass(frozen=True, eq=False)
class SectionMap:
    """From the plane to the image: a point moves by the bend found there, and then goes through `matrix` (3 × 3).

    `bend` has shape (rows, columns, 2), in mm, on a lattice that starts at `origin_mm` with steps of `step_mm`.
    """

    depth_mm: float
    matrix: Array
    bend: Array
    origin_mm: Array
    step_mm: Array

    def _bend_at(self, points: Array) -> Array:
        indices = ((points - self.origin_mm) / self.step_mm).reshape(-1, 2).T
        moves = [ndimage.map_coordinates(self.bend[..., i], indices, order=1, mode="nearest") for i in range(2)]
        return np.stack(moves, axis=1).reshape(points.shape)

    def to_image(self, points: ArrayLike) -> Array:
        points = np.asarray(points, dtype=float)
        return (points + self._bend_at(points)) @ self.matrix[:2, :2].T + self.matrix[:2, 2]

    def from_image(self, pixels: ArrayLike) -> Array:
        """The inverse of `to_image`. Half steps converge wherever the bend stretches less than threefold."""
        back = np.linalg.inv(self.matrix)
        goal = np.asarray(pixels, dtype=float) @ back[:2, :2].T + back[:2, 2]
        points = goal.copy()
        for _ in range(100):
            miss = goal - points - self._bend_at(points)
            points += 0.6 * miss
            if not (np.abs(miss) > 1e-5).any():
                break
        return points


@dataclass(frozen=True, eq=False)
class Placement:
    """The maps of one series, by section number."""

    orientation: str
    maps: Mapping[int, SectionMap]

    def place(self, number: int, pixels: ArrayLike) -> Array:
        """RAS mm of a section's pixels, with shape (n, 3). All are NaN if the section has no place."""
        pixels = np.asarray(pixels, dtype=float).reshape(-1, 2)
        stage = np.full((len(pixels), 3), np.nan)
        if number in self.maps:
            known = np.isfinite(pixels).all(axis=1)
            stage[known, 0], stage[known, 1:] = self.maps[number].depth_mm, self.maps[number].from_image(pixels[known])
        return stage @ stage_axes(self.orientation).T

    def to_arrays(self) -> dict[str, Any]:
        arrays = {f"{n}.{name}": value for n, one in self.maps.items() for name, value in vars(one).items()}
        return {"orientation": self.orientation, "numbers": list(self.maps), **arrays}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Placement:
        names = ("matrix", "bend", "origin_mm", "step_mm")
        maps = {
            n: SectionMap(float(arrays[f"{n}.depth_mm"]), *(arrays[f"{n}.{name}"] for name in names))
            for n in arrays["numbers"].tolist()
        }
        return cls(str(arrays["orientation"]), maps)
