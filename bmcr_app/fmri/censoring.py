"""Which volumes of a run are censored: those before the steady state, and those with too much motion."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array

_EARLY_VOLUMES = 50


def count_non_steady_state(brightness: Array) -> int:
    """How many volumes at the start are brighter than the rest, because the magnetisation has not yet settled."""
    early = brightness[:_EARLY_VOLUMES]
    level = np.median(early)
    deviation = np.median(np.abs(early - level))
    bright = early > level + max(5 * deviation, 0.01 * level)
    return int(np.argmin(bright))


def volumes_to_keep(displacement: Array, unsteady: int, limit_mm: float) -> Array:
    """All but the first `unsteady` and those that moved too far. At least half are kept, however they moved."""
    badness = np.nan_to_num(displacement).astype(float)
    badness[:unsteady] = np.inf
    median = np.sort(badness)[len(badness) // 2]
    return badness <= max(limit_mm, median)
