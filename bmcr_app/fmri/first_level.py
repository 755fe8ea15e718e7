"""The first-level analysis of a task run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.fmri.design import Contrast
from bmcr_app.fmri.glm import GlmFit, fit_glm
from bmcr_app.fmri.signals import percent_change, smooth_within

_NOISE_SMOOTHING = 3
"""Autocorrelation is smoothed this many times as widely as the data, or as a voxel if they are not."""


@dataclass(frozen=True, eq=False)
class FirstLevel:
    """`signals` are those that were fitted, in percent. The first `trial_types` columns of `design` are the task's."""

    mask: Volume
    signals: Array
    kept: Array
    design: Array
    trial_types: int
    fit: GlmFit

    def adjusted_response(self, voxels: Array) -> tuple[Array, Array]:
        """The mean signal of voxels, given by indices of shape (n, 3), less the nuisance; and the fitted response."""
        positions = np.cumsum(self.mask.data).reshape(self.mask.data.shape) - 1
        mean = self.signals[:, positions[tuple(voxels.T)]].mean(axis=1)
        betas = np.linalg.lstsq(self.design, mean, rcond=1e-10)[0]
        fitted = self.design[:, : self.trial_types] @ betas[: self.trial_types]
        adjusted = mean - self.design @ betas + fitted
        return np.where(self.kept, adjusted, np.nan), fitted


def fit_first_level(
    signals: Array,
    mask: Volume,
    kept: Array,
    regressors: Mapping[str, Array],
    nuisance: Array,
    contrasts: Sequence[Contrast],
    *,
    repetition_s: float,
    smoothing_mm: float,
) -> FirstLevel:
    """Smooth a run, scale it to percent signal change, and fit a general linear model with prewhitening.

    Parameters
    ----------
    signals : ndarray, shape (volumes, voxels)
        The realigned signals of the voxels of `mask`.
    mask : Volume of bool
    kept : ndarray of bool, shape (volumes,)
        The volumes that are not censored.
    regressors : mapping of str to ndarray, shape (volumes,)
        The expected response to each trial type.
    nuisance : ndarray, shape (volumes, n)
        Regressors of no interest, with a constant and a spike for each censored volume.
    contrasts : sequence of Contrast
    repetition_s : float
    smoothing_mm : float
        Full width at half maximum.

    Returns
    -------
    FirstLevel
        Its `fit` has an effect in percent, a variance and a z score for each contrast and voxel.
    """
    design = np.column_stack([*regressors.values(), nuisance])
    signals = percent_change(smooth_within(signals, mask, smoothing_mm), kept)
    weights = np.array([[contrast.weights.get(name, 0.0) for name in regressors] for contrast in contrasts])
    noise_fwhm_mm = _NOISE_SMOOTHING * max(smoothing_mm, float(mask.grid.spacing.min()))

    def smooth_noise(values: Array) -> Array:
        return smooth_within(values[None], mask, noise_fwhm_mm)[0]

    fit = fit_glm(signals, design, weights, repetition_s, smooth_noise)
    return FirstLevel(mask, signals, kept, design, len(regressors), fit)
