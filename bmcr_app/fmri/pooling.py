"""Results of independent runs as fixed effects. NaN marks what a run has not measured."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from bmcr_app.core.geometry import Array


def _pool(runs: Iterable[tuple[Array, Array, Array]]) -> tuple[Array, Array, Array]:
    """From each run's values, z scores and precision: the weighted mean, its variance, and Stouffer's weighted z."""
    sums = np.zeros(())
    for values, z, precision in runs:
        weights = np.where(np.isfinite(values), precision, 0)
        sums = sums + np.where(weights > 0, [weights, weights * values, np.sqrt(weights) * z], 0)
    total = np.where(sums[0] > 0, sums[0], np.nan)
    return sums[1] / total, 1 / total, sums[2] / np.sqrt(total)


def pool_effects(
    effects: Iterable[Array], variances: Iterable[Array], z: Iterable[Array]
) -> tuple[Array, Array, Array]:
    """Combine runs as fixed effects, by inverse-variance weighting.

    Parameters
    ----------
    effects, variances, z : iterable of ndarray
        One array for each run, all of one shape.

    Returns
    -------
    effect, variance, z : ndarray
        z is Stouffer's, with the same weights.
    """
    precisions = (1 / np.where(variance > 1e-12, variance, np.inf) for variance in variances)
    return _pool(zip(effects, z, precisions, strict=True))


def pool_correlations(r: Iterable[Array], z: Iterable[Array], freedoms: Iterable[int]) -> tuple[Array, Array]:
    """Average the correlations of runs after Fisher's transform.

    Parameters
    ----------
    r, z : iterable of ndarray
        One array for each run, all of one shape.
    freedoms : iterable of int
        Each run's degrees of freedom, which are its weight.

    Returns
    -------
    r, z : ndarray
        z is Stouffer's, with the same weights.
    """
    fisher = (np.arctanh(np.clip(one.astype(float), -1 + 1e-9, 1 - 1e-9)) for one in r)
    mean, _, scores = _pool(zip(fisher, z, map(np.asarray, freedoms), strict=True))
    return np.tanh(mean), scores
