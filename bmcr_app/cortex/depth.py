"""Depth and thickness at every voxel, measured along the path through it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.cortex.borders import LEVEL_SLOPE, on_side
from bmcr_app.cortex.lattice import extend, transposed
from bmcr_app.cortex.paths import CHUNK, LaplaceField, trace
from bmcr_app.spaces.resample import sample_linear

_STEP = 2.0**-12
"""Stored values are rounded to this, which lets a large map compress."""


@dataclass(frozen=True, eq=False)
class DepthMaps:
    """The share of a path's length that lies below each voxel, the same for its volume, and its length in mm."""

    depth: Volume
    equivolume: Volume
    thickness: Volume


def measure_depth(flow: LaplaceField) -> DepthMaps:
    """Measure equidistant depth, equivolume depth and thickness along the Laplace streamline through each voxel.

    Parameters
    ----------
    flow
        The solution of Laplace's equation in one hemisphere.

    Returns
    -------
    Maps on the solution's grid: depths from 0 at the white matter to 1 at the pia, and thickness in mm. The depths
    continue past 0 and 1 beside the cortex, so that they can be interpolated.

    References
    ----------
    Jones et al. (2000), Human Brain Mapping 11: 12–32.
    """
    borders = flow.borders
    starts = np.argwhere(borders.cortex)
    potential = flow.potential[borders.cortex]
    values = np.empty((len(starts), 3), np.float32)
    for first in range(0, len(starts), CHUNK):
        rows = slice(first, first + CHUNK)
        down, up = (trace(flow, starts[rows], upward=upward) for upward in (False, True))
        for channel, (below, above) in enumerate([(down.length, up.length), (down.volume, up.volume)]):
            share = below[:, -1] / np.maximum(below[:, -1] + above[:, -1], 1e-9)
            # A sliver with no way down, as between a vessel and the pia, takes its potential.
            values[rows, channel] = np.where(down.arrived, share, potential[rows])
        values[rows, 2] = down.length[:, -1] + up.length[:, -1]
    maps = np.zeros((*borders.grid.shape, 3), np.float32)
    maps[borders.cortex] = values
    near = extend(maps, borders.cortex, 3)
    per_level = 1 / (LEVEL_SLOPE * np.maximum(maps[..., 2], 2))
    below = borders.floor
    above = ~borders.floor & ~borders.cortex & ((borders.below_pia < 0) | ~near)
    maps[below, :2] = (borders.above_floor * per_level)[below, None]
    maps[above, :2] = 1 + np.abs(borders.below_pia * per_level)[above, None]
    maps[..., 2] *= borders.grid.spacing[0]
    return DepthMaps(*(Volume(maps[..., channel].copy(), borders.grid.affine) for channel in range(3)))


def join_hemispheres(sides: Mapping[str, Volume], cortex: Volume, midline_mm: float, *, highest: float = 1) -> Volume:
    """One of the maps, from both hemispheres, on the grid of a cortex mask: above 0 within it, and 0 elsewhere."""
    mask = transposed(cortex)
    joined = np.zeros(mask.grid.shape, np.float32)
    for rows, slab in mask.grid.slabs():
        voxels = np.argwhere(mask.data[rows])
        points = slab.to_world(voxels)
        for hemi, side in sides.items():
            own = on_side(points, hemi, midline_mm)
            values = np.rint(sample_linear(side, points[own]) / _STEP) * _STEP
            joined[rows][tuple(voxels[own].T)] = values.clip(_STEP, highest)
    return cortex.with_data(joined.T)
