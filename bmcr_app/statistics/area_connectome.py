"""A connectome of areas from injections whose sites span areas, by non-negative regression."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from bmcr_app.core.geometry import Array
from bmcr_app.core.ratios import ratio

INFORMED, MIXED, UNINFORMED = "informed", "not separable", "no injection"
LEAST_SHARE = 0.05
MOST_MIXING = 1 / 3
MOST_LEFT_OUT = 60

_MOST_NOISE_GAIN = 3
_RIDGE = 1e-9
_MOSTLY = 0.5
_PREDICTABLE = 0.8
_ITERATIONS_A_SOURCE = 30


@dataclass(frozen=True, eq=False)
class AreaConnectome:
    """`weights` is (sources, targets), with NaN for a source that is not `INFORMED` or a target that was not imaged.

    `mixing` is the part of a source's weights that belongs to areas from which it could not be separated.
    """

    weights: Array
    status: Array
    mixing: Array

    def predict(self, shares: Array) -> Array:
        """The targets of a site with these shares; NaN unless nearly all of it lies in informed sources."""
        own = (shares > 0) & (self.status == INFORMED)
        if not shares[own].sum() >= _PREDICTABLE * shares.sum() > 0:
            return np.full(self.weights.shape[1], np.nan)
        return shares[own] @ self.weights[own] / shares[own].sum()


def _noise_gain(shares: Array) -> Array:
    """How many times as uncertain each source's weight is as one from a single injection wholly within it."""
    return np.sqrt(np.abs(np.diag(np.linalg.inv(shares.T @ shares + _RIDGE * np.eye(shares.shape[1])))))


def _separable(shares: Array) -> Array:
    """The sources that can be fitted together. Of those that cannot, the least injected is dropped first."""
    kept = np.flatnonzero(shares.max(axis=0, initial=0) >= LEAST_SHARE)
    while len(uncertain := kept[_noise_gain(shares[:, kept]) > _MOST_NOISE_GAIN]):
        kept = kept[kept != uncertain[shares[:, uncertain].sum(axis=0).argmin()]]
    return kept


def _fit_alike(shares: Array, projections: Array) -> tuple[Array, Array]:
    """Weights and mixing, for targets that were imaged after all these injections."""
    weights, mixing = np.full((shares.shape[1], projections.shape[1]), np.nan), np.full(shares.shape[1], np.nan)
    rows = shares[:, _separable(shares)].sum(axis=1) >= _MOSTLY
    shares, projections = shares[rows], projections[rows]
    if len(kept := _separable(shares)):
        within = shares[:, kept].sum(axis=1, keepdims=True)
        design = shares[:, kept] / np.maximum(within, _RIDGE)
        # What the dropped areas send is credited to those that share their sites.
        mixing[kept] = np.abs(np.linalg.pinv(design) @ np.delete(shares, kept, axis=1)).sum(axis=1).clip(max=1)
        fitted = [nnls(design, own, maxiter=_ITERATIONS_A_SOURCE * len(kept))[0] for own in projections.T]
        weights[kept] = np.reshape(fitted, (-1, len(kept))).T
        weights[mixing > MOST_MIXING] = np.nan
    return weights, mixing


def fit_connectome(shares: Array, projections: Array) -> AreaConnectome:
    """Find the weights W ≥ 0 that make `shares` @ W nearest to `projections`, by least squares for each target.

    Each area is taken to project alike from all its parts, and the parts of a site to add up.

    Parameters
    ----------
    shares : (injections, sources) array
        The part of each site that lies in each area. What lies in none does not count.
    projections : (injections, targets) array
        Tracer for each mm³ of site, with NaN for what was not imaged.

    Returns
    -------
    AreaConnectome
        A weight is what an injection wholly within the source would give.

    References
    ----------
    Oh SW et al. (2014). A mesoscale connectome of the mouse brain. Nature 508: 207-214.
    """
    shares = np.nan_to_num(ratio(shares, shares.sum(axis=1, keepdims=True)))
    weights = np.full((shares.shape[1], projections.shape[1]), np.nan)
    mixing = _fit_alike(shares, projections[:, :0])[1]
    informed = mixing <= MOST_MIXING
    patterns, pattern_of = np.unique(np.isfinite(projections), axis=1, return_inverse=True)
    for number, known in enumerate(patterns.T):
        targets = pattern_of.ravel() == number
        weights[:, targets] = _fit_alike(shares[known], projections[known][:, targets])[0]
    weights[~informed] = np.nan
    touched = shares.max(axis=0, initial=0) >= LEAST_SHARE
    return AreaConnectome(weights, np.select([informed, touched], [INFORMED, MIXED], UNINFORMED), mixing)


def main_areas(shares: Array) -> Array:
    """The shares if each site lay wholly in the area that holds most of it."""
    return (np.arange(shares.shape[1]) == shares.argmax(axis=1)[:, None]) * (shares > 0).astype(float)


def relative_error(predicted: Array, observed: Array) -> float:
    """Twice the squared error over the sum of both squared sizes: 0 if they agree, and 2 if they share nothing."""
    known = np.isfinite(predicted + observed)
    one, other = predicted[known], observed[known]
    return float(ratio(2 * np.sum((one - other) ** 2), np.sum(one**2 + other**2)))


def leave_one_out(shares: Array, projections: Array) -> Array:
    """Predict each injection from a connectome that is fitted to all the others.

    Parameters
    ----------
    shares, projections
        As for `fit_connectome`.

    Returns
    -------
    (injections, targets) array
        NaN for an injection whose areas the others do not inform. Of very many, `MOST_LEFT_OUT` are predicted.
    """
    predicted = np.full(projections.shape, np.nan)
    for row in np.unique(np.linspace(0, len(shares) - 1, MOST_LEFT_OUT).round().astype(int)):
        others = fit_connectome(np.delete(shares, row, axis=0), np.delete(projections, row, axis=0))
        predicted[row] = others.predict(shares[row])
    return predicted
