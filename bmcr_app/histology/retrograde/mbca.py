"""Checks that the Connectivity Atlas's coordinates mean what they are taken to mean, before maps are made of them."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.histology.retrograde.areas import NearestVoxel, sides_of

_NEAR_MM = 1.0
_ENOUGH_CELLS = 20


def share_near(points: Array, tissue: Volume, midline: float) -> float:
    """The share of points that lie in a mask, or within a millimetre of it."""
    sample = points[:: max(1, len(points) // 2000)]
    return float((NearestVoxel(tissue, midline).find(sample, sides_of(sample, midline))[1] <= _NEAR_MM).mean())


def looks_reversed(cells: Array, centre: Array) -> bool:
    """Whether the cells would surround their injection if A-P had the other sign, and do not as they are.

    Labelled cells are densest around the injection. Near the interaural line the two signs cannot be told apart.
    """
    if len(cells) < _ENOUGH_CELLS:
        return False
    own, turned = (np.percentile(np.linalg.norm(cells * [1, sign, 1] - centre, axis=1), 25) for sign in (1, -1))
    return bool(own > 8 and turned < own / 3)
