"""Slice-timing correction."""

from __future__ import annotations

import numpy as np
from scipy import fft

from bmcr_app.core.geometry import Array


def correct_slice_timing(data: Array, axis: int, delays: Array, kept: Array) -> None:
    """Shift every slice to one time by Fourier interpolation, in place.

    Parameters
    ----------
    data : ndarray, shape (i, j, k, volumes)
    axis : int
        The axis across the slices.
    delays : ndarray, shape (slices,)
        How late each slice was taken, in repetitions.
    kept : ndarray of bool, shape (volumes,)
        Other volumes stay as they are, and lend nothing to their neighbours.
    """
    good, censored = np.flatnonzero(kept), np.flatnonzero(~kept)
    linear_weights = np.array([np.interp(censored, good, good == t) for t in good], data.dtype)
    frequencies = fft.rfftfreq(2 * data.shape[3])
    for plane, delay in zip(np.moveaxis(data, axis, 0), delays, strict=True):
        filled = plane.copy()
        filled[..., censored] = plane[..., good] @ linear_weights
        mirrored = np.concatenate([filled, filled[..., ::-1]], axis=-1)  # so that the end does not wrap to the start
        shifted = fft.irfft(fft.rfft(mirrored) * np.exp(-2j * np.pi * frequencies * delay))
        plane[..., good] = shifted[..., good]
