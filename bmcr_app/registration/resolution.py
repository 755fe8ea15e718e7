"""Resolution matching: blur the sharper of two images until its edges are as wide as the other's.

Voxel sizes do not tell how wide edges are: a scan is blurred by more than its voxels, and an average by its members'
differences. Left unlike, a warp imitates the blur. It squeezes the tissue at every edge and stretches it in between,
which raises the correlation and moves the anatomy away from its place.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from bmcr_app.core.geometry import Array
from bmcr_app.registration.lattice import blur, centres, move, sample_mm
from bmcr_app.registration.pyramid import Image

_NARROW_SIGMA, _WIDE_SIGMA = 0.7, 1.6
"""In voxels. The narrow one is there to quieten noise."""
_EDGE_POWER = 3
"""Above 2, a few strong edges outweigh much faint texture and noise."""
_FEWEST_PLANES = 12
_MOST_VARIANCE = 9.0
_VARIANCE_A_PASS = 0.4
_FWHM_PER_SIGMA = 2.355
_ALIKE_VOXELS = 1.6
"""FWHM. Real brains of one resolution differ by up to 1.4, and their labels fit no better once blurred."""
_SPACING_PER_WIDTH = 0.7


def edge_variance(values: Tensor, weight: Tensor) -> Array:
    """The squared width of an image's edges along each axis, in voxels, from how much a further blur flattens them.

    Across a step that is blurred to a width s, the slopes to the power p add up to a multiple of s^(1 − p).
    """
    copies = [blur(values[None], sigma)[0] for sigma in (_NARROW_SIGMA, _WIDE_SIGMA)]
    variances = np.zeros(values.ndim)
    for axis, size in enumerate(values.shape):
        if size < _FEWEST_PLANES:
            continue
        counted = weight.narrow(axis, 0, size - 1) * weight.narrow(axis, 1, size - 1)
        narrow, wide = (float(one.diff(dim=axis).abs_().pow_(_EDGE_POWER).mul_(counted).sum()) for one in copies)
        if wide > 0:
            widening = (narrow / wide) ** (2 / (_EDGE_POWER - 1))
            variances[axis] = (_WIDE_SIGMA**2 - _NARROW_SIGMA**2) / max(widening - 1, 1e-3) - _NARROW_SIGMA**2
    return variances


def diffuse(values: Tensor, variances: Array) -> Tensor:
    """Blur by a variance along each of the last axes, in voxels². A narrow sampled Gaussian would blur less."""
    for axis, variance in enumerate(variances, start=-len(variances)):
        passes = math.ceil(variance / _VARIANCE_A_PASS)
        for _ in range(passes):
            slopes = torch.diff(values, dim=axis, prepend=values.narrow(axis, 0, 1), append=values.narrow(axis, -1, 1))
            values = values.add(slopes.diff(dim=axis), alpha=variance / passes / 2)
    return values


def _blurred(image: Image, variances_mm2: Array, spacing_mm: float) -> Image:
    """On voxels no finer than `spacing_mm`, because finer ones would let the warp bend where nothing can be seen."""
    blurred = image.with_intensity(diffuse(image.channels[0], variances_mm2 / image.spacing**2), image.weight)
    return blurred.at(max(spacing_mm, float(image.spacing.min())))


def match_resolution(source: Image, target: Image, matrix: Array, voxel_mm: float) -> tuple[Image, Image] | None:
    """Blur whichever volume is sharper, along each axis, until both have the same effective resolution.

    Parameters
    ----------
    source, target
        The prepared volumes.
    matrix
        The homogeneous affine transform from the source to the target.
    voxel_mm
        The finest voxel size of either image before downsampling, at the source's scale.

    Returns
    -------
    The source and the target, or None if their resolutions differ by less than 1.6 voxels (FWHM).
    """
    points = move(matrix, centres(source.shape, source.extent, source.channels.device))
    weight = source.full_weight() * target.weight_at(points)
    other = sample_mm(target.channels[:1], target.extent, points)[0]
    excess = edge_variance(other, weight) - edge_variance(source.channels[0], weight)
    excess_mm2 = excess.clip(-_MOST_VARIANCE, _MOST_VARIANCE) * source.spacing**2
    widths_mm = _FWHM_PER_SIGMA * np.sqrt(np.abs(excess_mm2))
    if np.sqrt(np.mean(widths_mm**2)) < _ALIKE_VOXELS * voxel_mm:
        return None
    to_target = matrix[:-1, :-1]
    spacing_mm = _SPACING_PER_WIDTH * float(widths_mm.min())
    return (
        _blurred(source, excess_mm2.clip(0), spacing_mm),
        _blurred(target, to_target**2 @ (-excess_mm2).clip(0), spacing_mm * np.cbrt(np.linalg.det(to_target))),
    )
