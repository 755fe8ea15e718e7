"""Brain extraction that needs no template."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from bmcr_app.anatomy.scans import enlarge, length_of, require_volume
from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.pieces import largest_piece
from bmcr_app.core.volume import Volume
from bmcr_app.registration.preparation import covering, estimate_tissue, shrink


def _depth(mask: Array, spacing: Array) -> Array:
    return ndimage.distance_transform_edt(np.pad(mask, 1), spacing)[1:-1, 1:-1, 1:-1]


def _grow(mask: Array, radius_mm: float, spacing: Array) -> Array:
    return ndimage.distance_transform_edt(~mask, spacing) <= radius_mm


def _close(mask: Array, radius_mm: float, spacing: Array) -> Array:
    pad = int(np.ceil(radius_mm / spacing.min())) + 1
    grown = ndimage.binary_fill_holes(_grow(np.pad(mask, pad), radius_mm, spacing))
    return (_depth(grown, spacing) > radius_mm)[pad:-pad, pad:-pad, pad:-pad] | mask


def _cores(values: Array, spacing: Array, length_mm: float) -> Iterator[tuple[Array, float]]:
    """What is left of the bright tissue after each of several thresholds and erosions, and its radius."""
    for threshold in (0.55, 0.65, 0.75, 0.85):
        depth = _depth(values > threshold, spacing)
        for radius in np.minimum(np.array([0.03, 0.05]) * length_mm, 0.5 * depth.max()):
            if radius > 0:
                yield ndimage.binary_fill_holes(largest_piece(depth > radius)[0]), float(radius)


def _roundness(mask: Array, spacing: Array) -> float:
    """Volume over surface area, which falls when a mask leaks into the scalp or breaks into pieces."""
    area = sum(np.count_nonzero(np.diff(np.pad(mask, 1), axis=axis)) / step for axis, step in enumerate(spacing))
    return float(mask.sum() / area)


def mask_brain(volume: Volume) -> Volume:
    """Extract the brain by thresholding and morphology, with no template.

    The brain is the largest thick and bright body, which the dark skull parts from the head. The mask is rougher than a
    template's, pulled back through a registration, and may lose the olfactory bulbs.

    Parameters
    ----------
    volume
        A bias-corrected image, with or without the head.

    Returns
    -------
    A boolean mask on the same grid.
    """
    require_volume(volume)
    seen = estimate_tissue(volume, "MRI")
    length = length_of(seen.tissue)
    grid = covering(volume.grid, length / 96)
    values = (shrink(volume, grid) - seen.background) / seen.brightness
    spacing = grid.spacing
    depth = _depth(ndimage.binary_fill_holes(enlarge(seen.tissue.data, grid.shape) > 0.5), spacing)
    typical = float(np.median(values[depth >= 0.5 * depth.max()]))
    cores = list(_cores(values / typical, spacing, length))
    if not cores:
        raise DataError("No brain was found in the MRI. Give a brain mask with it.")
    core, radius = max(cores, key=lambda candidate: _roundness(candidate[0], spacing))
    tissue = values > 0.5 * typical
    brain = _close(largest_piece(_grow(core, 1.4 * radius, spacing) & tissue)[0], 1.5 * radius, spacing)
    return volume.with_data(enlarge(brain, volume.data.shape) > 0.5)
