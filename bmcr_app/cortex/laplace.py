"""Laplace's equation on voxels, with borders that may lie anywhere between two voxel centres."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from bmcr_app.core.geometry import Array
from bmcr_app.cortex.lattice import face_steps

Reach = Callable[[Array, Array], Array]
"""From flat indices of voxels and of their fixed neighbours: how far the border is, as a share of the step."""


def solve_laplace(domain: Array, fixed: Array, reach: Reach) -> Array:
    """A copy of `fixed` with the potential in `domain`, which must not touch the array's faces.

    Outside the domain, `fixed` holds the potential, or NaN for a wall that nothing crosses.
    """
    voxels = np.flatnonzero(domain)
    number = np.full(domain.size, -1, np.int32)
    number[voxels] = own = np.arange(len(voxels), dtype=np.int32)
    diagonal = np.full(len(voxels), 1e-12)
    load = np.zeros(len(voxels))
    neighbours = np.empty((len(voxels), 6), np.int32)
    for column, (_, _, offset) in enumerate(face_steps(domain.shape)):
        neighbours[:, column] = number[voxels + offset]
        free = neighbours[:, column] >= 0
        value = fixed.take(voxels + offset)
        held = own[~free & ~np.isnan(value)]
        weight = 1 / reach(voxels[held], voxels[held] + offset)
        diagonal += free
        diagonal[held] += weight
        load[held] += weight * value[held]
    linked = neighbours >= 0
    starts = np.r_[0, np.cumsum(linked.sum(axis=1))].astype(np.int32)
    links = sparse.csr_array((np.ones(starts[-1]), neighbours[linked], starts), shape=(len(voxels),) * 2)
    potential = fixed.astype(np.float32)
    if len(voxels):
        matrix = (sparse.diags_array(diagonal) - links).tocsr()
        potential[domain] = cg(matrix, load, rtol=1e-6, maxiter=3000, M=sparse.diags_array(1 / diagonal))[0]
    return potential


def gradient(potential: Array, domain: Array, reach: Reach) -> Array:
    """The gradient (n, 3) at the voxels of `domain`, per voxel. It never reads across a border."""
    voxels = np.flatnonzero(domain)
    here = potential.take(voxels)
    rise = np.zeros((len(voxels), 3), np.float32)
    run = np.zeros((len(voxels), 3), np.float32)
    for axis, sign, offset in face_steps(domain.shape):
        there = potential.take(voxels + offset)
        step = np.where(np.isnan(there), 0.0, 1.0)
        border = ~domain.take(voxels + offset) & ~np.isnan(there)
        step[border] = reach(voxels[border], voxels[border] + offset)
        rise[:, axis] += sign * np.nan_to_num(there - here)
        run[:, axis] += step
    return rise / np.maximum(run, 1e-3)
