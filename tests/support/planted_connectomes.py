"""Injections into a made-up sheet of areas, whose connections are known."""

import numpy as np
from scipy.spatial.distance import cdist

SHEET_MM, PIXEL_MM = 10, 0.1


def planted_study(rng, injections=50, areas=25, targets=100, scatter=0.2, radius_mm=0.7):
    """The true weights, each site's shares of the areas, and the strengths that are measured.

    Areas are Voronoi cells about 2 mm wide, and sites are discs anywhere in the sheet, so that most span a border.
    Weights are log-normal, and two in five are absent.
    """
    pixels = np.indices((round(SHEET_MM / PIXEL_MM),) * 2).reshape(2, -1).T * PIXEL_MM
    area = cdist(pixels, rng.uniform(0, SHEET_MM, (areas, 2))).argmin(axis=1)
    sites = cdist(rng.uniform(0, SHEET_MM, (injections, 2)), pixels) < radius_mm * rng.uniform(
        0.7, 1.3, (injections, 1)
    )
    shares = np.array([np.bincount(area[site], minlength=areas) / site.sum() for site in sites])
    weights = rng.lognormal(0, 1, (areas, targets)) * (rng.random((areas, targets)) > 0.4)
    return weights, shares, shares @ weights * rng.lognormal(0, scatter, (injections, targets))


def recovery(fitted, truth):
    """Pearson's r over the entries that have an estimate."""
    known = np.isfinite(fitted)
    return np.corrcoef(fitted[known], truth[known])[0, 1]
