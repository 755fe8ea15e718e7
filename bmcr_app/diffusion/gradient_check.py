"""Find a flipped or swapped axis in a gradient table.

Such a mistake leaves FA and MD as they are, but turns the fibres away from their bundles. So each of the 24 possible
tables is scored by how well a fibre continues in the voxels that it points to (after Schilling 2019).
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.io.tables.gradients import bvec_axes
from bmcr_app.spaces.resample import sample_nearest

_MOST_VOXELS, _LEAST_VOXELS = 20_000, 200
_REACH_VOXELS = (-2.5, -1.5, 1.5, 2.5)
_SURE, _GAIN = 6, 1.02
"""Another table must score this many standard errors higher, and by this factor."""


@dataclass(frozen=True, eq=False)
class GradientFlip:
    """`remedy` multiplies RAS directions. `words` name it by the rows of the bvec file."""

    remedy: Array
    words: str
    gain: float


def _words(order: tuple[int, ...], signs: tuple[int, ...]) -> str:
    rows = ", ".join(f"{'-' * (sign < 0)}{'xyz'[axis]}" for axis, sign in zip(order, signs, strict=True))
    if order == (0, 1, 2):
        return f"its {'xyz'[signs.index(-1)]} axis is flipped (the rows should be {rows})"
    return f"its axes are swapped (the rows should be {rows})"


def find_gradient_flip(fibres: Volume) -> GradientFlip | None:
    """Detect a flipped or swapped gradient axis by the fibre coherence of all 24 possible tables.

    Parameters
    ----------
    fibres
        The principal eigenvector times FA, with shape (x, y, z, 3) in RAS, on the scan's own grid.

    Returns
    -------
    The correction, or None if no table is clearly more coherent than the given one.

    References
    ----------
    Schilling et al. (2019), Magnetic Resonance Imaging 57: 194–209.
    """
    strengths = np.linalg.norm(fibres.data, axis=3)
    if np.count_nonzero(strengths) < _LEAST_VOXELS:
        return None
    voxels = np.argwhere(strengths >= np.percentile(strengths[strengths > 0], 60))
    voxels = voxels[:: -(-len(voxels) // _MOST_VOXELS)]
    points, own = fibres.grid.to_world(voxels), fibres.data[tuple(voxels.T)]
    units = own / np.linalg.norm(own, axis=1, keepdims=True)
    parts = [fibres.with_data(fibres.data[..., axis]) for axis in range(3)]
    axes, step = bvec_axes(fibres.affine), np.cbrt(fibres.grid.voxel_volume)
    scores = {}
    for order, signs in itertools.product(
        itertools.permutations(range(3)), ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
    ):
        remedy = axes @ (np.eye(3)[list(order)] * np.array(signs)[:, None]) @ axes.T
        ahead = points + np.multiply.outer(step * np.array(_REACH_VOXELS), units @ remedy.T)
        there = np.stack([sample_nearest(part, ahead) for part in parts], axis=-1)
        lengths = np.maximum(np.linalg.norm(there, axis=-1), 1e-9)
        # The angle between two fibres is the same under every table; only the neighbour changes.
        scores[order, signs] = remedy, (lengths * ((there * units).sum(axis=-1) / lengths) ** 8).mean(axis=0)
    best = max(scores, key=lambda table: scores[table][1].mean())
    given, (remedy, score) = next(iter(scores.values()))[1], scores[best]
    lead, gain = score - given, float(score.mean() / max(given.mean(), 1e-9))
    if gain > _GAIN and lead.mean() > _SURE * lead.std() / np.sqrt(len(lead)):
        return GradientFlip(remedy, _words(*best), gain)
    return None
