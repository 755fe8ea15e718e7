"""A subject's known departure from the template: a pose, a scaling and a few long waves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import Array

_WAVES = 6


@dataclass(frozen=True, eq=False)
class KnownWarp:
    matrix: Array
    centre: Array
    shift: Array
    frequencies: Array
    phases: Array
    amplitudes: Array

    @classmethod
    def random(cls, rng: np.random.Generator, centre: Array, size_mm: float) -> KnownWarp:
        """Up to 5° and 6% about each axis, and waves of about 1.5% of the brain's size."""
        turn = Rotation.from_euler("xyz", rng.uniform(-5, 5, 3), degrees=True).as_matrix()
        directions = rng.standard_normal((_WAVES, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return cls(
            matrix=turn * rng.uniform(0.94, 1.06, 3),
            centre=centre,
            shift=rng.uniform(-0.03, 0.03, 3) * size_mm,
            frequencies=directions * 2 * np.pi / (size_mm * rng.uniform(0.6, 1.3, (_WAVES, 1))),
            phases=rng.uniform(0, 2 * np.pi, _WAVES),
            amplitudes=rng.normal(0, 0.005 * size_mm, (_WAVES, 3)),
        )

    def _waves(self, points: Array) -> Array:
        return np.sin(points @ self.frequencies.T + self.phases) @ self.amplitudes

    def to_template(self, points: Array) -> Array:
        return (points - self.centre) @ self.matrix.T + self.centre + self.shift + self._waves(points)

    def to_subject(self, points: Array) -> Array:
        found, undo = points, np.linalg.inv(self.matrix).T
        for _ in range(10):
            found = (points - self.centre - self.shift - self._waves(found)) @ undo + self.centre
        return found

    def expansion(self, points: Array) -> Array:
        """How much larger a small volume at these points of the subject is in the template."""
        slopes = np.cos(points @ self.frequencies.T + self.phases)
        return np.linalg.det(self.matrix + np.einsum("nw,wi,wj->nij", slopes, self.amplitudes, self.frequencies))
