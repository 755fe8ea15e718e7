"""Where a template's brain is, coarsely, whatever files the template has."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.spaces.templates import Template, main_atlas

_VOXELS_ACROSS = 128


def thinned(volume: Volume) -> Volume:
    """Every nth voxel, so that about 128 to 256 are left along the longest axis."""
    step = max(1, max(volume.grid.shape) // _VOXELS_ACROSS)
    return volume.crop((slice(step // 2, None, step),) * 3)


def enclosed(tissue: Array) -> Array:
    """Voxels with tissue on both sides along two axes: the tissue, and the white matter and ventricles within it."""
    axes = np.zeros(tissue.shape, np.uint8)
    for axis in range(3):
        behind = np.flip(np.logical_or.accumulate(np.flip(tissue, axis), axis), axis)
        axes += np.logical_or.accumulate(tissue, axis) & behind
    return axes >= 2


def _labelled(template: Template, atlas: str) -> Volume:
    labels = thinned(nifti.read_volume(template.atlases[atlas][0]))
    return labels.with_data(labels.data != 0)


def _bright(template: Template) -> Volume:
    image = thinned(nifti.read_volume(template.reference))
    return image.with_data(image.data > tissue_threshold(image.data))


def brain_outline(template: Template) -> Volume:
    """The brain mask; or else what the tissue of the image and the regions of the main atlas enclose."""
    if mask := template.mask():
        return thinned(mask)
    parts = [_bright(template)] if template.images else []
    if atlas := main_atlas(template):
        parts.append(_labelled(template, atlas))
    grid: Grid = parts[0].grid
    return parts[0].with_data(enclosed(np.logical_or.reduce([resample_labels(part, grid).data for part in parts])))
