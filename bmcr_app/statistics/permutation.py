"""Permutation tests. NaN is a value that was not measured. A p-value counts the data as one of the permutations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import false_discovery_control

from bmcr_app.connectivity.correlation import pearson, ranked
from bmcr_app.core.geometry import Array

FEWEST = 4
"""Three can be ordered in six ways only, so no test of them could reach p = 0.05."""

_BATCH_VALUES = 50_000
_TIE = 1e-10


@dataclass(frozen=True)
class PermutationResult:
    """`n` counts the units that were permuted. With too few, or nothing that varies, `p` is NaN."""

    statistic: float
    p: float
    n: int


@dataclass(frozen=True)
class Permuter:
    """Every test starts from the seed, so that none depends on which others were run."""

    permutations: int = 10_000
    seed: int = 0

    def test(self, statistic: Callable[[Array], Array], blocks: Array, *, cost: int, n: int) -> PermutationResult:
        """How often `statistic`, of orders (batch, items), is as large as for the data. Items stay in their block."""
        observed = float(statistic(np.arange(len(blocks))[None])[0]) if len(blocks) else np.nan
        if n < FEWEST or np.isnan(observed):
            return PermutationResult(observed, np.nan, n)
        rng, batch, homes = np.random.default_rng(self.seed), max(1, _BATCH_VALUES // cost), np.argsort(blocks)
        reached, valid = 1, 1
        for first in range(0, self.permutations, batch):
            orders = np.empty((min(batch, self.permutations - first), len(blocks)), np.intp)
            orders[:, homes] = np.argsort(blocks + rng.random(orders.shape), axis=1)
            drawn = statistic(orders)
            reached, valid = reached + int((drawn >= observed - _TIE).sum()), valid + int(np.isfinite(drawn).sum())
        return PermutationResult(observed, reached / valid, n)


def correlation_test(first: Array, second: Array, permuter: Permuter, *, ranks: bool = False) -> PermutationResult:
    """Two-sided permutation test of Pearson's correlation, or of Spearman's.

    Parameters
    ----------
    first, second : (n,) arrays
        Pairs in which either is NaN are left out.
    permuter : Permuter
    ranks : bool
        Whether to correlate the ranks.

    Returns
    -------
    PermutationResult
        The correlation, with its p-value.
    """
    known = np.isfinite(first) & np.isfinite(second)
    x, y = (ranked(values[known]) if ranks else values[known] for values in (first, second))
    r = float(pearson(x, y)) if len(x) > 2 else np.nan
    if np.isnan(r):
        return PermutationResult(r, np.nan, len(x))
    x, y = ((values - values.mean()) / values.std() / np.sqrt(len(values)) for values in (x, y))
    found = permuter.test(lambda orders: np.abs(y[orders] @ x), np.zeros(len(x)), cost=len(x), n=len(x))
    return PermutationResult(r, found.p, len(x))


def entries_test(first: Array, second: Array, permuter: Permuter) -> PermutationResult:
    """BMCR's test: the correlation of two symmetric matrices, with the entries of the upper triangle permuted.

    Entries that share an injection are not independent, so this p-value is too small. `mantel_test` is exact.

    Parameters
    ----------
    first, second : (n, n) arrays
    permuter : Permuter

    Returns
    -------
    PermutationResult
        Pearson's correlation, with a two-sided p-value. `n` counts the entries.

    References
    ----------
    Skibbe H et al. (2023). The Brain/MINDS Marmoset Connectivity Resource. PLoS Biol 21(6): e3002158.
    """
    above = np.triu_indices(len(first), 1)
    found = correlation_test(first[above], second[above], permuter)
    return PermutationResult(found.statistic, found.p if len(first) >= FEWEST else np.nan, found.n)


def mantel_test(first: Array, second: Array, permuter: Permuter) -> PermutationResult:
    """Mantel's test of whether two symmetric matrices correlate positively.

    Parameters
    ----------
    first, second : (n, n) arrays
        The rows and columns of the first are permuted together.
    permuter : Permuter

    Returns
    -------
    PermutationResult
        Pearson's correlation over the upper triangle, with a one-sided p-value.

    References
    ----------
    Mantel N (1967). The detection of disease clustering and a generalized regression approach. Cancer Res 27: 209-220.
    """
    rows, columns = np.nonzero(np.triu(np.isfinite(second), 1))
    if len(rows) < 3:
        return PermutationResult(np.nan, np.nan, len(first))
    fixed = second[rows, columns]

    def statistic(orders: Array) -> Array:
        return pearson(first.take(orders[:, rows] * len(first) + orders[:, columns]), fixed)

    return permuter.test(statistic, np.zeros(len(first)), cost=len(rows), n=len(first))


def both_ways(weights: Array) -> tuple[Array, Array, Array]:
    """The rows and columns of the connections that are known both ways, and the place of each one's way back."""
    rows, columns = np.nonzero(np.isfinite(weights + weights.T) & ~np.eye(len(weights), dtype=bool))
    return rows, columns, np.lexsort((rows, columns))


def reciprocity_test(weights: Array, permuter: Permuter) -> PermutationResult:
    """Test whether the rank of each connection rises with that of the way back, by permuting each row's targets.

    Parameters
    ----------
    weights : (areas, areas) array
        From each area (row) to each (column).
    permuter : Permuter

    Returns
    -------
    PermutationResult
        Spearman's correlation of the two directions, with a one-sided p-value.
    """
    rows, columns, back = both_ways(weights)
    if len(rows) < 6:
        return PermutationResult(np.nan, np.nan, len(set(rows)))
    values = ranked(weights[rows, columns])

    def statistic(orders: Array) -> Array:
        return pearson(values[orders], values[orders[:, back]])

    return permuter.test(statistic, rows, cost=len(rows), n=len(set(rows)))


def false_discovery_rates(p: Array) -> Array:
    """Benjamini and Hochberg's q-values, among the tests that could be made."""
    q, known = np.full(len(p), np.nan), np.isfinite(p)
    if known.any():
        q[known] = false_discovery_control(p[known])
    return q
