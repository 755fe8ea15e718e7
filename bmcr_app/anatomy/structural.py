"""Structural MRI before registration: bias correction, and a brain mask that needs no template."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.pieces import largest_piece
from bmcr_app.core.volume import Volume
from bmcr_app.registration.preparation import covering, estimate_tissue, on_grid, shrink


def _enlarge(values: Array, shape: tuple[int, ...]) -> Array:
    zoom = np.array(shape) / values.shape
    return ndimage.zoom(values.astype(np.float32), zoom, order=1, mode="nearest", grid_mode=True)


def _require_volume(volume: Volume) -> None:
    if volume.data.ndim != 3 or min(volume.data.shape) < 4:
        raise DataError(f"The MRI has shape {volume.data.shape}. Give one volume of at least 4 slices.")


def bias_field(volume: Volume, mask: Volume | None = None) -> Array:
    """Estimate the bias field by N4 (Tustison et al. 2010), as ANTs implements it.

    The field's knots are a quarter of the tissue's length apart, whatever the species.

    Parameters
    ----------
    mask
        Where the field is fitted. By default, on all tissue.

    Returns
    -------
    The field, with the volume's shape. Dividing by it keeps the tissue's mean brightness.
    """
    import ants

    _require_volume(volume)
    region = mask and on_grid(mask.with_data(mask.data >= 0.5), volume.grid)
    tissue = estimate_tissue(volume, "MRI", region=region).tissue
    length = float((np.ptp(np.argwhere(tissue.data), axis=0) * tissue.grid.spacing).max())
    values = shrink(volume, tissue.grid)
    used = tissue.data & (values > 0)
    inner = ndimage.binary_erosion(used, border_value=1)  # voxels on the outline are dark without any bias
    used = inner if inner.sum() > 0.3 * used.sum() else used
    if not used.any():
        raise DataError("The MRI has no value above 0 in its tissue. Give a magnitude image.")
    image, where = (
        ants.from_numpy(data.astype(np.float32), spacing=tissue.grid.spacing.tolist())
        for data in (values / values[used].mean(), used)
    )
    field = ants.n4_bias_field_correction(
        image,
        where,
        shrink_factor=2 if min(used.shape) >= 16 else 1,
        convergence={"iters": [50, 50, 30], "tol": 1e-6},
        spline_param=[max(1, round(side / length)) for side in volume.grid.extent],
        return_bias_field=True,
    ).numpy()
    field = field.clip(field[used].min(), field[used].max())
    field *= (values[used] / field[used]).mean() / values[used].mean()
    return _enlarge(field, volume.data.shape)


def correct_bias(volume: Volume, mask: Volume | None = None) -> Volume:
    """The image over its `bias_field`."""
    return volume.with_data(np.nan_to_num(volume.data.astype(np.float32)) / bias_field(volume, mask))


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
    """Greatest for a large ball. It falls when a mask leaks into the scalp, and when it crumbles."""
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
    _require_volume(volume)
    seen = estimate_tissue(volume, "MRI")
    length = float((np.ptp(np.argwhere(seen.tissue.data), axis=0) * seen.tissue.grid.spacing).max())
    grid = covering(volume.grid, length / 96)
    values = (shrink(volume, grid) - seen.background) / seen.brightness
    spacing = grid.spacing
    depth = _depth(ndimage.binary_fill_holes(_enlarge(seen.tissue.data, grid.shape) > 0.5), spacing)
    typical = float(np.median(values[depth >= 0.5 * depth.max()]))
    cores = list(_cores(values / typical, spacing, length))
    if not cores:
        raise DataError("No brain was found in the MRI. Give a brain mask with it.")
    core, radius = max(cores, key=lambda candidate: _roundness(candidate[0], spacing))
    tissue = values > 0.5 * typical
    brain = _close(largest_piece(_grow(core, 1.4 * radius, spacing) & tissue)[0], 1.5 * radius, spacing)
    return volume.with_data(_enlarge(brain, volume.data.shape) > 0.5)
