"""The injection site: roughly from the 50 µm injection channel, then from the cloud of infected cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.pieces import largest_piece
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.stpt.levels import TissuePixels, fit_autofluorescence

LEAST_CELLS = 50
_FEW_VOXELS = 20
_LEAST_WEIGHT = 0.3
_SPECK_MM3 = 0.004
_LEAST_BRIGHT_SHARE = 0.1
_RIVAL_SHARE = 0.25
_CELLS_IN_KERNEL = 25


@dataclass(frozen=True, eq=False)
class Site:
    """`mask` is empty if there is no injection. `rivals` counts other bright regions of a similar size."""

    mask: Volume
    rivals: int = 0


def _excess(channel: Volume, background: Volume, valid: Array) -> tuple[Array, float]:
    """Brightness beyond autofluorescence, and how much of it is more than chance. The dark levels must be 0."""
    every = (slice(None, None, max(1, round((valid.size / 2e6) ** (1 / 3)))),) * 3
    values, reference = (volume.data[every][valid[every]].astype(float) for volume in (channel, background))
    if not values.size:
        return np.zeros(valid.shape, np.float32), 1.0
    if (tissue := reference > tissue_threshold(reference)).sum() >= _FEW_VOXELS:
        values, reference = values[tissue], reference[tissue]
    fit = fit_autofluorescence(TissuePixels(values, values), TissuePixels(reference, reference), (0.0, 0.0))
    excess = fit.excess(channel.data, background.data)
    excess[~valid] = 0
    return excess, max(6 * fit.noise, 0.5 * fit.brightness, 1.0)


def _smooth_over_gaps(values: Array, valid: Array, sigma: Array, truncate: float = 4) -> None:
    """Normalised convolution, in place, so that a gap neither dims nor splits the site. `values` are 0 in gaps."""
    ndimage.gaussian_filter(values, sigma, output=values, truncate=truncate)
    if not valid.all():
        weights = ndimage.gaussian_filter(valid, sigma, output=np.float32, truncate=truncate)
        values /= np.maximum(weights, _LEAST_WEIGHT, out=weights)


def tracer_bright(channel: Volume, background: Volume, valid: Array) -> Array:
    """Where a tracer or injection channel stands out, and so may bleed into the background channel."""
    excess, least = _excess(channel, background, valid)
    return excess > 2 * least


def locate_injection(
    channel: Volume, background: Volume, valid: Array, *, smoothing_mm: float = 0.15, threshold: float | None = None
) -> Site:
    """The largest connected region above half the smoothed maximum, if it stands out from the tissue.

    With a `threshold`, the voxels above it are smoothed, as in MarmoNet; without, the brightness itself, as in BMCR.
    """
    nothing = Site(channel.with_data(np.zeros(channel.data.shape, bool)))
    if threshold is None:
        signal, least = _excess(channel, background, valid)
        # A speck of dust can outshine the injection, but it has few voxels.
        speck = max(3, round(_SPECK_MM3 / channel.grid.voxel_volume))
        if len(bright := signal[signal > least]) <= speck:
            return nothing
        np.minimum(signal, np.partition(bright, -speck)[-speck], out=signal)
    else:
        signal, least = ((channel.data > threshold) & valid).astype(np.float32), 0.0
    stands_out = signal > least
    _smooth_over_gaps(signal, valid, smoothing_mm / channel.grid.spacing, truncate=3)
    if signal.max() <= least:
        return nothing
    mask, sizes = largest_piece(signal >= signal.max() / 2, corners=True)
    rivals = int((sizes > _RIVAL_SHARE * sizes.max()).sum()) - 1
    if stands_out[mask].sum() < _LEAST_BRIGHT_SHARE * max(valid[mask].sum(), 1):
        return nothing
    return Site(channel.with_data(mask), rivals)


def centre_of(mask: Volume) -> Array:
    """World position of a mask's centre of mass."""
    return mask.grid.to_world(np.argwhere(mask.data).mean(axis=0))


def search_box(mask: Volume, canvas: Grid, margin_mm: float) -> tuple[slice, ...]:
    """The sections, rows and columns of the canvas within a margin of the mask's bounding box."""
    corners = canvas.to_index(mask.grid.crop(bounding_box(mask.data)).corners)
    margin = margin_mm / canvas.spacing
    low, high = np.ceil(corners.min(axis=0) - margin - 1e-6), np.floor(corners.max(axis=0) + margin + 1e-6) + 1
    return tuple(slice(int(max(a, 0)), int(min(b, n))) for a, b, n in zip(low, high, canvas.shape, strict=True))


def site_from_cells(
    cells: Array, rough: Volume, valid: Array | None = None, *, smoothing_mm: float = 0.15
) -> Volume | None:
    """Where the density of cells reaches half of its level in the cloud's dense part.

    Cells were sought only in the `valid` voxels. Returns None if they are too few or miss the rough site's middle, as
    they do around a saturated core.
    """
    indices = np.rint(rough.grid.to_index(cells)).astype(int)
    indices = indices[((indices >= 0) & (indices < rough.data.shape)).all(axis=1)]
    inside = int(rough.data[tuple(indices.T)].sum())
    if inside < LEAST_CELLS:
        return None
    # Few cells need a wider kernel, or the outline would follow chance.
    volume_a_cell = rough.data.sum() * rough.grid.voxel_volume / inside
    sigma = max(smoothing_mm, (_CELLS_IN_KERNEL * volume_a_cell) ** (1 / 3) / (2 * np.sqrt(np.pi))) / rough.grid.spacing
    counts = np.zeros(rough.data.shape, np.uint16)
    np.add.at(counts, tuple(indices.T), 1)
    box = bounding_box(counts > 0, np.ceil(3 * sigma))
    density = counts[box].astype(np.float32)
    _smooth_over_gaps(density, np.ones(density.shape, bool) if valid is None else valid[box], sigma)
    plateau = np.percentile(density[(counts[box] > 0) & rough.data[box]], 80)
    mask = np.zeros(rough.data.shape, bool)
    mask[box] = ndimage.binary_fill_holes(largest_piece(density >= plateau / 2, corners=True)[0])
    site = rough.with_data(mask)
    radius = (rough.data.sum() * rough.grid.voxel_volume * 3 / (4 * np.pi)) ** (1 / 3)
    middle = tuple(np.rint(rough.grid.to_index(centre_of(rough))).astype(int))
    return site if mask[middle] and np.linalg.norm(centre_of(site) - centre_of(rough)) < radius / 2 else None
