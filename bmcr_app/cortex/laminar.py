"""The laminar index of an area's label, and the part of the label that belongs to fibres of passage."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.ratios import ratio

_BAND = 0.1
"""Of the depth: the layers just above the passing label, which show how much would be there without it."""


def _mean(profiles: Array, layers: Array) -> Array:
    known = np.isfinite(profiles) * layers
    return ratio((np.nan_to_num(profiles) * known).sum(axis=-1), known.sum(axis=-1))


def passing_label(profiles: Array, depths: Array, passing_depth: float) -> Array:
    """Estimate the fibres of passage in laminar profiles: label that rises from the white matter and soon ends.

    In the lower half of the deepest `passing_depth` of the cortex, that is all label above the level of the
    layers higher up. In the upper half it can only fall, so a band that lies clear of the white matter is kept.

    Parameters
    ----------
    profiles
        Densities (..., layers), from the pia down. NaN was not imaged.
    depths
        Of the layers, from 0 at the pia to 1.
    passing_depth
        The deepest fraction of the cortex, in which label may count as passing.

    Returns
    -------
    Densities of the same shape, from 0 to the profile's own.

    Examples
    --------
    >>> passing_label(np.array([1.0] * 8 + [3, 9]), np.arange(0.05, 1, 0.1), 0.3)[-3:].tolist()
    [0.0, 2.0, 8.0]
    """
    above = depths <= 1 - passing_depth
    level = np.fmax(_mean(profiles, above), _mean(profiles, above & (depths >= depths[above].max(initial=0) - _BAND)))
    rising = profiles.copy()
    start = min(np.count_nonzero(depths < 1 - passing_depth / 2), len(depths) - 1)
    rising[..., start::-1] = np.fmin.accumulate(profiles[..., start::-1], axis=-1)
    return np.nan_to_num((np.minimum(rising, profiles) - np.asarray(level)[..., None]).clip(0)) * ~above


def half_densities(profiles: Array, depths: Array) -> tuple[Array, Array]:
    """The mean density of the superficial half of the depth, and of the deep half. A middle layer is in neither."""
    return _mean(profiles, depths < 0.499), _mean(profiles, depths > 0.501)


def laminar_index(profiles: Array, depths: Array) -> Array:
    """The laminar index (S − D) / (S + D), from the mean densities in the superficial and deep halves of the cortex.

    Parameters
    ----------
    profiles
        Densities (..., layers), from the pia down. NaN was not imaged.
    depths
        The layers' depths, from 0 at the pia to 1.

    Returns
    -------
    From −1 for label in the deep half only to 1 for the superficial half only; NaN without label.
    """
    superficial, deep = half_densities(profiles, depths)
    return ratio(superficial - deep, superficial + deep)
