"""What a user can choose about the networks. Light to import."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

Task = Literal["tracer", "cells", "retrograde"]
Architecture = Literal["compact", "paper"]
TASKS: tuple[Task, ...] = ("tracer", "cells", "retrograde")
ARCHITECTURES: tuple[Architecture, ...] = ("compact", "paper")

MARMONET_PIXEL_MM = 0.00135
COARSEST_PIXEL_MM = 0.008
"""Past this an axon or a cell body is smaller than a pixel, and the classical methods take over."""


def too_coarse(pixel_mm: tuple[float, float]) -> bool:
    return max(pixel_mm) > 1.01 * COARSEST_PIXEL_MM


@dataclass(frozen=True)
class TrainingSettings:
    steps: int = 1000
    """How many batches to learn from."""
    minutes: float | None = None
    """Learn for this long instead. The result then depends on the machine's speed."""
    rounds: int = 10
    """How often to validate and write a checkpoint."""
    batch: int = 12
    """Patches in a batch."""
    patch_px: int = 64
    """Side of a patch in the network's own pixels; a multiple of 8."""
    learning_rate: float = 0.002
    """The highest rate, reached after a short warm-up."""
    tracer_weight: float = 8.0
    """Weight of a tracer pixel in the loss, against 1 for background (MarmoNet)."""
    thin_weight: float = 1.0
    """A further factor for tracer that is only one pixel wide, which has few pixels for its length."""
    artefact_weight: float = 100.0
    """Weight of a pixel labelled as a bright artefact (MarmoNet)."""
    centre_weight: float = 500.0
    """Weight of a cell's centre (MarmoNet)."""
    match_radius_mm: float = 0.010
    """In validation, a detection this near to a labelled cell has found it."""
    seed: int = 0
    """Fixes the first weights, the patches and their augmentation."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "seed" and value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} is {value}, and must be above 0")
        if self.patch_px % 8 or self.patch_px < 32:
            raise ValueError(f"patch_px is {self.patch_px}, and must be a multiple of 8, from 32 upwards")
        if self.seed < 0:
            raise ValueError(f"seed is {self.seed}, and must not be negative")


TRACER_DEFAULTS = TrainingSettings()
CELL_DEFAULTS = TrainingSettings(steps=2400, learning_rate=0.005)
"""Detectors gain from longer and bolder training. A tracer network would learn its few labels by heart."""
