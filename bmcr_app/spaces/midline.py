"""The plane between the hemispheres. Templates put their origin anywhere, so it is not always x = 0."""

from __future__ import annotations

import numpy as np
from scipy import fft

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.resample import resample, resample_labels

_MAX_VOXELS_ACROSS = 256
_SNAP = 0.35  # in half voxels: a symmetric template has its midline on a voxel's centre or face


def upright_grid(grid: Grid, spacing_mm: float) -> Grid:
    """An isotropic grid along R, A and S that covers another and shares its centre."""
    shape = np.ceil(np.ptp(grid.corners, axis=0) / spacing_mm - 1e-4).astype(int)
    affine = np.diag([spacing_mm, spacing_mm, spacing_mm, 1.0])
    affine[:3, 3] = grid.centre - spacing_mm * (shape - 1) / 2
    return Grid(tuple(shape.tolist()), affine)


def find_midline(image: Volume, mask: Volume | None = None) -> tuple[float, float]:
    """Find the midsagittal plane, as the x at which the image correlates best with its mirror image.

    Parameters
    ----------
    image
        A whole brain whose midsagittal plane is perpendicular to x.
    mask
        The brain, if the image includes the skull.

    Returns
    -------
    The x in mm, and Pearson's r with the mirror image.
    """
    spacing = max(float(image.grid.spacing.min()), float(image.grid.extent.max()) / _MAX_VOXELS_ACROSS)
    grid = upright_grid(image.grid, spacing)
    image = image.canonical()
    # Skipping rows along x leaves their symmetry as it is, and spares a gigabyte at 25 µm.
    steps = np.maximum(1, spacing // image.grid.spacing[1:]).astype(int)
    image = image.crop((slice(None), *(slice(step // 2, None, step) for step in steps)))
    data = (image if image.grid.matches(grid) else resample(image, grid)).data.astype(np.float32)
    data = np.clip(data - np.percentile(data, 5), 0, None)
    if mask is not None:
        data *= resample_labels(mask, grid).data
    # An image's convolution with itself along x, at 2c, is its product with its mirror image about c.
    length = 2 * grid.shape[0]
    products = fft.irfft((fft.rfft(data, length, axis=0) ** 2).sum(axis=(1, 2), dtype=np.complex128), length)
    peak = int(np.argmax(products[1:-1])) + 1
    before, at, after = products[peak - 1 : peak + 2]
    curvature = before - 2 * at + after
    offset = 0.5 * (before - after) / curvature if curvature < 0 else 0
    index = (peak + (offset if abs(offset) > _SNAP else 0)) / 2
    flat = data.sum(dtype=float) ** 2 / data.size
    variance = np.square(data).sum(dtype=float) - flat
    return round(float(grid.to_world([index, 0, 0])[0]), 4) + 0.0, float(
        (at - flat) / variance
    ) if variance > 0 else 0.0
