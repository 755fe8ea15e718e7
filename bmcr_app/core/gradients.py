"""The gradients of a diffusion series."""

from __future__ import annotations

from dataclasses import dataclass

from bmcr_app.core.geometry import Array

MAX_BASELINE_B = 100
"""Up to this b-value, in s/mm², a volume counts as unweighted. A scanner's imaging gradients alone can give 60."""


@dataclass(frozen=True, eq=False)
class Gradients:
    """For each volume a b-value in s/mm² and a unit vector in RAS. A baseline without a direction has zeros."""

    bvals: Array
    directions: Array

    def __len__(self) -> int:
        return len(self.bvals)

    def __getitem__(self, volumes: Array) -> Gradients:
        return Gradients(self.bvals[volumes], self.directions[volumes])

    @property
    def baselines(self) -> Array:
        return self.bvals <= MAX_BASELINE_B
