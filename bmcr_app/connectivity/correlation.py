"""Pearson's and Spearman's correlation of values of which some, the NaN, were not measured."""

from __future__ import annotations

import numpy as np
from scipy.stats import rankdata

from bmcr_app.core.geometry import Array

_LEAST_RELATIVE_SPREAD = 1e-10


def pearson(first: Array, second: Array) -> Array:
    """Along the last axis, over the places where both are known; NaN where either does not vary."""
    centred, spreads = [], []
    whole = np.isfinite(first).all() and np.isfinite(second).all()
    known = None if whole else np.isfinite(first) & np.isfinite(second)
    for side in (first, second):
        values = side if known is None else np.where(known, side, 0)
        count = np.maximum(values.shape[-1] if known is None else known.sum(axis=-1, keepdims=True), 1)
        mean = values.sum(axis=-1, keepdims=True) / count
        centred.append(values - mean if known is None else (values - mean) * known)
        spread = np.sqrt(np.vecdot(centred[-1], centred[-1]))
        spreads.append(np.where(spread > _LEAST_RELATIVE_SPREAD * np.abs(mean[..., 0]), spread, np.nan))
    return (np.vecdot(centred[0], centred[1]) / (spreads[0] * spreads[1])).clip(-1, 1)


def ranked(values: Array) -> Array:
    """Ranks among all known values, with ties averaged."""
    known, ranks = np.isfinite(values), np.full(values.shape, np.nan)
    ranks[known] = rankdata(values[known])
    return ranks


def spearman(first: Array, second: Array) -> float:
    known = np.isfinite(first) & np.isfinite(second)
    return float(pearson(ranked(first[known]), ranked(second[known])))
