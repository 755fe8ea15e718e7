"""Opposite contrast, as between T1w and T2w.

A squared correlation takes either sign, but only one in a window. Both brains are brighter than their background, so
a window that holds the outline and the white matter would pull one image's white matter onto the other's cortex.
Turning one brain's contrast over, inside its outline, removes the conflict.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from torch import Tensor

from bmcr_app.core.geometry import Array
from bmcr_app.registration.lattice import blur, centres, move, sample_mm
from bmcr_app.registration.metrics import CrossCorrelation
from bmcr_app.registration.preparation import PreparedImage
from bmcr_app.registration.pyramid import Image, fill_in


def _outline(side: PreparedImage) -> Tensor:
    """The brain at the image's own resolution, with a channel axis."""
    if side.region is not None:
        return side.region.channels
    rough = blur(side.tissue.channels, 0.7, side.image.shape)
    values = side.image.channels[:1]
    dim = float(np.percentile(values[rough >= 0.9 * rough.max()].cpu().numpy(), 10))
    bright = ((rough > 0.9) | ((rough > 0.05) & (values > dim / 2)))[0].cpu().numpy()
    return values.new_tensor(ndimage.binary_fill_holes(bright))[None]


def invert_contrast(side: PreparedImage) -> Image:
    """Invert the intensities inside the brain, and keep the background dark."""
    brain = _outline(side)
    # Voxels on the outline are part background, and would become a bright rim.
    inner = fill_in(side.image.channels[:1], (blur(brain, 0.8) > 0.85).float()[0])
    low, high = np.percentile(inner[brain >= 0.5 * brain.max()].cpu().numpy(), (5, 95))
    return side.image.with_intensity((brain * (float(low + high) - inner).clamp(min=0))[0], side.image.weight)


def agreement(source: PreparedImage, target: PreparedImage, matrix: Array) -> float:
    """The mean local correlation within both brains, from −1 for opposite contrast to 1 for the same."""
    spacing = source.length / 40
    level = source.image.at(spacing)
    other = target.image.at(spacing * np.linalg.det(matrix) ** (1 / len(level.shape)))
    points = move(matrix, centres(level.shape, level.extent, level.channels.device))
    both = blur(source.tissue.channels, shape=level.shape) * sample_mm(target.tissue.channels, other.extent, points)
    weight = (blur(both, 1.0)[0] > 0.85) * level.full_weight() * other.weight_at(points)
    metric = CrossCorrelation(level.channels[0], weight, [3] * len(level.shape))
    return metric.correlation(sample_mm(other.channels[:1], other.extent, points)[0])
