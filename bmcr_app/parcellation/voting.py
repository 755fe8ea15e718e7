"""Majorities among labels."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume

VOTES_AT_ONCE = 4_000_000


def majority(groups: Array, labels: Array, incumbents: Array, weights: Array | None = None) -> Array:
    """The commonest label in each group. `incumbents` has a label for each group, which wins ties and empty groups."""
    everyone = np.arange(len(incumbents))
    ids, choices = np.unique(np.r_[labels, incumbents], return_inverse=True)
    votes = np.r_[np.ones(len(labels)) if weights is None else weights, np.full(len(everyone), 1e-6)]
    tally = sparse.csr_array((votes, (np.r_[groups, everyone], choices)), shape=(len(everyone), len(ids)))
    rows = np.repeat(everyone, np.diff(tally.indptr))
    best = tally.data == np.maximum.reduceat(tally.data, tally.indptr[:-1])[rows]
    winners = incumbents.copy()
    winners[rows[best]] = ids[tally.indices[best]]
    return winners


def mode_filter(labels: Volume, radius_mm: float) -> Volume:
    """Each labelled voxel takes the commonest label within a radius. The background neither votes nor changes."""
    reach = np.floor(radius_mm / labels.grid.spacing + 1e-3).astype(int)
    steps = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    steps = steps[np.linalg.norm(steps @ labels.affine[:3, :3].T, axis=1) <= 1.001 * radius_mm]
    padded = np.ascontiguousarray(np.pad(labels.data, reach[:, None]))
    highest = ndimage.maximum_filter(np.where(padded != 0, padded, padded.min()), 2 * reach + 1)
    lowest = ndimage.minimum_filter(np.where(padded != 0, padded, padded.max()), 2 * reach + 1)
    contested = np.flatnonzero((padded != 0) & (highest != lowest))
    offsets = steps @ (np.array(padded.strides) // padded.itemsize)
    result = padded.copy()
    batch = max(1, VOTES_AT_ONCE // len(offsets))
    for first in range(0, len(contested), batch):
        voxels = contested[first : first + batch]
        around = padded.take(voxels[:, None] + offsets)
        result.flat[voxels] = majority(np.nonzero(around)[0], around[around != 0], padded.take(voxels))
    return labels.with_data(result[tuple(slice(r, r + n) for r, n in zip(reach, labels.data.shape, strict=True))])
