"""Each injection's nearest sites and most similar patterns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bmcr_app.core.geometry import Array
from bmcr_app.core.injections import Injection
from bmcr_app.statistics.patterns import Kinds, SimilarityMatrix, mirrored_sites

MOST_LISTED = 5


@dataclass(frozen=True)
class Neighbour:
    """A rank counts from 1, and is None beyond `MOST_LISTED`."""

    other: Injection
    distance_mm: float
    cosine: float
    site_rank: int | None
    pattern_rank: int | None


def _ranks(values: Array) -> dict[int, int]:
    """By place, those of the smallest known values."""
    order = np.argsort(values, kind="stable")[:MOST_LISTED]
    return {place: rank for rank, place in enumerate(order.tolist(), 1) if np.isfinite(values[place])}


def _cosines(traced: Sequence[Injection], similarity: Mapping[Kinds, SimilarityMatrix]) -> Array:
    cosines, place = np.full((len(traced), len(traced)), np.nan), {one: row for row, one in enumerate(traced)}
    for matrix in (matrix for kinds, matrix in similarity.items() if "streamline" not in kinds):
        rows, columns = ([place[one] for one in own] for own in (matrix.rows, matrix.columns))
        cosines[np.ix_(rows, columns)] = cosines.T[np.ix_(rows, columns)] = matrix.values["cosine"]
    return cosines


def find_neighbours(
    injections: Sequence[Injection], similarity: Mapping[Kinds, SimilarityMatrix], midline: float
) -> dict[Injection, list[Neighbour]]:
    """For each anterograde and retrograde injection, the others that lie nearest or whose patterns are most alike.

    Parameters
    ----------
    injections : sequence of Injection
    similarity : mapping of (kind, kind) to SimilarityMatrix
    midline : float
        The x of the plane between the hemispheres, in mm. Sites are mirrored to one side of it.

    Returns
    -------
    dict of Injection to list of Neighbour
        With the most similar first. A pattern that shares nothing is not ranked.
    """
    traced = [one for one in injections if one.kind != "streamline"]
    sites, cosines, found = mirrored_sites(traced, midline), _cosines(traced, similarity), {}
    distances = cdist(sites, sites)
    np.fill_diagonal(distances, np.nan)
    np.fill_diagonal(cosines, np.nan)
    for one, apart, alike in zip(traced, distances, cosines, strict=True):
        near, similar = _ranks(apart), _ranks(np.where(alike > 0, -alike, np.nan))
        if places := list(similar | near):
            found[one] = [
                Neighbour(traced[at], float(apart[at]), float(alike[at]), near.get(at), similar.get(at))
                for at in places
            ]
    return found
