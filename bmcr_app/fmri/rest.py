"""Resting-state connectivity: confound regression, and correlations tested with effective degrees of freedom."""

from __future__ import annotations

import numpy as np
from nilearn import signal
from scipy import fft, linalg, sparse, special

from bmcr_app.core.geometry import Array

_BAND = 8
"""Neighbouring frequencies over which a spectrum is taken as flat."""


def regress_out(signals: Array, nuisance: Array) -> Array:
    """What the regressors leave of signals of shape (volumes, n). They hold a constant."""
    centred = signals - signals.mean(axis=0, dtype=np.float64)
    return signal.clean(centred, confounds=nuisance, detrend=False, standardize=None, filter=False).astype(np.float32)


def region_means(signals: Array, numbers: Array, count: int) -> Array:
    """The mean signal of the voxels numbered 1 to `count`; NaN where there are none."""
    members = sparse.csr_array((np.ones(len(numbers)), (numbers, np.arange(len(numbers)))), (count + 1, len(numbers)))
    sizes = members.sum(axis=1)
    return ((members @ signals.T).T / np.where(sizes > 0, sizes, np.nan))[:, 1:]


def z_of_t(t: Array, freedom: Array | float) -> Array:
    """The normal deviate with the same tail."""
    return -np.sign(t) * special.ndtri(np.maximum(special.stdtr(freedom, -np.abs(t)), 1e-300))


class Correlator:
    """Correlates signals that were cleaned of one set of regressors.

    Slow signals agree by chance more often than their number of volumes suggests. Bartlett's variance allows for that,
    and is taken here from the two spectra, in a basis of what the cleaning left that is ordered by frequency.
    """

    def __init__(self, nuisance: Array) -> None:
        left = linalg.null_space(nuisance.T, rcond=1e-10)
        spectra = fft.dct(left, axis=0, norm="ortho")
        self._basis = left @ linalg.eigh((spectra.T * np.arange(len(left))) @ spectra)[1]
        self.freedom = left.shape[1]
        bands = np.arange(self.freedom) * max(self.freedom // _BAND, 1) // self.freedom
        self._bands = (bands == np.unique(bands)[:, None]) / np.sqrt(np.bincount(bands))[:, None]

    def _coefficients(self, signals: Array) -> Array:
        found = self._basis.T @ signals
        norms = np.linalg.norm(found, axis=0)
        return found / np.where(norms > 1e-6, norms, np.nan)

    def correlate(self, seeds: Array, targets: Array) -> tuple[Array, Array]:
        """Correlate every seed with every target, and test it with Bartlett's effective degrees of freedom.

        Parameters
        ----------
        seeds, targets : ndarray, shape (volumes, n)
            Cleaned signals.

        Returns
        -------
        r, z : ndarray, shape (seeds, targets)
            Pearson's r and its z score. Both are NaN for a signal that does not vary.
        """
        one, other = self._coefficients(seeds), self._coefficients(targets)
        r = np.clip(one.T @ other, -1, 1)
        variance = (self._bands @ one**2).T @ (self._bands @ other**2)
        freedom = np.clip(1 / variance - 1, 1, self.freedom - 1)
        t = r * np.sqrt(freedom / np.maximum(1 - r**2, 1e-12))
        return r, z_of_t(t, freedom)
