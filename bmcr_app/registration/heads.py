"""Restrict the comparison to the brain when one image, or both, includes the skull and scalp."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.registration.lattice import blur, centres, move, sample_mm
from bmcr_app.registration.preparation import PreparedImage
from bmcr_app.registration.pyramid import Image


def skull_stripped(side: PreparedImage) -> Image:
    """The image multiplied by its brain mask, so that its outline matches that of an extracted brain."""
    if side.region is None:
        return side.image
    return side.image.with_intensity(side.image.channels[0] * side.region.channels[0], side.image.weight)


def _is_surrounded(fixed: PreparedImage, image: Image, matrix: Array) -> bool:
    """Whether `image` shows tissue a little way outside the fixed brain."""
    brain = fixed.tissue
    near = blur(brain.channels, 0.03 * fixed.length / brain.spacing)[0]
    points = move(matrix, centres(brain.shape, brain.extent, near.device))
    values = sample_mm(image.channels[:1], image.extent, points)[0]
    known = image.weight_at(points) > 0.5
    shell = values[known & (near > 0.005) & (near < 0.07)]
    core = values[known & (near > 0.7)]
    return bool(len(shell) and len(core) and (shell > 0.3 * core.median()).float().mean() > 0.35)


def for_moving_head(fixed: PreparedImage, moving: PreparedImage, matrix: Array, *, opposite: bool) -> Image | None:
    """The fixed image to use if the moving one has a head, or None. `matrix` takes fixed points to moving ones."""
    if fixed.region is None or not _is_surrounded(fixed, moving.image, matrix):
        return None
    brain = fixed.region.channels
    sigma = np.maximum(0.01 * fixed.length / fixed.image.spacing, 0.7)
    if not opposite and _is_surrounded(fixed, fixed.image, np.eye(len(matrix))):
        weight = (4 * blur(brain, sigma)[0]).clamp(max=1)  # both show the skull's inner face, a good edge
    else:
        weight = brain[0] * (2 * blur(brain, sigma)[0] - 1).clamp(min=0)
    return Image(fixed.image.channels, weight, fixed.image.extent)
