"""The structural connectome: streamlines counted between the regions in which they end."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from bmcr_app.core.geometry import Array
from bmcr_app.core.streamlines import Streamlines
from bmcr_app.spaces.parcels import Parcels
from bmcr_app.spaces.resample import sample_nearest

_FEWEST_PAIRS = 3


class Connectome:
    """Takes streamlines in batches. Its matrices are symmetric, and NaN for a region without a voxel."""

    def __init__(self, parcels: Parcels, search_mm: float) -> None:
        self.parcels, self._search_mm = parcels, search_mm
        labelled = np.argwhere(parcels.numbers.data)
        self._tree = KDTree(parcels.numbers.grid.to_world(labelled), balanced_tree=False)
        self._numbers = np.r_[parcels.numbers.data[tuple(labelled.T)], 0]  # the tree's answer for "none" is the last
        self._sums = np.zeros((2, len(parcels.nodes) + 1, len(parcels.nodes) + 1))

    def add(self, ends: Array, lengths: Array) -> None:
        """`ends` has shape (n, 2, 3). An end outside every region goes to the nearest within reach."""
        numbers = sample_nearest(self.parcels.numbers, ends)
        loose = numbers == 0
        numbers[loose] = self._numbers[self._tree.query(ends[loose], distance_upper_bound=self._search_mm)[1]]
        pairs = tuple(np.sort(numbers, axis=1).T)
        np.add.at(self._sums[0], pairs, 1)
        np.add.at(self._sums[1], pairs, lengths)

    @property
    def streamlines(self) -> int:
        return int(self._sums[0].sum())

    @property
    def joining(self) -> int:
        """How many streamlines join two different regions."""
        return int(np.triu(self._sums[0, 1:, 1:], 1).sum())

    def _matrix(self, layer: int) -> Array:
        upper, imaged = np.triu(self._sums[layer, 1:, 1:], 1), self.parcels.voxels > 0
        return np.where(np.outer(imaged, imaged), upper + upper.T, np.nan)

    @property
    def counts(self) -> Array:
        """Streamlines that return to their own region are not counted."""
        return self._matrix(0)

    @property
    def lengths(self) -> Array:
        return self._matrix(1) / np.where(self.counts > 0, self.counts, np.nan)

    @property
    def probabilities(self) -> Array:
        """The share of one region's streamlines that reach the other, averaged over both directions."""
        shares = self.counts / np.maximum(np.nansum(self.counts, axis=1, keepdims=True), 1)
        return (shares + shares.T) / 2


def build_connectomes(
    batches: Iterable[Streamlines], atlases: Mapping[str, Parcels], search_mm: float
) -> dict[str, Connectome]:
    """Count a tractogram's streamlines between the regions in which they end (Liu et al. 2018, section 2.5.1).

    Parameters
    ----------
    batches : iterable of Streamlines
        They are read once for all atlases, and not at all if there is none.
    atlases : mapping of str to Parcels
        In the space of the streamlines.
    search_mm : float
        An end outside every region goes to the nearest labelled voxel within this distance.

    Returns
    -------
    dict of Connectome
        By atlas.
    """
    connectomes = {name: Connectome(parcels, search_mm) for name, parcels in atlases.items()}
    for batch in batches if connectomes else ():
        ends, lengths = batch.ends, batch.lengths
        for connectome in connectomes.values():
            connectome.add(ends, lengths)
    return connectomes


def edges_of(matrix: Array) -> Array:
    """Each pair of regions once."""
    return matrix[np.triu_indices(len(matrix), 1)]


def within_hemispheres(matrix: Array, pairs: Array) -> tuple[Array, Array]:
    """The edges among the left regions, and the same ones on the right. `pairs` are the homologues."""
    left, right = (edges_of(matrix[np.ix_(side, side)]) for side in pairs.T)
    return left, right


def agreement(one: Array, other: Array) -> dict[str, float]:
    """Correlations over the edges that both have measured. Pearson's follows the few strongest, Spearman's all."""
    known = np.isfinite(one) & np.isfinite(other)
    one, other = one[known], other[known]
    if len(one) < _FEWEST_PAIRS or not (np.ptp(one) and np.ptp(other)):
        return {"pearson": np.nan, "spearman": np.nan, "edges": len(one)}
    pearson, spearman = (float(test(one, other).statistic) for test in (stats.pearsonr, stats.spearmanr))
    return {"pearson": pearson, "spearman": spearman, "edges": len(one)}


def mean_of(matrices: Array) -> Array:
    """Over the first axis, and over those that are not NaN."""
    known = np.isfinite(matrices).sum(axis=0)
    return np.nansum(matrices, axis=0) / np.where(known, known, np.nan)
