"""Tell the two sides of the cortical sheet apart.

What a border touches does not say. Cortex rests on the amygdala and claustrum as well as on white matter, and its
pia can touch the white matter of the brain stem. But a smooth stretch of border is all on one side, and the border
straight across the sheet is on the other. That carries what is sure (open air is outside) to the rest.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import cg

from bmcr_app.core.geometry import Array
from bmcr_app.cortex.lattice import slope_at, touching, unit

_ACROSS_WEIGHT = 0.3
_WHITE_REACH = 2.5
"""A patch of white matter narrower than this many thicknesses is outvoted by the border around it."""


@dataclass(frozen=True, eq=False)
class OuterVoxels:
    """The outermost voxels of the cortex, with their outward normals (n, 3), in the order of `np.argwhere`.

    `across` is the number of the voxel on the far side of the sheet, or -1. `width` is the usual distance in voxels.
    """

    mask: Array
    normals: Array
    across: Array
    width: float


def _numbered(mask: Array) -> Array:
    number = np.full(mask.shape, -1, np.int32)
    number[mask] = np.arange(np.count_nonzero(mask))
    return number


def find_outer_voxels(cortex: Array, to_midline: Array) -> OuterVoxels:
    """A face of the array is no border: the sheet is taken to run on."""
    interior = np.pad(cortex[1:-1, 1:-1, 1:-1], 1)
    mask = interior & touching(~cortex)
    normals = -unit(slope_at(ndimage.gaussian_filter(cortex.astype(np.float32), 1.2), mask))
    starts, number = np.argwhere(mask), _numbered(mask)
    across = np.full(len(starts), -1)
    length = np.zeros(len(starts))
    active = np.flatnonzero(normals.any(axis=1))
    while len(active):
        length[active] += 0.5
        at = tuple(np.rint(starts[active] - length[active, None] * normals[active]).astype(int).T)
        # Stop at the first border that faces away: a ray can slip through a thin sulcus or blade of white matter.
        met = (number[at] >= 0) & (np.einsum("ij,ij->i", normals[active], normals[number[at]]) < -0.6)
        across[active[met]] = number[at][met]
        active = active[interior[at] & ~met]
    ends = to_midline[mask], to_midline[mask][across]
    across[(ends[0] * ends[1] < 0) & (np.abs(ends[0] - ends[1]) > length / 2)] = -1  # two hemispheres, not one sheet
    width = float(np.median(length[across >= 0] if (across >= 0).any() else length)) + 1
    return OuterVoxels(mask, normals, np.where(length < 1.5 * width, across, -1), width)


def _sure_sides(rind: OuterVoxels, on_white: Array, outside: Array, to_midline: Array) -> Array:
    """1 where the rind is surely pial, -1 where it is surely deep, and else 0."""
    paired, distance = rind.across >= 0, to_midline[rind.mask]
    lateral = np.einsum("ij,ij->i", rind.normals, slope_at(to_midline, rind.mask)) * np.sign(distance)
    no_pia_across = ~paired | on_white[rind.across]
    # The cut edge of a sheet is in the air too, but has nothing across from it.
    in_air = touching(outside)[rind.mask] & ~on_white & paired
    # The corpus callosum crosses the midline, and cortex faces it across the callosal sulcus.
    callosal = no_pia_across & (np.abs(lateral) < 0.5) & (np.abs(distance) < rind.width)
    on_midline = np.abs(distance) < 1
    if on_midline.any() and (paired & (np.abs(lateral) < 0.5))[on_midline].mean() > 0.4:
        return 1.0 * in_air  # one sheet runs on through the midline
    under_midline = no_pia_across & (lateral > 0.8) & (np.abs(distance) < 1.5 * rind.width)
    return 1.0 * (in_air | callosal) - under_midline


def pial_score(rind: OuterVoxels, white: Array, outside: Array, to_midline: Array) -> Array:
    """For each voxel of the rind, from -1 on the deep side of the sheet to 1 on its pial side."""
    number = _numbered(rind.mask)
    places = np.argwhere(rind.mask)
    paired = np.flatnonzero(rind.across >= 0)
    firsts = [paired]
    seconds = [rind.across[paired]]
    weights = [np.full(len(paired), -_ACROSS_WEIGHT)]
    for step in list(itertools.product((-1, 0, 1), repeat=3))[:13]:
        other = number[tuple((places + step).T)]
        first = np.flatnonzero(other >= 0)
        firsts.append(first)
        seconds.append(other[first])
        weights.append(np.einsum("ij,ij->i", rind.normals[first], rind.normals[other[first]]).clip(0) ** 8)
    ends = np.concatenate(firsts), np.concatenate(seconds)
    links = sparse.coo_array((np.concatenate(weights), ends), shape=(len(places),) * 2).tocsr()
    links = links + links.T
    on_white = touching(white)[rind.mask]
    sure = _sure_sides(rind, on_white, outside, to_midline)
    likely = on_white * 3 / (_WHITE_REACH * rind.width) ** 2
    diagonal = abs(links).sum(axis=1) + np.abs(sure) + likely + 1e-6
    matrix = (sparse.diags_array(diagonal) - links).tocsr()
    return cg(matrix, sure - likely, rtol=1e-5, maxiter=2000, M=sparse.diags_array(1 / diagonal))[0]
