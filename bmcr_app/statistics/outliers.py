"""Outliers among brains, by robust z-scores."""

from __future__ import annotations

import numpy as np
from scipy.stats import median_abs_deviation

from bmcr_app.core.geometry import Array

FEWEST = 5


def robust_scores(values: Array, least_spread: float) -> Array:
    """Robust z-scores: distances from the median, in standard deviations as the median absolute deviation gives them.

    Parameters
    ----------
    values : (n,) array
        With NaN for what is not known.
    least_spread : float
        The deviation is raised to this, so that a tiny difference among nearly equal values is no outlier.

    Returns
    -------
    (n,) array
        All NaN if fewer than five values are known.
    """
    known = values[~np.isnan(values)]
    if len(known) < FEWEST:
        return np.full(len(values), np.nan)
    return (values - np.median(known)) / max(float(median_abs_deviation(known, scale="normal")), least_spread)
