"""One atlas from the clusters of several brains, and how well it predicts others (Liu et al. 2018, section 2.4.2)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.parcellation.mirror import beyond_midline, mirror, reflected
from bmcr_app.parcellation.overlap import Overlap, disagreement, renumber
from bmcr_app.parcellation.voting import VOTES_AT_ONCE, majority

_LEAST_SHARE = 0.2
"""Of the smaller of two clusters, that they must share to be paired."""
_GROUP_SIZES, _GROUPS, _TESTED, _VOXELS = 8, 10, 4, 30_000


@dataclass(frozen=True, eq=False)
class Combination:
    """`votes` (samples, places) holds matched ids, and `places` gives each voxel's place in it from 1, or 0."""

    places: Volume
    votes: Array
    subjects: Array
    winners: Array

    def spread(self, values: Array) -> Volume:
        return self.places.with_data(np.r_[values.dtype.type(0), values][self.places.data])

    @property
    def labels(self) -> Volume:
        """The maximum-probability map."""
        return self.spread(self.winners)

    def probability(self, region: int | Array) -> Volume:
        """The share of the samples that give each voxel to a region."""
        return self.spread(((self.votes == region) & (self.votes != 0)).mean(axis=0, dtype=np.float32))


def match(labels: Array, reference: Array, sides: Array) -> Array:
    """Relabel clusters with the reference's ids by Hungarian matching on each side; others by greatest overlap."""
    matched = np.zeros(len(labels), np.int64)
    for side in np.unique(sides):
        own = sides == side
        overlap = Overlap.of(labels[own], reference[own])
        smaller = np.minimum.outer(overlap.counts.sum(axis=1), overlap.counts.sum(axis=0))
        clear = Overlap(overlap.rows, overlap.columns, overlap.counts * (overlap.counts >= _LEAST_SHARE * smaller))
        matched[own] = renumber(labels[own], overlap.largest() | clear.one_to_one())
    return matched


def _winners(votes: Array) -> Array:
    """The commonest id at each place, and the highest of those that tie; 0 where most samples have none."""
    winners = votes[0].copy()
    contested = np.flatnonzero((votes != winners).any(axis=0))
    for places in np.array_split(contested, len(contested) * len(votes) // VOTES_AT_ONCE + 1):
        some = votes[:, places]
        winners[places] = majority(np.nonzero(some)[1], some[some != 0], np.zeros(len(places), votes.dtype))
    return winners * (2 * np.count_nonzero(votes, axis=0) >= len(votes))


def _matched(samples: Array, sides: Array, keep_ids: bool) -> Array:
    """Matched to the first, and then to the majority, so that the first's own borders count for no more."""
    votes = samples
    for again in () if keep_ids else (False, True):
        reference = _winners(votes) if again else samples[0]
        votes = np.array([match(sample, reference, sides) for sample in samples])
    return votes


def _settle_ties(places: Array, mask: Array, votes: Array) -> Array:
    """The winners, where a tie goes to the id with more votes in the 26 voxels around (Eickhoff et al. 2005)."""
    winners = _winners(votes)
    tied = np.flatnonzero(winners != -_winners(-votes))
    padded = np.pad(places, 1)
    steps = np.indices((3, 3, 3)).reshape(3, -1).T
    voxels = np.argwhere(mask)
    weights = np.where((steps == 1).all(axis=1), 27.0 * len(votes), 1.0)
    for some in np.array_split(tied, 27 * len(tied) * len(votes) // VOTES_AT_ONCE + 1):
        around = padded[tuple(np.moveaxis(voxels[some, None] + steps, -1, 0))]
        ids = votes[:, around - 1] * (around > 0)
        _, groups, step = np.nonzero(ids)
        winners[some] = majority(groups, ids[ids != 0], winners[some], weights[step])
    return winners


def _sides(places: Volume, midline_mm: float | None) -> Array:
    sides = np.zeros(int(places.data.max()) + 1, bool)
    if midline_mm is not None:
        sides[places.data[~beyond_midline(places.grid, midline_mm, "L")]] = True
    return sides[1:]


def combine(
    atlases: Sequence[Volume], midline_mm: float | None = None, *, fold: bool = False, keep_ids: bool = False
) -> Combination:
    """Match the regions of several atlases, and give each voxel its commonest label (Liu et al. 2018, section 2.4.2).

    Parameters
    ----------
    atlases
        Label images on one grid. The result has the ids of the first.
    midline_mm
        With it, each hemisphere is matched by itself.
    fold
        Make each hemisphere a sample of its own, and the result symmetric.
    keep_ids
        Do not match: an id means the same in every atlas.

    Returns
    -------
    Every sample's votes, from which the maximum probability atlas and the probability maps follow.
    """
    images = [atlas.data for atlas in atlases]
    subjects = np.arange(len(atlases))
    if fold and midline_mm is not None:
        right = ~beyond_midline(atlases[0].grid, midline_mm, "L")
        images = [side.data * right for atlas in atlases for side in (atlas, reflected(atlas, midline_mm))]
        images[:2] = sorted(images[:2], key=lambda image: -len(np.unique(image)))
        sizes = np.array([np.count_nonzero(image) for image in images])
        drawn = np.flatnonzero(sizes > 0.1 * sizes.reshape(-1, 2).max(axis=1).repeat(2))
        images, subjects = [images[n] for n in drawn], drawn // 2
    mask = np.zeros(images[0].shape, bool)
    for image in images:
        mask |= image != 0
    places = atlases[0].with_data(np.zeros(mask.shape, np.int32))
    places.data[mask] = 1 + np.arange(np.count_nonzero(mask))
    votes = _matched(np.array([image[mask] for image in images], np.int64), _sides(places, midline_mm), keep_ids)
    winners = _settle_ties(places.data, mask, votes)
    return Combination(
        mirror(places, midline_mm, "R") if fold and midline_mm is not None else places, votes, subjects, winners
    )


def leave_out(
    combination: Combination, midline_mm: float | None, rng: np.random.Generator, *, keep_ids: bool = False
) -> dict[int, list[float]]:
    """Leave-k-out cross-validation: how far a group's maximum-probability map disagrees with other subjects.

    Parameters
    ----------
    combination
        The matched labels of all subjects.
    midline_mm
        With it, each hemisphere is matched by itself.
    rng
        Draws the groups, the subjects left out and up to 30,000 voxels.
    keep_ids
        Do not match: an id means the same in every atlas.

    Returns
    -------
    For each group size, the fraction of voxels labelled differently in each trial.

    References
    ----------
    Liu et al. (2018), NeuroImage 169: 106–116, section 2.4.2.
    """
    some = rng.permutation(combination.votes.shape[1])[:_VOXELS]
    votes = combination.votes[:, some]
    subjects = combination.subjects
    sides = _sides(combination.places, midline_mm)[some]
    count = int(subjects.max()) + 1
    rates: dict[int, list[float]] = {}
    for size in np.unique(np.linspace(1, count - 1, _GROUP_SIZES * (count > 1)).round().astype(int)).tolist():
        every = math.comb(count, size) <= _GROUPS
        drawn = (tuple(rng.permutation(count)[:size]) for _ in range(_GROUPS))
        for group in itertools.combinations(range(count), size) if every else drawn:
            inside = np.isin(subjects, group)
            predicted = _winners(votes[inside])
            for sample in votes[rng.permutation(np.flatnonzero(~inside))[:_TESTED]]:
                rate = disagreement(sample if keep_ids else match(sample, predicted, sides), predicted)
                rates.setdefault(size, []).append(rate)
    return rates
