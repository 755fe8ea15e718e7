"""How alike projection patterns are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bmcr_app.core.geometry import Array
from bmcr_app.cortex.flatmap import Flatmap

_CHUNK = 20_000
_MIRROR_REACH_MM = 1.0


def similarities(patterns: Sequence[Array]) -> dict[str, Array]:
    """The cosine and the correlation between all patterns. Each pair is compared where neither is NaN."""
    count, sums, squares, products = np.zeros((4, len(patterns), len(patterns)))
    for start in range(0, len(patterns[0]), _CHUNK):
        values = np.array([pattern[start : start + _CHUNK] for pattern in patterns], float)
        known = np.isfinite(values).astype(float)
        values[known == 0] = 0
        count += known @ known.T
        sums += values @ known.T
        squares += values**2 @ known.T
        products += values @ values.T

    def normalised(inner: Array, lengths: Array) -> Array:
        lengths = np.sqrt(np.where(lengths > 1e-10 * squares, lengths, np.nan))
        return (inner / (lengths * lengths.T)).clip(-1, 1)

    means = sums / np.maximum(count, 1)
    return {
        "cosine": normalised(products, squares),
        "correlation": normalised(products - means * sums.T, squares - means * sums),
    }


def nearest_partners(sites: Array, others: Array, within_mm: float) -> list[tuple[int, int]]:
    """Each site with the nearest of the others, if that is near enough. Sites may share a partner."""
    apart = np.nan_to_num(cdist(sites, others), nan=np.inf)
    return [(row, int(own.argmin())) for row, own in enumerate(apart) if own.size and own.min() <= within_mm]


def without_sharing(pairs: Array, sites: Array, others: Array) -> Array:
    """Of the `pairs` (n, 2) that share a partner, the nearest. A shared partner is bound to match itself."""
    order = np.argsort(np.linalg.norm(sites[pairs[:, 0]] - others[pairs[:, 1]], axis=1), kind="stable")
    return pairs[np.sort(order[np.unique(pairs[order, 1], return_index=True)[1]])]


def mirror_columns(flatmap: Flatmap, other: Flatmap) -> Array:
    """For each column of one hemisphere, that of the other at its mirror image, or -1."""
    middle, across = (one.positions[:, one.grid.shape[2] // 2] for one in (flatmap, other))
    mirrored = middle * (-1, 1, 1) + (2 * flatmap.midline_mm, 0, 0)
    distance, nearest = KDTree(across).query(mirrored, distance_upper_bound=_MIRROR_REACH_MM)
    return np.where(np.isfinite(distance), nearest, -1)


@dataclass(frozen=True, eq=False)
class Bins:
    """Squares of a flat map's pixels. `members` is (squares, columns)."""

    members: sparse.csr_array

    @classmethod
    def of(cls, flatmap: Flatmap, width_mm: float) -> Bins:
        squares = flatmap.pixels // max(1, round(width_mm / flatmap.grid.spacing[0]))
        numbers = np.unique(squares, axis=0, return_inverse=True)[1]
        return cls(sparse.csr_array((np.ones(len(numbers), np.float32), (numbers, np.arange(len(numbers))))))

    def means(self, values: Array) -> Array:
        """From (columns, layers) to (squares, layers), over what is not NaN."""
        count = self.members @ np.isfinite(values).astype(np.float32)
        return (self.members @ np.nan_to_num(values)) / np.where(count > 0, count, np.float32(np.nan))
