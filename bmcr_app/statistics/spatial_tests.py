"""Permutation tests that allow for where the injections lie. NaN is a value that was not measured.

Any data are spatially autocorrelated, and near pairs vary more than far ones. Permutation ignores both, so a plain
statistic varies less among permutations than among studies, and its p-value is too small. Two remedies are used.
Patterns are whitened, which takes off what neighbours share. And a statistic is studentised: divided by a standard
error that allows for spatial dependence, in the data and in every permutation alike.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

from bmcr_app.connectivity.correlation import pearson, ranked
from bmcr_app.core.geometry import Array
from bmcr_app.core.ratios import ratio
from bmcr_app.statistics.permutation import FEWEST, PermutationResult, Permuter, both_ways

FEWEST_WITH_DISTANCE = 8

_NEGLIGIBLE = 1e-9
_ABOUT_AS_FAR = 4
_LEAST_EIGENVALUE = 0.05


class _LeastSquares:
    """Least squares along the last axis, on a sparse `design` (values, terms) whose terms may overlap."""

    def __init__(self, design: sparse.csr_array) -> None:
        self._design, self._inverse = design, np.linalg.pinv((design.T @ design).toarray(), _NEGLIGIBLE, hermitian=True)

    def coefficients(self, values: Array) -> Array:
        return self._inverse @ (self._design.T @ values.T)

    def residuals(self, values: Array) -> Array:
        return values - (self._design @ self.coefficients(values)).T


def _distance_basis(distances: Array) -> sparse.csr_array:
    """A piecewise linear basis over distance, with knots that are closer where label falls steeply."""
    knots = np.unique(np.quantile(distances, np.linspace(0, 1, int(np.clip(np.sqrt(len(distances)), 2, 20))) ** 2))
    return sparse.csr_array(np.column_stack([np.interp(distances, knots, corner) for corner in np.eye(len(knots))]))


def _indicators(owners: Array, count: int) -> sparse.csr_array:
    """(values, count), with a 1 for each value's owner."""
    return sparse.eye_array(count, format="csr")[owners]


def _unless_rounding(rest: Array, values: Array) -> Array:
    return rest * (np.abs(rest).max() > 1e-6 * np.abs(values).max())


