"""The general linear model of a task run, with autoregressive noise.

Residuals look less autocorrelated than the noise was, because the regressors take its slow part with them. Taken at
face value they give too many false positives, so the noise model is the one whose *residuals* would look as these do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from nilearn.glm import OLSModel
from scipy import linalg, optimize, signal

from bmcr_app.core.geometry import Array
from bmcr_app.fmri.rest import z_of_t

_MEMORY_S = 6.0
_MAX_ORDER = 6
_GROUPS = 12
_SMALLEST_GROUP = 1000
"""Smoothed voxels are far from independent, and a noise model from fewer is so unsure that it adds false positives."""


@dataclass(frozen=True, eq=False)
class GlmFit:
    """Maps of shape (contrasts, voxels)."""

    effect: Array
    variance: Array
    freedom: int

    @property
    def z(self) -> Array:
        t = np.divide(self.effect, np.sqrt(self.variance), out=np.zeros_like(self.effect), where=self.variance > 1e-12)
        return z_of_t(t, self.freedom)


def _autocorrelation(partials: Array, count: int) -> Array:
    """That of the autoregression with these partial autocorrelations, at lags 0 to `count` − 1."""
    polynomial = np.ones(1)
    for partial in partials:
        polynomial = np.r_[polynomial, 0] - partial * np.r_[0, polynomial[::-1]]
    impulse = signal.lfilter([1], polynomial, signal.unit_impulse(count + 200))
    products = signal.fftconvolve(impulse, impulse[::-1])[len(impulse) - 1 :][:count]
    return products / products[0]


def _distortion(residual_maker: Array, order: int) -> Array:
    """The matrix from the noise's autocovariance to the expected lagged products of the residuals."""
    count = len(residual_maker)
    lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count))).ravel()
    products = (residual_maker[: count - lag].T @ residual_maker[lag:] for lag in range(order + 1))
    return np.array([np.bincount(lags, product.ravel()) for product in products])


def _noise_model(seen: Array, distortion: Array) -> Array:
    def misfit(partials: Array) -> Array:
        expected = distortion @ _autocorrelation(partials, distortion.shape[1])
        return expected[1:] / expected[0] - seen

    partials = optimize.least_squares(misfit, np.zeros(len(seen)), bounds=(-0.9, 0.9), xtol=1e-3).x
    return _autocorrelation(partials, distortion.shape[1])


def fit_glm(
    signals: Array, design: Array, contrasts: Array, repetition_s: float, smooth: Callable[[Array], Array]
) -> GlmFit:
    """Fit a general linear model by prewhitening, with a bias-corrected autoregressive model of the noise.

    Parameters
    ----------
    signals : ndarray, shape (volumes, voxels)
    design : ndarray, shape (volumes, regressors)
    contrasts : ndarray, shape (contrasts, n)
        Weights of the first n regressors.
    repetition_s : float
        With the degrees of freedom, it sets the order of the autoregression.
    smooth : callable
        Averages one value a voxel over neighbours. Voxels share a noise model with those whose smoothed
        autocorrelation is like theirs.

    Returns
    -------
    GlmFit
    """
    count, voxels = signals.shape
    of_interest = contrasts.shape[1]
    # An orthonormal basis of the other columns changes no contrast, and takes care of those that repeat each other.
    design = np.c_[design[:, :of_interest], linalg.orth(design[:, of_interest:], rcond=1e-10)]
    weights = np.pad(contrasts, [(0, 0), (0, design.shape[1] - of_interest)])
    freedom = count - design.shape[1]
    residual_maker = np.eye(count) - design @ np.linalg.pinv(design)
    order = int(np.clip(min(np.ceil(_MEMORY_S / repetition_s), freedom // 20), 1, _MAX_ORDER))
    residuals = residual_maker.astype(np.float32) @ signals
    products = np.array([np.einsum("tv,tv->v", residuals[: count - k], residuals[k:]) for k in range(order + 1)])
    lagged = products[1:] / np.maximum(products[0], 1e-12)
    distortion = _distortion(residual_maker, order)

    effect, variance = np.zeros((2, len(contrasts), voxels))
    by_autocorrelation = np.argsort(smooth(lagged[0]))
    for group in np.array_split(by_autocorrelation, np.clip(voxels // _SMALLEST_GROUP, 1, _GROUPS)):
        noise = _noise_model(lagged[:, group].mean(axis=1, dtype=float), distortion)
        root = linalg.cholesky(linalg.toeplitz(noise) + 1e-6 * np.eye(count), lower=True)
        white_design, white = (linalg.solve_triangular(root, a, lower=True) for a in (design, signals[:, group]))
        fitted = OLSModel(white_design).fit(white)
        for row, contrast in enumerate(weights):
            found = fitted.Tcontrast(contrast, store=("effect", "sd"))
            effect[row, group], variance[row, group] = found.effect, found.sd**2
    return GlmFit(effect, variance, freedom)
