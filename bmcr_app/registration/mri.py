"""Structural MRI before registration: bias correction, and a brain mask that needs no template."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.registration.scene import covering, on_grid, shrink, survey


def _enlarge(values: Array, shape: tuple[int, ...]) -> Array:
    zoom = np.array(shape) / values.shape
    return ndimage.zoom(values.astype(np.float32), zoom, order=1, mode="nearest", grid_mode=True)


def _require_volume(volume: Volume) -> None:
    if volume.data.ndim != 3 or min(volume.data.shape) < 4:
        raise DataError(f"The MRI has shape {volume.data.shape}. Give one volume of at least 4 slices.")


def correct_bias(volume: Volume, mask: Volume | None = None) -> Volume:
    """The image over its N4 bias field, which is fitted inside `mask` or else on all tissue.

    The field's knots are a quarter of the tissue's length apart, whatever the species. Mean brightness is kept.
    """
    import ants

    _require_volume(volume)
    region = mask and on_grid(mask.with_data(mask.data >= 0.5), volume.grid)
    tissue = survey(volume, "MRI", region=region).tissue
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
    return volume.with_data(np.nan_to_num(volume.data.astype(np.float32)) / _enlarge(field, volume.data.shape))


def _depth(mask: Array, spacing: Array) -> Array:
    return ndimage.distance_transform_edt(np.pad(mask, 1), spacing)[1:-1, 1:-1, 1:-1]


def _grow(mask: Array, radius_mm: float, spacing: Array) -> Array:
    return ndimage.distance_transform_edt(~mask, spacing) <= radius_mm


def _largest(mask: Array) -> Array:
    pieces, _ = ndimage.label(mask)
    return pieces == np.bincount(pieces[mask]).argmax()


def _close(mask: Array, radius_mm: float, spacing: Array) -> Array:
    pad = int(np.ceil(radius_mm / spacing.min())) + 1
    grown = ndimage.binary_fill_holes(_grow(np.pad(mask, pad), radius_mm, spacing))
    return (_depth(grown, spacing) > radius_mm)[pad:-pad, pad:-pad, pad:-pad] | mask


def mask_brain(volume: Volume) -> Volume:
    """The largest thick body of even brightness, in a bias-corrected image. The dark skull parts it from the head.

    It is rougher than a template's mask pulled back through a registration, and may lose the olfactory bulbs.
    """
    _require_volume(volume)
    seen = survey(volume, "MRI")
    length = float((np.ptp(np.argwhere(seen.tissue.data), axis=0) * seen.tissue.grid.spacing).max())
    grid = covering(volume.grid, length / 128)
    values, spacing = (shrink(volume, grid) - seen.background) / seen.brightness, grid.spacing
    depth = _depth(ndimage.binary_fill_holes(_enlarge(seen.tissue.data, grid.shape) > 0.5), spacing)
    typical = float(np.median(values[depth >= 0.5 * depth.max()]))
    tissue = values > 0.5 * typical
    even = ndimage.binary_fill_holes((values > 0.65 * typical) & (values < 1.6 * typical))
    depth = _depth(even, spacing)
    radius = min(0.04 * length, 0.5 * float(depth.max()))
    if radius <= 0:
        raise DataError("No brain was found in the MRI. Give a brain mask with it.")
    core = _largest(depth > radius)
    brain = _close(_largest(_grow(core, 1.4 * radius, spacing) & tissue), 1.5 * radius, spacing)
    return volume.with_data(_enlarge(brain, volume.data.shape) > 0.5)
