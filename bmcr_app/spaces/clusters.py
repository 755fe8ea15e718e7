"""The connected clusters of a mask or a thresholded map."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from skimage.measure import label

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume


@dataclass(frozen=True, eq=False)
class Clusters:
    """Every voxel's place (n, 3), by cluster from the largest. Each begins, at one of `starts`, with its peak."""

    points: Array
    starts: Array
    volumes_mm3: Array
    peaks: Array


def find_clusters(image: Volume, threshold: float = 0, least_mm3: float = 0) -> Clusters:
    """Label the connected components of a thresholded map, with 26-connectivity and each sign on its own.

    Parameters
    ----------
    image
        A mask or a statistical map.
    threshold
        Voxels above it, or below its negative, are kept.
    least_mm3
        Smaller clusters are dropped.

    Returns
    -------
    The clusters, largest first. Of several voxels with the peak value, the most central is the peak.
    """
    image = image.canonical()
    signs = (image.data > threshold).astype(np.int8) - (image.data < -threshold)
    numbers = label(signs, connectivity=3)
    volumes = np.bincount(numbers.ravel()) * image.grid.voxel_volume
    kept = (numbers > 0) & (volumes >= least_mm3 * (1 - 1e-6))[numbers]
    own = numbers[kept]
    values = image.data[kept]
    points = image.grid.to_world(np.argwhere(kept))
    centres = np.column_stack([np.bincount(own, axis)[own] for axis in points.T]) / np.bincount(own)[own, None]
    order = np.lexsort((np.linalg.norm(points - centres, axis=1), -np.abs(values.astype(float)), own, -volumes[own]))
    starts = np.flatnonzero(np.diff(own[order], prepend=0))
    return Clusters(points[order], starts, volumes[own[order][starts]], values[order][starts])
