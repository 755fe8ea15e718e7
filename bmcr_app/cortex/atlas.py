"""An atlas as a stack. The stack is finer than most atlases, so borders are drawn smoothly between their voxels."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.cortex.lattice import touching
from bmcr_app.cortex.paths import CHUNK

_AROUND = np.indices((3, 3, 3)).reshape(3, -1).T - 1


def _elect(ids: Array, weights: Array) -> Array:
    """For each row, the id with the most weight."""
    winner, most = np.zeros(len(ids), ids.dtype), np.zeros(len(ids), np.float32)
    rows = np.arange(len(ids))
    while len(rows):
        candidate = np.take_along_axis(ids, weights.argmax(axis=1)[:, None], axis=1)
        others = weights * (ids != candidate)
        left = others.sum(axis=1)
        votes = weights.sum(axis=1) - left
        ahead = votes > most[rows]
        winner[rows[ahead]], most[rows[ahead]] = candidate[ahead, 0], votes[ahead]
        undecided = left > most[rows]
        rows, ids, weights = rows[undecided], ids[undecided], others[undecided]
    return winner


def _vote(labels: Array, may_vote: Array, indices: Array) -> Array:
    centres = np.rint(indices).astype(np.intp).clip(0, np.array(labels.shape) - 1)
    voxels, voxel = np.unique(np.ravel_multi_index(tuple(centres.T), labels.shape), return_inverse=True)
    places = np.unravel_index(voxels, labels.shape)
    around = tuple((places[axis][:, None] + _AROUND[:, axis]).clip(0, labels.shape[axis] - 1) for axis in range(3))
    ids, voters = labels[around], may_vote[around]
    first = np.take_along_axis(ids, voters.argmax(axis=1)[:, None], axis=1)
    result = (first[:, 0] * voters.any(axis=1))[voxel]
    mixed = np.flatnonzero(((ids != first) & voters).any(axis=1)[voxel])
    offset = (indices - centres)[mixed].T.astype(np.float32)
    u, v, w = np.stack([(0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2], axis=-1)
    weights = (u[:, :, None, None] * v[:, None, :, None] * w[:, None, None, :]).reshape(-1, len(_AROUND))
    result[mixed] = _elect(ids[voxel[mixed]], weights * voters[voxel[mixed]])
    return result


def atlas_stack(labels: Volume, cortex: Volume, flatmap: Flatmap) -> Volume:
    """Project an atlas to a flatmap stack, by a vote of the 27 nearest atlas voxels with quadratic B-spline weights.

    Only cortical voxels vote. Unlabelled ones at the surface abstain, since an atlas and a mask seldom end in the same
    voxel. A column therefore keeps its area up to both ends.

    Parameters
    ----------
    labels
        The atlas in the template.
    cortex
        The cortex mask, on the atlas's grid.
    flatmap
        One hemisphere's mapping.

    Returns
    -------
    The region ids, indexed (flat x, flat y, depth).
    """
    voters = cortex.data & ((labels.data != 0) | ~touching(~cortex.data))
    result = np.empty(flatmap.positions.shape[:2], labels.data.dtype)
    for first in range(0, len(result), CHUNK // 4):
        rows = slice(first, first + CHUNK // 4)
        indices = labels.grid.to_index(flatmap.positions[rows].reshape(-1, 3))
        result[rows] = _vote(labels.data, voters, indices).reshape(-1, flatmap.grid.shape[2])
    return flatmap.fill(result)