def _studentiser(apart: Array) -> Callable[[Array], Array]:
    """Divides the sum of the sites' terms (batch, sites) by its error. The nearest third of them count as related."""
    reach = max(float(np.median(np.sort(apart, axis=1)[:, len(apart) // 3])), _NEGLIGIBLE)
    related = np.exp(-((apart / reach) ** 2))

    def studentised(terms: Array) -> Array:
        centred = terms - terms.mean(axis=1, keepdims=True)
        variance = np.maximum(np.vecdot(centred @ related, centred), _NEGLIGIBLE * np.vecdot(terms, terms))
        return ratio(terms.sum(axis=1), np.sqrt(variance))

    return studentised


@dataclass(frozen=True, eq=False)
class Similarities:
    """The cosines or correlations among the patterns of one kind, and their sites."""

    values: Array
    sites: Array

    def take(self, rows: Array) -> Similarities:
        return Similarities(self.values[np.ix_(rows, rows)], self.sites[rows])

    @property
    def usable(self) -> Array:
        """Those with a centre, and with a pattern that can be compared with another."""
        return (np.isfinite(self.values).sum(axis=1) > 1) & np.isfinite(self.sites).all(axis=1)

    @cached_property
    def _expected(self) -> Array:
        """The similarities' curve over distance."""
        values, curves = squareform(self.values, checks=False), _distance_basis(pdist(self.sites))
        known = np.isfinite(values)
        return squareform(curves @ _LeastSquares(curves[known]).coefficients(values[known])) + np.eye(len(self.sites))

    @cached_property
    def whitening(self) -> Array:
        """The inverse square root of the similarity expected from distance, which removes spatial autocorrelation."""
        sizes, axes = np.linalg.eigh(self._expected)
        return axes / np.sqrt(np.maximum(sizes, _LEAST_EIGENVALUE)) @ axes.T

    @property
    def unexpected(self) -> Array:
        rest = _unless_rounding(np.nan_to_num(self.values - self._expected), self._expected)
        return self.whitening @ rest @ self.whitening


def _centred(values: Array) -> Array:
    return values - values.mean(axis=0) - values.mean(axis=1, keepdims=True) + values.mean()


def partners_test(across: Array, first: Similarities, second: Similarities, permuter: Permuter) -> PermutationResult:
    """Test whether partners are more alike than other pairs, after whitening both kinds' spatial autocorrelation.

    Parameters
    ----------
    across : (n, n) array
        The similarity of each pattern of one kind to each of the other, with partners on the diagonal.
    first, second : Similarities
        Within each kind.
    permuter : Permuter

    Returns
    -------
    PermutationResult
        The partners' mean similarity, with a one-sided p-value.
    """
    kept = np.flatnonzero(first.usable & second.usable & np.isfinite(np.diag(across)))
    if (count := len(kept)) < FEWEST:
        return PermutationResult(np.nan, np.nan, count)
    across, own = across[np.ix_(kept, kept)], np.arange(count)
    rest = _unless_rounding(_centred(np.nan_to_num(across - np.nanmean(across))), np.diag(across))
    rest = first.take(kept).whitening @ rest @ second.take(kept).whitening
    found = permuter.test(lambda orders: rest[orders, own].sum(axis=1), np.zeros(count), cost=count, n=count)
    return PermutationResult(float(np.diag(across).mean()), found.p, count)


def matrices_test(first: Similarities, second: Similarities, permuter: Permuter) -> PermutationResult:
    """A partial Mantel test: whether the similarities of two kinds agree beyond distance.

    The residuals of the first from a curve over distance are permuted, and the curve is fitted again each time.

    Parameters
    ----------
    first, second : Similarities
        Of the same injections, or of partners.
    permuter : Permuter

    Returns
    -------
    PermutationResult
        The correlation of the residuals, with the one-sided p-value of its studentised form.

    References
    ----------
    Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance levels.
    J Bus Econ Stat 1: 292-298.
    """
    kept = np.flatnonzero(first.usable & second.usable)
    if (count := len(kept)) < FEWEST_WITH_DISTANCE:
        return PermutationResult(np.nan, np.nan, count)
    moved, fixed = (one.take(kept).unexpected for one in (first, second))
    apart, (rows, columns) = squareform(pdist(first.sites[kept])), np.triu_indices(count, 1)
    fit, studentised = _LeastSquares(_distance_basis(apart[rows, columns])), _studentiser(apart)
    fixed, ends = fit.residuals(fixed[rows, columns]), (_indicators(rows, count) + _indicators(columns, count)).T

    def statistic(orders: Array) -> Array:
        shuffled = fit.residuals(moved.take(orders[:, rows] * count + orders[:, columns]))
        return studentised((ends @ (shuffled * fixed).T).T)

    found = permuter.test(statistic, np.zeros(count), cost=len(rows), n=count)
    return PermutationResult(float(pearson(fit.residuals(moved[rows, columns]), fixed)), found.p, count)


def reciprocity_test(weights: Array, distances: Array, permuter: Permuter) -> PermutationResult:
    """Test whether the rank of each connection rises with that of the way back, beyond the distance between the areas.

    What an area sends or receives in general, as by its size, is regressed out too. A target changes places only with
    those about as far from the row's area.

    Parameters
    ----------
    weights : (areas, areas) array
        From each area (row) to each (column).
    distances : (areas, areas) array
        In mm.
    permuter : Permuter

    Returns
    -------
    PermutationResult
        The correlation of the two directions' residual ranks, with the one-sided p-value of its studentised form.
    """
    kept = np.unique(both_ways(weights + distances)[0])
    if (count := len(kept)) < FEWEST_WITH_DISTANCE:
        return PermutationResult(np.nan, np.nan, count)
    weights, distances = weights[np.ix_(kept, kept)], distances[np.ix_(kept, kept)]
    rows, columns, back = both_ways(weights + distances)
    apart, ranks = distances[rows, columns], ranked(weights[rows, columns])
    senders, targets = _indicators(rows, count), _indicators(columns, count)
    fit = _LeastSquares(sparse.hstack([_distance_basis(apart), senders, targets], "csr"))
    values, sums = _unless_rounding(fit.residuals(ranks), ranks), senders.T
    studentised = _studentiser(np.nan_to_num(distances, nan=np.nanmax(distances)))
    nearness = np.argsort(np.lexsort((apart, rows))) - np.searchsorted(rows, rows)

    def statistic(orders: Array) -> Array:
        shuffled = fit.residuals(values[orders])
        return studentised((sums @ (shuffled * shuffled[:, back]).T).T)

    found = permuter.test(statistic, rows * count + nearness // _ABOUT_AS_FAR, cost=len(rows), n=count)
    return PermutationResult(float(pearson(values, values[back])), found.p, count)
