"""The ratio between two groups in every region, or the factor for each unit of a continuous column."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from bmcr_app.core.geometry import Array
from bmcr_app.statistics.contrasts.linear_model import Design, Fit, fit_relabellings
from bmcr_app.statistics.contrasts.relabelling import relabellings, smallest_p
from bmcr_app.statistics.permutation import Permuter

ALPHA = 0.05
FEWEST_IN_A_GROUP = 3
"""In a region. A group that has only two animals in all needs both."""

_ZERO_OF_SMALLEST = 1 / 2
_ZERO_OF_MEAN = 1 / 20
_POOLED_REGIONS = 25
_PRIOR_DOF = 10
_BATCH = 1000
_TIE = 1e-6


@dataclass(frozen=True, eq=False)
class Ratios:
    """Each is (regions,), and NaN where there was no test. `used` (animals, regions) marks the values that count."""

    ratio: Array
    low: Array
    high: Array
    p: Array
    q: Array
    used: Array


def logarithms(values: Array) -> Array:
    """A zero counts as half its region's smallest positive value, or a twentieth of their mean if that is less.

    Without the second rule, the loss of a whole projection would look like a halving. A region that has no positive
    value is NaN.
    """
    positive = values > 0
    smallest = np.where(positive, values, np.inf).min(axis=0)
    mean = np.where(positive, values, 0).sum(axis=0) / np.maximum(positive.sum(axis=0), 1)
    floor = np.where(mean > 0, np.minimum(_ZERO_OF_SMALLEST * smallest, _ZERO_OF_MEAN * mean), np.nan)
    return np.log(np.maximum(values, floor))


def _pooled_scores(fit: Fit) -> Array:
    """Normal scores of a moderated |t|, with each group's variance shrunk towards that of the median region."""
    variance = np.where(np.isnan(fit.slope), np.nan, fit.variance)
    # The median of a sample's variance is below the true one, and more so in a small group (Wilson and Hilferty).
    unbiased = variance / (1 - 2 / (9 * np.maximum(fit.dof, 1))) ** 3
    middle = np.isfinite(variance).sum(axis=-1, keepdims=True) // 2
    typical = np.take_along_axis(np.sort(unbiased, axis=-1), middle, axis=-1)
    dof = fit.dof + _PRIOR_DOF
    error, dof = Fit(fit.slope, (fit.dof * variance + _PRIOR_DOF * typical) / dof, fit.weight, dof).standard_error()
    # Wallace's approximation puts regions with few and with many degrees of freedom on one scale.
    return np.sqrt(dof * np.log1p((fit.slope / error) ** 2 / dof)) * (8 * dof + 1) / (8 * dof + 3)


def _permutation_p(logs: Array, design: Design, permuter: Permuter, fewest: int) -> tuple[Array, Array]:
    """Each region's uncorrected permutation p, and its p against the maximum statistic over all regions (maxT)."""
    labels, count = relabellings(design.tested, design.blocks, permuter), logs.shape[1]
    greatest, observed, own_p = np.zeros(len(labels)), np.empty(count), np.empty(count)
    # Faint regions scatter more than strong ones, so variances are pooled among those of like strength.
    for regions in np.array_split(np.argsort(np.nanmean(logs, axis=0)), max(1, count // _POOLED_REGIONS)):
        own = logs[:, regions]
        observed[regions] = _pooled_scores(fit_relabellings(own, design, design.tested[None], fewest))[0] - _TIE
        reached, valid = np.zeros((2, len(regions)))
        for first in range(0, len(labels), _BATCH):
            batch = slice(first, first + _BATCH)
            scores = _pooled_scores(fit_relabellings(own, design, labels[batch], fewest))
            greatest[batch] = np.fmax(greatest[batch], np.fmax.reduce(scores, axis=1))
            reached += (scores >= observed[regions]).sum(axis=0)
            valid += np.isfinite(scores).sum(axis=0)
        own_p[regions] = reached / np.maximum(valid, 1)
    corrected = 1 - np.searchsorted(np.sort(greatest), observed) / len(labels)
    least = smallest_p(design.tested, design.blocks, permuter)
    return np.maximum(own_p, least), np.maximum(corrected, least)


def estimate_ratios(values: Array, design: Design, permuter: Permuter, *, comparisons: int = 1) -> Ratios:
    """Compare animals in every region, by a linear model of the logarithms.

    The ratio is that of the groups' geometric means, at equal covariates. Its 95% interval and p are Welch's, and
    rest on the region's own values alone. Where there are zeros, or two animals in a group, p is at least that of
    the relabellings. q is the family-wise error rate: the share of relabellings in which any region has so great a
    statistic. That statistic is a moderated t, whose variances are pooled anew in each relabelling.

    Parameters
    ----------
    values : (animals, regions) array
        Amounts that are not negative, with NaN for what was not imaged.
    design : Design
    permuter : Permuter
    comparisons : int
        How many pairs of groups are compared. q is multiplied by it (Bonferroni).

    Returns
    -------
    Ratios
        Of group 1 over group 0, or for one unit more of a continuous column. If one group has only zeros, the ratio
        and one end of its interval are 0 or infinite.

    References
    ----------
    Westfall PH, Young SS (1993). Resampling-based multiple testing. Wiley.

    Smyth GK (2004). Linear models and empirical Bayes methods for assessing differential expression in microarray
    experiments. Stat Appl Genet Mol Biol 3: 3.
    """
    used = design.informative(np.isfinite(values))
    values = np.where(used, values, np.nan)
    groups = [design.tested == label for label in (0, 1)] if design.has_groups else []
    fewest = int(np.clip(min((own.sum() for own in groups), default=FEWEST_IN_A_GROUP), 2, FEWEST_IN_A_GROUP))
    logs = logarithms(values)
    fit = fit_relabellings(logs, design, design.tested[None], fewest)
    slope, (error, dof) = fit.slope[0], (one[0] for one in fit.standard_error())
    p, q = 2 * stats.t.sf(np.abs(slope) / error, dof), np.full(len(slope), np.nan)

    # Which regions take part must not depend on the labels, so those go in too that only a relabelling can test.
    regions = np.flatnonzero(np.isfinite(logs).sum(axis=0) > fewest)
    if np.isfinite(p).any():
        own_p, corrected = _permutation_p(logs[:, regions], design, permuter, fewest)
        far_from_normal = (values == 0).any(axis=0) | (error < _TIE * np.abs(slope)) | (fewest < FEWEST_IN_A_GROUP)
        p[regions] = np.maximum(p[regions], own_p * far_from_normal[regions])
        q[regions] = np.minimum(1, comparisons * np.maximum(corrected, p[regions]))

    margin = stats.t.isf(ALPHA / 2, dof) * error
    with np.errstate(over="ignore"):
        ratio, low, high = np.exp([slope, slope - margin, slope + margin])
    for members, end, limit in zip(groups, (high, low), (np.inf, 0), strict=False):
        unlabelled = np.isfinite(slope) & ~(values[members] > 0).any(axis=0)
        ratio[unlabelled] = end[unlabelled] = limit
    return Ratios(ratio, low, high, p, q, used)
