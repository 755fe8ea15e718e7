"""Settle the voxels on which two atlases disagree by their connections (Liu et al. 2018, section 2.2.3).

Any voxel that moves lowers the disagreement, right or wrong. So the same is done with controls that know nothing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.parcellation.columns import Columns
from bmcr_app.parcellation.overlap import Overlap, disagreement
from bmcr_app.parcellation.profiles import Profiles, pooling, unit_rows
from bmcr_app.parcellation.voting import majority

DECOYS = 5
_WAVES, _WAVELENGTH_MM = 24, 8.0


@dataclass(frozen=True, eq=False)
class Refinement:
    """The refined atlas, and shares of the voxels that both atlases label.

    `decoys` holds the disagreement before and after, when the second atlas is the first with its borders displaced at
    random. `repeated` is the share of the moves by one half of the streamlines that the other half makes too, and
    `repeated_by_chance` the share of all disputed voxels that the other half moves.
    """

    labels: Volume
    before: float
    after: float
    decoys: Array
    repeated: float
    repeated_by_chance: float

    @property
    def beats_decoys(self) -> bool:
        """Whether a larger share of the disputed voxels went to the second atlas than to any decoy."""
        return bool((self.after * self.decoys[:, 0] < self.decoys[:, 1] * self.before).all())


@dataclass(frozen=True, eq=False)
class _Judge:
    """Labelled voxels' columns, with the profiles, and which regions (numbered from 1) border on each other."""

    owners: Array
    sides: Array
    pool: sparse.csr_array
    adjacent: Array

    def moves(self, own: Array, other: Array, counts: sparse.csr_array) -> Array:
        """Which voxels are more like the other atlas's region than their own, as the agreed columns define both."""
        agreed = majority(self.owners, np.where(own == other, own, 0), np.zeros(len(self.sides), own.dtype))
        regions = len(self.adjacent)
        members = np.flatnonzero(agreed)
        shares = 1 / counts.sum(axis=1)[members].clip(1)
        gather = (shares, (agreed[members] + regions * self.sides[members], members))
        cores = unit_rows(sparse.csr_array(gather, shape=(2 * regions, len(agreed))) @ counts)
        disputed = np.flatnonzero((own != other) & self.adjacent[own, other])
        first, second = (labels[disputed] + regions * self.sides[self.owners[disputed]] for labels in (own, other))
        # Between profiles of unit length, the smaller Euclidean distance is the larger product.
        similarity = np.zeros((2, len(disputed)))
        for start in range(0, 2 * regions, 64):
            products = self.pool @ (counts @ cores[start : start + 64].T.toarray(order="C").astype(np.float32))
            for found, core in zip(similarity, (first, second), strict=True):
                these = (core >= start) & (core < start + 64)
                found[these] = products[self.owners[disputed[these]], core[these] - start]
        result = np.zeros(len(own), bool)
        result[disputed] = (similarity[1] > similarity[0]) & (np.diff(cores.indptr)[first] > 0)
        return result


def _adjacency(labels: Array, ids: Array) -> Array:
    adjacent = np.zeros((len(ids),) * 2, bool)
    for axis in range(3):
        data = np.moveaxis(labels, axis, 0)
        differ = data[1:] != data[:-1]
        faces = Overlap.of(data[1:][differ], data[:-1][differ])
        rows, columns = ((np.argmax(side[:, None] == ids, axis=1)) for side in (faces.rows, faces.columns))
        adjacent[np.ix_(rows, columns)] |= faces.counts > 0
    return adjacent | adjacent.T


def _decoy(own: Array, owners: Array, feet: Array, wanted: float, rng: np.random.Generator) -> Array:
    """The labels, moved along the cortex by a smooth random field until they differ by the wanted share."""
    by_column = majority(owners, own, np.zeros(len(feet), own.dtype))
    labelled = np.flatnonzero(by_column)
    waves = rng.normal(0, 2 * np.pi / _WAVELENGTH_MM / np.sqrt(3), (3, _WAVES))
    field = np.sin(feet @ waves + rng.uniform(0, 2 * np.pi, _WAVES)) @ rng.normal(0, _WAVES**-0.5, (_WAVES, 3))
    tree, low, high = KDTree(feet[labelled]), 0.0, 4.0
    for _ in range(8):
        size = (low + high) / 2
        moved = by_column[labelled[tree.query(feet + size * field, eps=0.1)[1]]]
        decoy = np.where((moved != by_column)[owners], moved[owners], own)
        low, high = (size, high) if np.mean(decoy != own) < wanted else (low, size)
    return decoy


def refine(
    labels: Volume, second: Volume, columns: Columns, profiles: Profiles, rng: np.random.Generator
) -> Refinement:
    """Reassign the voxels on which two atlases disagree, by their connectivity profiles.

    A disputed voxel goes to the second atlas's region if that borders on its own, and if its profile is nearer to that
    region's mean profile.

    Parameters
    ----------
    labels, second
        Atlases with the same ids, on the grid of the columns.
    columns
        The cortical columns.
    profiles
        Their connectivity profiles.
    rng
        Draws the decoys: control atlases whose borders are displaced at random.

    Returns
    -------
    The refined atlas, and the disagreement before and after, with the second atlas and with each decoy.

    References
    ----------
    Liu et al. (2018), NeuroImage 169: 106–116, section 2.2.3.
    """
    judged = (labels.data != 0) & (second.data != 0)
    owners = columns.of_voxels(judged)
    total = len(owners)
    judged[judged] = owners >= 0
    ids = np.r_[0, np.setdiff1d(np.union1d(labels.data, second.data), 0)]
    own, other = (1 + np.searchsorted(ids[1:], volume.data[judged]) for volume in (labels, second))
    profiles = profiles.of(np.arange(len(columns)))
    sides = columns.hemispheres.get("R", np.zeros(len(columns), bool)).astype(np.intp)
    judge = _Judge(
        owners[owners >= 0], sides, pooling(columns.feet, profiles.streamlines), _adjacency(labels.data, ids)
    )
    counts = profiles.halves[0] + profiles.halves[1]
    result = labels.data.astype(np.result_type(labels.data, second.data))
    result[judged] = ids[np.where(judge.moves(own, other, counts), other, own)]

    before, decoys = disagreement(labels.data, second.data), []
    for _ in range(DECOYS):
        decoy = _decoy(own, judge.owners, columns.feet, before * total / len(own), rng)
        differ = decoy != own
        decoys.append([differ.sum() / total, (differ & ~judge.moves(own, decoy, counts)).sum() / total])
    first, again = (judge.moves(own, other, half)[own != other] for half in profiles.halves)
    repeated, by_chance = (float(votes.mean()) if len(votes) else np.nan for votes in (again[first], again))
    after = disagreement(result, second.data)
    return Refinement(labels.with_data(result), before, after, np.array(decoys), repeated, by_chance)
