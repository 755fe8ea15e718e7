"""The similarity of projection patterns, and the patterns themselves as vectors."""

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
_SITE_REACH_MM = 0.5
_DEPTHS_SEARCHED = 5
_FAR_AWAY_MM = 1e6
_WELL_EXAMINED = 0.5


def similarities(patterns: Sequence[Array]) -> dict[str, Array]:
    """Cosine similarity and Pearson's correlation between all patterns, each pair over the places that both examined.

    Parameters
    ----------
    patterns : sequence of n (places,) arrays
        With NaN where one was not examined.

    Returns
    -------
    dict of str to (n, n) arrays
        `cosine` and `correlation`; NaN where a pattern is empty, or does not vary.
    """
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
class FlatmapBins:
    """Squares of a flat map's pixels. `members` is (squares, columns)."""

    members: sparse.csr_array

    @classmethod
    def of(cls, flatmap: Flatmap, width_mm: float) -> FlatmapBins:
        squares = flatmap.pixels // max(1, round(width_mm / flatmap.grid.spacing[0]))
        numbers = np.unique(squares, axis=0, return_inverse=True)[1]
        return cls(sparse.csr_array((np.ones(len(numbers), np.float32), (numbers, np.arange(len(numbers))))))

    def means(self, values: Array) -> Array:
        """From (columns, layers) to (squares, layers), over what is not NaN."""
        count = self.members @ np.isfinite(values).astype(np.float32)
        return (self.members @ np.nan_to_num(values)) / np.where(count > 0, count, np.float32(np.nan))


def where_examined(values: Array, coverage: Array) -> Array:
    """NaN where less than half as much was examined as at best."""
    return np.where(coverage > _WELL_EXAMINED * coverage.max(), values, np.float32(np.nan))


def _on_the_left(points: Array, midline: float) -> Array:
    mirrored = points.copy()
    mirrored[..., 0] = midline - np.abs(points[..., 0] - midline)
    return mirrored


def stack_pattern(
    stacks: Sequence[Array], flatmap: Flatmap, bins: FlatmapBins, site: Array, exclusion_mm: float
) -> Array:
    """An injection's projection pattern: its flatmap stacks, averaged over squares with their depths kept.

    Parameters
    ----------
    stacks : sequence of (columns, layers) arrays
        The ipsilateral stack, and perhaps the contralateral one, on `flatmap` and with NaN where not examined.
    flatmap : Flatmap
    bins : FlatmapBins
    site : (3,) array
        The injection's centre in RAS mm, mirrored to the left.
    exclusion_mm : float
        Ipsilateral columns whose middle is nearer to the site are left out.

    Returns
    -------
    (stacks × squares × layers,) array
    """
    middles = _on_the_left(flatmap.positions[:, flatmap.grid.shape[2] // 2], flatmap.midline_mm)
    near = np.linalg.norm(middles - site, axis=1) < exclusion_mm
    ipsilateral = np.where(near[:, None], np.float32(np.nan), stacks[0])
    return np.concatenate([bins.means(stack).ravel() for stack in (ipsilateral, *stacks[1:])])


def flat_places(flatmap: Flatmap, sites: Array) -> Array:
    """Where left `sites` (n, 3) lie on a flat map (n, 2): at the nearest column, since one may be below the cortex."""
    depths = np.linspace(0, flatmap.grid.shape[2] - 1, _DEPTHS_SEARCHED).round().astype(int)
    samples = _on_the_left(flatmap.positions[:, depths], flatmap.midline_mm).reshape(-1, 3)
    distance, nearest = KDTree(samples, balanced_tree=False).query(np.nan_to_num(sites, nan=_FAR_AWAY_MM))
    pixels = flatmap.pixels[nearest // _DEPTHS_SEARCHED]
    places = flatmap.grid.to_world(np.pad(pixels, [(0, 0), (0, 1)]))[:, :2]
    return np.where(distance[:, None] <= _SITE_REACH_MM, places, np.nan)
