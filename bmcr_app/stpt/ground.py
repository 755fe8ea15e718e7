"""Separate tissue from the embedding agar (the *ground*) in a section at 50 µm, whatever the detector's offset."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import cv2
import numpy as np
from skimage.filters import threshold_otsu

from bmcr_app.core.channels import BACKGROUND
from bmcr_app.core.geometry import Array

_ROUNDING = 4e-6  # of means that were summed in single precision
_FEW_BINS = 4
_GAP_IN_SPREADS = 5  # the two halves of one normal distribution lie 3 apart
_GAP_IN_STEPS = 4.5  # between neighbouring bins; the two halves of mere noise lie about 2 apart
_LABEL_CONTRAST = 10
_LABEL_SHARE = 0.35


@dataclass(frozen=True, eq=False)
class BinnedSection:
    """Each channel's mean in bins of about 50 µm, by role. `usable` bins were imaged, and are not masked out."""

    channels: Mapping[str, Array]
    usable: Array


@dataclass(frozen=True, eq=False)
class Ground:
    """The embedding medium of a section: each channel's `dark` level there and its `spread`, and what is `tissue`."""

    dark: dict[str, float]
    spread: dict[str, float]
    tissue: Array


def opened(mask: Array, side: int) -> Array:
    """The parts of a mask in which a square of that odd side fits."""
    square = np.ones((side, side), np.uint8)
    return cv2.morphologyEx(
        mask.view(np.uint8), cv2.MORPH_OPEN, square, borderType=cv2.BORDER_CONSTANT, borderValue=0
    ).view(bool)


def dilated(mask: Array, side: int = 3) -> Array:
    return cv2.dilate(mask.view(np.uint8), np.ones((side, side), np.uint8)).view(bool)


def median(values: Array) -> float:
    """As `np.median` of a flat array without NaN. That partitions at several places, which is five times as slow."""
    if not values.size:
        return np.nan
    half = values.size // 2
    parted = np.partition(values, half)
    return float(parted[half] if values.size % 2 else np.mean([parted[:half].max(), parted[half]]))


def robust_spread(values: Array) -> float:
    """The standard deviation, from the median absolute deviation."""
    return 1.4826 * median(np.abs(values - median(values)))


def constant_bins(means: Array, usable: Array) -> Array:
    """Patches that hold the section's lowest value and nothing else: filled in, dead, or a black ground."""
    if not usable.any():
        return usable
    lowest = float(means[usable].min())
    patches = opened((means <= lowest + _ROUNDING * abs(lowest)) & usable, 3)
    # Where pixels are as large as bins, a few in the agar have the same count by chance.
    return patches if not lowest or opened(patches, 5).any() else np.zeros_like(patches)


def _typical_step(means: Array, live: Array) -> float:
    """The median difference between neighbouring bins, which the one edge between tissue and agar hardly moves."""
    down, across = np.diff(means, axis=0)[live[1:] & live[:-1]], np.diff(means, axis=1)[live[:, 1:] & live[:, :-1]]
    steps = np.abs(np.concatenate([down, across]))
    return median(steps) if steps.size else 0.0


def find_ground(section: BinnedSection, live: Array) -> Ground | None:
    """Separate tissue from agar by Otsu's threshold on the background channel.

    The threshold is applied to the square root of the brightness, so that white matter does not form its own class.

    Parameters
    ----------
    section : BinnedSection
        The channels at 50 µm.
    live : ndarray of bool, shape (rows, columns)
        The bins that were imaged and have signal.

    Returns
    -------
    Ground or None
        The tissue mask and each channel's level in the agar. None unless the bins form two well-separated classes.
    """
    background = section.channels[BACKGROUND]
    values = background[live]
    if values.size < 2 * _FEW_BINS:
        return None
    lowest, highest = np.percentile(values, [0.5, 99])
    if highest <= lowest + _ROUNDING * abs(lowest):
        return None
    roots = np.sqrt(np.clip(values, lowest, highest) - lowest)
    bright = roots > threshold_otsu(roots)
    if min(bright.sum(), (~bright).sum()) < _FEW_BINS:
        return None
    dark, spread, rise = {}, {}, {}
    for role, means in section.channels.items():
        values = means[live]
        around = values[~bright]
        dark[role], spread[role] = median(around), robust_spread(around)
        rise[role] = median(values[bright]) - dark[role]
    if rise[BACKGROUND] <= _GAP_IN_SPREADS * spread[BACKGROUND]:
        return None
    if rise[BACKGROUND] <= _GAP_IN_STEPS * _typical_step(background, live):
        return None  # a small picture of even tissue, whose few darkest bins are alike by chance
    # In a picture without agar, an injection that bleeds into the background channel is a bright class too.
    contrast = {role: rise[role] / spread[role] for role in rise if spread[role]}
    label = max(contrast.values(), default=0) > _LABEL_CONTRAST * contrast.get(BACKGROUND, np.inf)
    if label and bright.mean() < _LABEL_SHARE:
        return None
    tissue = np.zeros_like(live)
    tissue[live] = bright
    return Ground(dark, spread, tissue)
