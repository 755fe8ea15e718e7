"""Whether colours are channels of their own, or only a way of showing one."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array

COLOURS = ("red", "green", "blue")

_JPEG = (".jpg", ".jpeg")
_SAMPLE_PIXELS = 2**18
_STRAY_SHARE = 2e-4
_ROUNDING = 2
_EXACT, _LOSSY = 0.03, 0.25  # of the brightest value: how far a pixel may lie from the common hue
_TABLE_ENTRIES = 256
_SMOOTH_SWEEPS = 12  # how often a lookup table's components may run through their range, in all


def holds_one_channel(pixels: Array, path: Path) -> bool:
    """Whether an RGB image (colour, row, column) is grey, or one channel in false colour: it has a single hue."""
    step = max(1, round((pixels[0].size / _SAMPLE_PIXELS) ** 0.5))
    sample = np.nan_to_num(pixels[:3, ::step, ::step].reshape(3, -1).astype(np.float64), posinf=0, neginf=0)
    hue = np.linalg.eigh(sample @ sample.T)[1][:, -1]
    off_hue = np.abs(sample - np.outer(hue, hue @ sample)).max(axis=0)
    share = _LOSSY if path.suffix.lower() in _JPEG else _EXACT
    allowed = share * sample.max() + (_ROUNDING if pixels.dtype.kind in "ui" else 0)
    return bool((off_hue > allowed).mean() <= _STRAY_SHARE)


def is_one_channel_in_disguise(pixels: Array, path: Path) -> bool:
    """Whether an RGB image cannot be three channels in order: it is grey, or has one hue and nothing in the first.

    One hue alone proves little, since true channels show the same tissue wherever there is no tracer.
    """
    means = pixels[:3].mean(axis=(1, 2))
    slack = _EXACT * means.max() if path.suffix.lower() in _JPEG else 0
    is_grey = np.ptp(means) <= slack
    return bool(means.max() > 0 and (is_grey or means[0] <= 3 * slack) and holds_one_channel(pixels, path))


def is_lookup_table(palette: Array) -> bool:
    """Whether a palette (entry, colour) shows rising intensities, and does not just list a photograph's colours."""
    colours = palette.astype(float)
    is_smooth = np.abs(np.diff(colours, axis=0)).sum() <= _SMOOTH_SWEEPS * colours.max()
    return bool(len(palette) >= _TABLE_ENTRIES and is_smooth and colours[0].sum() <= colours[-1].sum())
