"""The signals of a mask's voxels, as arrays of shape (volumes, voxels): their smoothing and scaling."""

from __future__ import annotations

import nibabel as nib
import numpy as np
from nilearn.image import smooth_img

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume, bounding_box

_BATCH = 64


def smooth_within(signals: Array, mask: Volume, fwhm_mm: float) -> Array:
    """The signals of a mask's voxels, each a Gaussian average over the mask alone."""
    if not fwhm_mm:
        return signals
    mask = mask.crop(bounding_box(mask.data, 1))

    def smoothed(rows: Array) -> Array:
        data = np.zeros((*mask.data.shape, len(rows)), np.float32)
        data[mask.data] = rows.T
        return np.asarray(smooth_img(nib.Nifti1Image(data, mask.affine), fwhm_mm).dataobj)[mask.data].T

    shares = smoothed(np.ones((1, signals.shape[1])))
    return np.concatenate([smoothed(signals[t : t + _BATCH]) / shares for t in range(0, len(signals), _BATCH)])


def percent_change(signals: Array, kept: Array) -> Array:
    """Percent signal change, from each voxel's mean over the kept volumes."""
    means = signals[kept].mean(axis=0, dtype=float).astype(np.float32)
    return 100 * (signals / means - 1)
