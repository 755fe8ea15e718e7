"""Quality measures of a flatmap."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.cortex.lattice import lengths
from bmcr_app.cortex.profiles import main_areas

ISOTROPY_DEPTHS = (0.09, 0.49, 0.89)
"""Layers 5, 25 and 45 of 50, as in BMCR's validation."""


def isotropy(flatmap: Flatmap, depth: float, *, radius_mm: float = 0.5, apart_mm: float = 1.5) -> Array:
    """Measure local shape distortion, by how round small spheres of the template appear in one layer of the stack.

    Parameters
    ----------
    flatmap
        One hemisphere's mapping.
    depth
        The layer, from 0 at the white matter to below 1 at the pia.
    radius_mm, apart_mm
        The spheres' radius, and their spacing on the flat map.

    Returns
    -------
    For each sphere clear of the map's edge, the ratio of the short to the long principal axis of its image.

    References
    ----------
    Skibbe et al. (2023), PLoS Biology 21: e3002158.
    """
    pixel = flatmap.grid.spacing[0]
    layer = flatmap.positions[:, int(depth * flatmap.grid.shape[2])]
    reach = int(np.ceil(4 * radius_mm / pixel))
    window = np.moveaxis(np.mgrid[-reach : reach + 1, -reach : reach + 1], 0, -1)
    ratios = []
    for seed in np.flatnonzero((flatmap.pixels % max(1, round(apart_mm / pixel)) == 0).all(axis=1)):
        columns = flatmap.column_at(flatmap.pixels[seed] + window)
        spots, _ = ndimage.label((columns >= 0) & (lengths(layer[columns] - layer[seed]) <= radius_mm))
        spot = spots == spots[reach, reach]
        if spot.sum() >= 5 and (columns[ndimage.binary_dilation(spot)] >= 0).all():
            short, long = np.linalg.eigvalsh(np.cov(window[spot].T))
            ratios.append(np.sqrt(max(short, 0) / long))
    return np.array(ratios)


def column_purity(atlas_stack: Volume, flatmap: Flatmap, *, filling: float = 0.8) -> float:
    """The share of all columns in which one area fills that much of the depth."""
    return float((main_areas(atlas_stack.data[flatmap.inside])[1] >= filling - 1e-6).mean())
