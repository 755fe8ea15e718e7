"""The voxels of a run that are analysed, and those that give its white-matter signal."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array
from bmcr_app.core.pieces import largest_piece
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume

_FEWEST_WHITE_VOXELS = 20
_DROPOUT = 0.2
"""A voxel has lost its signal under this share of the brain's median."""


def analysis_mask(mean: Volume, imaged: Array, brain: Volume | None = None) -> Volume:
    """The brain, less what left the field of view and where the signal has dropped out.

    Parameters
    ----------
    mean : Volume
        The run's mean volume.
    imaged : ndarray of bool
        The voxels that stayed in view.
    brain : Volume, optional
        The share of each voxel that is brain. Without it, the largest bright body stands in.

    Returns
    -------
    Volume of bool
        It may be empty.
    """
    if brain is None:
        bright, _ = largest_piece(mean.data > tissue_threshold(mean.data))
        inside = ndimage.binary_fill_holes(bright) & imaged
    else:
        inside = (brain.data > 0.5) & imaged
    if inside.any():
        level = max(float(np.median(mean.data[inside])), 0)
        inside &= mean.data > _DROPOUT * level
    return mean.with_data(inside)


def deep_white_matter(share: Volume, brain: Array) -> Array | None:
    """Voxels that are white matter throughout, as are their neighbours if that leaves enough. None if too few."""
    pure = brain & (share.data > 0.9)
    eroded = ndimage.binary_erosion(pure, border_value=1)
    return next((voxels for voxels in (eroded, pure) if voxels.sum() >= _FEWEST_WHITE_VOXELS), None)


def unmask(mask: Volume, values: Array) -> Volume:
    """One value for each voxel of the mask, back in its place. NaN becomes 0."""
    data = np.zeros(mask.data.shape, np.float32)
    data[mask.data] = np.nan_to_num(values)
    return mask.with_data(data)
