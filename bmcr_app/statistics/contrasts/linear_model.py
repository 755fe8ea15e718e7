"""Least squares of many regions on one column, for many relabellings at once, with Welch's standard error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth

from bmcr_app.core.geometry import Array

_ROUNDING = 1e-9
_LEAST_VARIANCE = 1e-14
_LEAST_DOF = 0.1


@dataclass(frozen=True, eq=False)
class Design:
    """What is known of the animals.

    `tested` is 0 or 1 for two groups, or else continuous. `covariates` is (animals, covariates). Animals with one
    number in `blocks` are a pair, or a larger set such as a litter; without pairs all have the same.
    """

    tested: Array
    covariates: Array
    blocks: Array

    @classmethod
    def of(cls, tested: Array, covariates: Array | None = None, blocks: Array | None = None) -> Design:
        return cls(
            np.asarray(tested, float),
            np.empty((len(tested), 0)) if covariates is None else np.column_stack([covariates]),
            np.zeros(len(tested), int) if blocks is None else np.asarray(blocks),
        )

    @property
    def has_groups(self) -> bool:
        return bool(np.isin(self.tested, (0, 1)).all())

    @property
    def is_paired(self) -> bool:
        return len(set(self.blocks.tolist())) > 1

    def nuisance(self, rows: Array) -> Array:
        """An orthonormal basis of the blocks' means and the covariates, among some animals."""
        own = self.covariates[rows] - self.covariates[rows].mean(axis=0)
        spread = self.covariates.std(axis=0)
        means = self.blocks[rows, None] == np.unique(self.blocks[rows])
        return orth(np.column_stack([means, own / np.where(spread > 0, spread, 1)]), rcond=_ROUNDING)

    def explained(self) -> float:
        """The share of the tested column's variance that pairs and covariates explain."""
        centred = self.tested - self.tested.mean()
        return float(np.sum((centred @ self.nuisance(np.arange(len(centred)))) ** 2) / np.sum(centred**2))

    def informative(self, known: Array) -> Array:
        """Of `known` (animals, regions), those whose block has another animal there with another tested value."""
        partners = (self.blocks[:, None] == self.blocks) & (self.tested[:, None] != self.tested)
        return known & (partners @ known) if self.is_paired else known


@dataclass(frozen=True, eq=False)
class Fit:
    """`slope` is (relabellings, regions), and NaN where it cannot be tested. The others have a first axis of groups.

    The slope's variance is the sum over the groups of `weight` times `variance`, which has `dof` degrees of freedom.
    """

    slope: Array
    variance: Array
    weight: Array
    dof: Array

    def standard_error(self) -> tuple[Array, Array]:
        """And its degrees of freedom, by Satterthwaite.

        Those are at most what equal variances would give. Else a small group whose values happen to lie close
        together would borrow the degrees of freedom of a large one.
        """
        parts = self.weight * self.variance
        dof = [own.sum(axis=0) ** 2 / (own**2 / self.dof).sum(axis=0) for own in (parts, self.weight)]
        return np.sqrt(parts.sum(axis=0)), np.minimum(*dof)


def _fit_alike(values: Array, labels: Array, basis: Array, groups: Array) -> tuple[Array, ...]:
    """For regions that the same animals have. `groups` (groups, relabellings, animals) is 1 for their members."""
    rest = values - basis @ (basis.T @ values)
    rest[:, np.abs(rest).max(axis=0) < _ROUNDING] = 0
    tested = labels - labels @ basis @ basis.T
    length = np.vecdot(tested, tested)
    length[length <= _ROUNDING * np.ptp(labels) ** 2] = np.nan
    slope = tested @ rest / length[:, None]

    own = groups * tested
    own_length = np.vecdot(own, tested)
    squares = groups @ rest**2 - slope * (2 * (own @ rest) - slope * own_length[..., None])
    dof = groups @ (1 - np.vecdot(basis, basis)) - own_length / length
    dof[dof < _LEAST_DOF] = np.nan
    slope[np.isnan(dof).any(axis=0)] = np.nan
    variance = np.maximum(squares / dof[..., None], _LEAST_VARIANCE)
    return slope, variance, (own_length / length**2)[..., None], dof[..., None]


def fit_relabellings(values: Array, design: Design, labels: Array, fewest: int) -> Fit:
    """Fit each region on the animals that have it. Covariates and missing values stay with their animal.

    Two groups that are not paired each have a variance of their own. Without covariates that is Welch's test.

    Parameters
    ----------
    values : (animals, regions) array
        With NaN for what was not imaged.
    design : Design
    labels : (relabellings, animals) array
        What takes the place of the design's tested column.
    fewest : int
        The animals that each group needs in a region. A continuous column needs one more in all.

    Returns
    -------
    Fit

    References
    ----------
    Welch BL (1947). The generalization of "Student's" problem when several different population variances are
    involved. Biometrika 34: 28-35.
    """
    apart = design.has_groups and not design.is_paired
    slope = np.full((len(labels), values.shape[1]), np.nan)
    variance, weight, dof = np.full((3, 1 + apart, *slope.shape), np.nan)
    patterns, pattern_of = np.unique(np.isfinite(values), axis=1, return_inverse=True)
    for number, known in enumerate(patterns.T):
        rows, regions = np.flatnonzero(known), np.flatnonzero(pattern_of.ravel() == number)
        if len(rows) <= fewest:
            continue
        own = labels[:, rows]
        groups = np.stack([1 - own, own]) if apart else np.ones((1, *own.shape))
        fitted = _fit_alike(values[np.ix_(rows, regions)], own, design.nuisance(rows), groups)
        if design.has_groups:
            fitted[0][np.minimum(own.sum(axis=1), len(rows) - own.sum(axis=1)) < fewest] = np.nan
        if patterns.shape[1] == 1:
            return Fit(*fitted)
        for whole, part in zip((slope, variance, weight, dof), fitted, strict=True):
            whole[..., regions] = part
    return Fit(slope, variance, weight, dof)
