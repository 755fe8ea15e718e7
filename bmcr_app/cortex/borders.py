"""Classify the boundary of one hemisphere's cortex as inner (`floor`), pial, or the edge of the sheet (`wall`).

A mask is often fused across the midline and across tight sulci, so a pial boundary is inserted there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import bounding_box
from bmcr_app.cortex.lattice import extend, face_steps, lengths, slope_at, touching, unit
from bmcr_app.cortex.masks import Tissues, open_air
from bmcr_app.cortex.sides import find_outer_voxels, pial_score

SIDES = {"L": -1, "R": 1}
LEVEL_SLOPE = 0.45
"""How much a level changes in one voxel, at its border."""

_MARGIN = 4
_LEAST_LEVEL = 0.02


@dataclass(frozen=True, eq=False)
class Borders:
    """Masks of one hemisphere; whatever is in none of them lies beyond the pia.

    The levels are positive in the cortex, and cross zero at the floor and at the pia, between voxel centres.
    """

    grid: Grid
    cortex: Array
    floor: Array
    wall: Array
    above_floor: Array
    below_pia: Array
    typical_thickness_mm: float


def _mean_beside(cortex: Array, values: Array) -> Array:
    """For each voxel beside a mask, the mean of `values` (one for each voxel in it) in its neighbours; else NaN."""
    voxels = np.flatnonzero(cortex)
    total, count = np.zeros(cortex.size, np.float32), np.zeros(cortex.size, np.float32)
    for _, _, offset in face_steps(cortex.shape):
        total[voxels + offset] += values
        count[voxels + offset] += 1
    return (total / np.where((count > 0) & ~cortex.ravel(), count, np.nan)).reshape(cortex.shape)


def _joined_to(mask: Array, anchor: Array) -> Array:
    """The pieces of a mask that overlap the anchor."""
    pieces, count = ndimage.label(mask, np.ones((3, 3, 3)))
    return mask & (np.bincount(pieces[anchor], minlength=count + 1) > 0)[pieces]


def _sort_neighbours(cortex: Array, white: Array, outside: Array, to_midline: Array) -> tuple[Array, Array]:
    """Near the cortex: what it rests on, and the white matter that lies beyond its pia."""
    rind = find_outer_voxels(cortex, to_midline)
    score = pial_score(rind, white, outside, to_midline)
    votes = np.nan_to_num(_mean_beside(rind.mask, score)) * ~cortex
    around = ndimage.gaussian_filter(votes, 1.0)
    near = extend(votes, touching(cortex) & ~cortex, _MARGIN - 1) & ~cortex
    own_white = white & near & ((votes < 0.1) | (around <= 0))
    floor = _joined_to(own_white | near & (around < 0) & (votes < 0) & ~outside, own_white)
    return floor, white & near & ~floor


def _from_floor(cortex: Array, floor: Array) -> Array:
    """The vector (n, 3) from the nearest voxel of the floor to each cortical voxel."""
    nearest = ndimage.distance_transform_edt(~floor, return_distances=False, return_indices=True)
    return (np.argwhere(cortex) - nearest[:, cortex].T).astype(np.float32)


def _closed_sulci(cortex: Array, floor: Array, away: Array, thickness: float) -> Array:
    """Voxels midway between two floors that face each other across nothing but cortex."""
    voxels, places = np.flatnonzero(cortex), np.argwhere(cortex)
    number = np.full(cortex.size, -1, np.int32)
    number[voxels] = np.arange(len(voxels))
    height = lengths(away)
    direction = unit(away)
    solid = cortex | floor
    high = np.flatnonzero(height > max(0.5 * thickness, 2))
    seam = np.zeros(cortex.shape, bool)
    for axis, _, offset in face_steps(cortex.shape)[1::2]:
        a = high[number[voxels[high] + offset] >= 0]
        b = number[voxels[a] + offset]
        meet = (np.einsum("ij,ij->i", direction[a], direction[b]) < -0.2) & (direction[a, axis] > direction[b, axis])
        a, b = a[meet], b[meet]
        clear = np.ones(len(a), bool)
        for share in np.linspace(0, 1, int(4 * thickness)):
            for end in (a, b):
                clear &= solid[tuple(np.rint(places[end] - share * away[end]).astype(int).T)]
        seam.flat[voxels[np.where(height[a] >= height[b], a, b)[clear]]] = True
    return seam


def _level(share: Array) -> Array:
    """A staircase made smooth. Adding back what a second blur would take keeps curved borders from shrinking."""
    once = ndimage.gaussian_filter(share.astype(np.float32), 1.2, mode="nearest")
    return 2 * once - ndimage.gaussian_filter(once, 1.2, mode="nearest") - 0.5


def _to_faces(grid: Grid, image: Grid) -> Array:
    """Distance in voxels to the nearest face of the image, of which the grid is a part; negative beyond it."""
    start = np.rint(image.to_index(grid.affine[:3, 3]))
    room = np.full(grid.shape, np.inf, np.float32)
    for index, first, size in zip(np.ogrid[tuple(map(slice, grid.shape))], start, image.shape, strict=True):
        np.minimum(room, np.minimum(index + first + 0.5, size - 0.5 - index - first), out=room)
    return room


def on_side(points: Array, hemi: str, midline_mm: float) -> Array:
    """Whether points (n, 3) lie in a hemisphere. One on the midline lies in both."""
    return SIDES[hemi] * (points[:, 0] - midline_mm) > -1e-4


def world_x(grid: Grid) -> Array:
    """The x coordinate of every voxel."""
    i, j, k = (np.arange(n, dtype=np.float32) * np.float32(grid.affine[0, axis]) for axis, n in enumerate(grid.shape))
    return i[:, None, None] + j[:, None] + (k + np.float32(grid.affine[0, 3]))


def find_borders(tissues: Tissues, midline_mm: float = 0.0, hemi: str | None = None) -> Borders:
    """Find the boundary conditions for Laplace's equation: the inner surface, the pial surface and the sheet's edge.

    Parameters
    ----------
    tissues
        The repaired cortex and white-matter masks.
    midline_mm
        The x of the midsagittal plane.
    hemi
        `L` or `R`, or None for all of the cortex.

    Returns
    -------
    Masks of the boundaries, and level sets that locate both surfaces between voxel centres.
    """
    side = tissues.cortex & (SIDES[hemi] * (world_x(tissues.grid) - midline_mm) > 0) if hemi else tissues.cortex
    if not side.any():
        raise DataError(f"The cortex mask has nothing in hemisphere {hemi}, given a midline at x = {midline_mm:g} mm.")
    box = bounding_box(side, _MARGIN)
    grid = tissues.grid.crop(box)
    grid = Grid(tuple(n + 2 * _MARGIN for n in grid.shape), grid.affine.copy())
    grid.affine[:3, 3] = grid.to_world([-_MARGIN] * 3)

    def cut(data: Array) -> Array:
        return np.pad(data[box], _MARGIN, mode="edge")

    to_midline = SIDES[hemi] * (world_x(grid) - midline_mm) / grid.spacing[0] if hemi else np.full(grid.shape, 1e6)
    room = np.minimum(to_midline, _to_faces(grid, tissues.grid), dtype=np.float32)
    within = (room > 0.05) & np.pad(np.ones(side[box].shape, bool), _MARGIN)
    all_cortex, all_white = cut(tissues.cortex), cut(tissues.white)
    cortex, white = all_cortex & within, all_white & within
    if not (white & touching(cortex)).any():
        raise DataError(f"No white matter touches the cortex in hemisphere {hemi}. Give masks of both hemispheres.")
    outside = cut(open_air(tissues.cortex | tissues.white))
    floor, foreign = _sort_neighbours(all_cortex, all_white, outside, to_midline)
    resting, floor = floor, floor & within

    white_share, solid_share = map(cut, tissues.shares) if tissues.shares else (all_white, all_white | all_cortex)
    deep = resting & ~all_white
    above_floor = -_level(np.where(deep, 1, white_share * ~foreign))
    below_pia = _level(np.where(deep, 1, solid_share * ~foreign))

    away = _from_floor(cortex, floor)
    height = _mean_beside(cortex, lengths(away))
    bare = ~np.isnan(height) & ~floor
    thickness = float(np.median(height[bare & within] if (bare & within).any() else height[bare]))
    # A border that runs with the columns, not across them, is the edge of the sheet.
    facing, facing_limit = (
        _mean_beside(cortex, np.einsum("ij,ij->i", unit(away), -unit(slope_at(level, cortex))))
        for level in (below_pia, room)
    )
    cut_off = outside & (np.abs(facing) < 0.3) & (height < 0.9 * thickness) & ~touching(touching(foreign))
    # At the midline either two pias meet or one sheet runs on, and the whole of it decides which.
    midline = bare & (to_midline <= 0.05)
    runs_on = 2 * np.count_nonzero(facing_limit[midline] < 0.35) > np.count_nonzero(midline)
    at_limit = np.where(midline, runs_on, facing_limit < 0.85)
    wall = _joined_to(bare & np.where(within, cut_off, at_limit), touching(touching(floor)))
    capped = ndimage.maximum_filter(bare & ~within & ~wall, 3) & ~wall
    below_pia[capped] = np.minimum(below_pia, LEVEL_SLOPE * room)[capped]

    cortex &= ~_closed_sulci(cortex, floor, away, thickness)
    pia = ~cortex & ~floor & ~wall & (within | capped)
    for level, beyond in ((above_floor, floor), (below_pia, pia)):
        level[cortex | wall] = np.maximum(level[cortex | wall], _LEAST_LEVEL)
        level[beyond] = np.minimum(level[beyond], -_LEAST_LEVEL)
    return Borders(grid, cortex, floor, wall, above_floor, below_pia, thickness * float(grid.spacing[0]))
