"""A batch of streamlines."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array


@dataclass(frozen=True, eq=False)
class Streamlines:
    """`points` has shape (n, 3), in RAS mm: the vertices of one streamline after another. `sizes` counts each one's."""

    points: Array
    sizes: Array

    @classmethod
    def of(cls, lines: Iterable[Array]) -> Streamlines:
        listed = list(lines)
        return cls(np.concatenate([np.zeros((0, 3)), *listed]), np.array([len(line) for line in listed], np.intp))

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def owners(self) -> Array:
        """For each point, the number of its streamline."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @property
    def ends(self) -> Array:
        """First and last points, with shape (len(self), 2, 3)."""
        stops = np.cumsum(self.sizes)
        return self.points[np.column_stack([stops - self.sizes, stops - 1])]

    @property
    def lengths(self) -> Array:
        """In mm."""
        owners = self.owners
        steps = np.linalg.norm(np.diff(self.points, axis=0), axis=1)
        return np.bincount(owners[1:], steps * (owners[1:] == owners[:-1]), len(self))

    def with_points(self, points: Array) -> Streamlines:
        return Streamlines(points, self.sizes)
