"""Check and repair a template's cortex and white-matter masks, and put them on the grid where depth is solved."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bmcr_app.core.binning import apply_along, area_weights
from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.cortex.lattice import touching
from bmcr_app.spaces.resample import resample, resample_labels

DEFAULT_VOXELS = 2_000_000
MAX_WORKING_VOXELS = 60_000_000
_ISLAND_SHARE = 0.05
_SPECK_MM3 = 0.25
_HOLE_MM3 = 5.0


@dataclass(frozen=True, eq=False)
class Tissues:
    """Masks on one grid of cubic voxels, with a description of each repair.

    `source` is the repaired cortex on its own grid. If that is another one, `shares` holds how much of each voxel
    is white matter, and how much is either tissue.
    """

    cortex: Array
    white: Array
    grid: Grid
    source: Volume
    repairs: tuple[str, ...] = ()
    shares: tuple[Array, Array] | None = None


def open_air(tissue: Array) -> Array:
    """Voxels from which at least three of the six directions lead out without meeting tissue."""
    blocked = np.zeros(tissue.shape, np.uint8)
    for axis in range(3):
        blocked += np.logical_or.accumulate(tissue, axis)
        blocked += np.flip(np.logical_or.accumulate(np.flip(tissue, axis), axis), axis)
    return blocked <= 3


def _working_grid(cortex: Volume, white: Volume, spacing_mm: float | None) -> Grid:
    own = cortex.grid
    if spacing_mm is None:
        affordable = (np.count_nonzero(cortex.data) * own.voxel_volume / DEFAULT_VOXELS) ** (1 / 3)
        spacing_mm = affordable if affordable > 1.2 * own.spacing.min() else float(own.spacing.min())
    margin = np.ceil(3 * spacing_mm / own.spacing).astype(int)
    grid = own.crop(bounding_box(cortex.data | white.data, margin)).with_spacing(spacing_mm)
    if np.prod(grid.shape, dtype=float) > MAX_WORKING_VOXELS:
        raise DataError(
            f"Depth at {spacing_mm * 1000:.0f} µm needs a grid of {grid.shape}, above the limit of "
            f"{MAX_WORKING_VOXELS:,} voxels. Choose a larger spacing."
        )
    return grid


def _share(mask: Volume, grid: Grid) -> Array:
    """How much of each voxel of a parallel grid the mask fills."""
    if (grid.spacing < 0.99 * mask.grid.spacing).any():
        return resample(mask.with_data(mask.data.astype(np.float32)), grid).data
    data = mask.data
    for axis in (2, 1, 0):
        weights = area_weights(mask.grid, grid, axis)
        # The new grid may overhang the old by part of a voxel, which is not empty tissue.
        data = apply_along((weights / weights.sum(axis=1).clip(1e-6)[:, None]).tocsr(), data, axis)
    return np.ascontiguousarray(data, np.float32)


def _pieces(mask: Array, *, corners: bool = False) -> tuple[Array, Array]:
    """Connected pieces and their sizes, where piece 0 is the background and has none."""
    pieces, _ = ndimage.label(mask, np.ones((3, 3, 3)) if corners else None)
    sizes = np.bincount(pieces.ravel())
    sizes[0] = 0
    return pieces, sizes


def _mend(cortex: Array, white: Array, grid: Grid) -> list[str]:
    """Remove islands and fill holes, in place."""
    repairs = []
    speck = max(_SPECK_MM3 / grid.voxel_volume, 1)

    def note(done: str, pieces: Array, chosen: Array) -> Array:
        chosen[0] = False
        mask = chosen[pieces]
        if mask.any():
            largest = np.argwhere(pieces == np.bincount(pieces[mask]).argmax())
            x, y, z = grid.to_world(largest.mean(axis=0))
            repairs.append(
                f"{done}: {chosen.sum()}, of {mask.sum() * grid.voxel_volume:.2g} mm³ in all, "
                f"the largest at ({x:.1f}, {y:.1f}, {z:.1f})"
            )
        return mask

    pieces, sizes = _pieces(cortex)
    islands = note("Islands removed from the cortex mask", pieces, sizes < _ISLAND_SHARE * sizes.max())
    cortex &= ~islands
    pieces, sizes = _pieces(white, corners=True)
    white &= ~note("Islands removed from the white-matter mask", pieces, sizes < min(speck, sizes.max()))
    pieces, sizes = _pieces(~cortex & ~white)
    walled = np.bincount(pieces[touching(white)], minlength=len(sizes)) == 0
    walled[np.r_[pieces[[0, -1]].ravel(), pieces[:, [0, -1]].ravel(), pieces[:, :, [0, -1]].ravel()]] = False
    # A hole that was the buried part of a sulcus is drawn in again with the borders.
    small = sizes * grid.voxel_volume <= _HOLE_MM3
    cortex |= note("Holes filled in the cortex mask", pieces, walled & small)
    note("Large holes in the cortex mask, taken as buried sulci", pieces, walled & ~small)
    return repairs


def _copy_changes(source: Volume, grid: Grid, before: Array, after: Array) -> None:
    """Repeat on the source mask, in place, the repairs made on the working grid."""
    count = int(np.ceil(grid.spacing[0] / source.grid.spacing.min() - 0.01))
    offsets = (np.indices((count,) * 3).reshape(3, -1).T + 0.5) / count - 0.5
    for value in (False, True):
        changed = np.argwhere((before != after) & (after == value))[:, None] + offsets
        indices = np.rint(source.grid.to_index(grid.to_world(changed.reshape(-1, 3)))).astype(int)
        source.data[tuple(indices.clip(0, np.array(source.grid.shape) - 1).T)] = value


def prepare_tissues(cortex: Volume, white: Volume, spacing_mm: float | None = None) -> Tissues:
    """Repair the tissue masks: remove islands, fill holes, and count voxels in both masks as white matter.

    Parameters
    ----------
    cortex, white
        Masks in one space. They are not changed.
    spacing_mm
        The isotropic voxel size of the result. By default the cortex mask's, coarsened to two million voxels.

    Returns
    -------
    The masks cropped to the brain, with a description of each repair.
    """
    if not white.grid.matches(cortex.grid):
        white = resample_labels(white, cortex.grid)
    cortex, white = (mask.with_data(mask.data.astype(bool, copy=False)) for mask in (cortex, white))
    size = np.count_nonzero(cortex.data)
    overlap = np.count_nonzero(cortex.data & white.data)
    if overlap > 0.9 * size or not white.data.any():
        state = "covers the cortex mask" if overlap else "is empty where the cortex is"
        raise DataError(f"The white-matter mask {state}. Give one mask of the cortex and one of the white matter.")
    repairs = [f"Voxels in both masks, taken as white matter: {overlap}"] if overlap else []
    cortex = cortex.with_data(cortex.data & ~white.data)
    grid = _working_grid(cortex, white, spacing_mm)
    shares = None
    if np.allclose(grid.spacing, cortex.grid.spacing, rtol=1e-3):
        grey = resample_labels(cortex, grid).data
        inner = resample_labels(white, grid).data
    else:
        shares = _share(white, grid), _share(cortex.with_data(cortex.data | white.data), grid)
        inner = shares[0] >= 0.5
        grey = (shares[1] >= 0.5) & ~inner
    _check_arrangement(grey, inner)
    before = grey.copy()
    repairs += _mend(grey, inner, grid)
    _copy_changes(cortex, grid, before, grey)
    if shares:
        shares[1][before != grey] = grey[before != grey]
    return Tissues(grey, inner, grid, cortex, tuple(repairs), shares)


def _check_arrangement(cortex: Array, white: Array) -> None:
    rind = cortex & touching(~cortex)
    if (rind & touching(white)).sum() <= 0.05 * rind.sum():
        raise DataError(
            "The cortex mask hardly touches the white-matter mask. They must lie in the same space, and the cortex "
            "must rest on the white matter without a gap."
        )
    bare = touching(open_air(cortex | white))
    if (bare & white).sum() > 3 * (bare & cortex).sum():
        raise DataError("The white-matter mask surrounds the cortex mask. They seem to be swapped: exchange them.")
