"""Similarity between projection patterns, and whether it falls with the distance between injections."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bmcr_app.core.geometry import Array
from bmcr_app.core.injections import KINDS, Injection, Kind
from bmcr_app.statistics.findings import Finding
from bmcr_app.statistics.permutation import Permuter, mantel_test
from bmcr_app.statistics.regional import RegionMatrices
from bmcr_app.statistics.similarity import similarities

Kinds = tuple[Kind, Kind]
_COMPARED: list[Kinds] = [*((kind, kind) for kind in KINDS), *(("anterograde", kind) for kind in KINDS[1:])]


@dataclass(frozen=True, eq=False)
class SimilarityMatrix:
    """Similarities, by measure, of the injections of one kind (rows) to those of the same or another."""

    rows: Sequence[Injection]
    columns: Sequence[Injection]
    values: Mapping[str, Array]


def mirrored_sites(injections: Sequence[Injection], midline: float) -> Array:
    """The centres (n, 3), all in the left hemisphere."""
    return np.array([one.mirrored_position(midline) for one in injections]).reshape(-1, 3)


def region_patterns(
    injections: Sequence[Injection], regional: Mapping[Kind, RegionMatrices], sides: Sequence[str]
) -> dict[Injection, Array]:
    """Each injection's shares of its label over the same regions, for where there are no flatmap stacks."""
    profiles = {one: regional[one.kind].profile(one.id, "share") for one in injections if one.kind in regional}
    columns = sorted({(index, side) for profile in profiles.values() for index, side in profile if side in sides})
    patterns = {
        one: np.array([profile.get(column, np.nan) for column in columns])
        for one, profile in profiles.items()
        if profile
    }
    if not any(matrices.sides_differ for matrices in regional.values()):
        return patterns
    # Left and right injections would be compared on the few regions of the midline, where any two are alike.
    return {
        one: np.concatenate([np.where(one.hemisphere == injected, pattern, np.nan) for injected in "LR"])
        for one, pattern in patterns.items()
    }


def similarity_matrices(patterns: Mapping[Injection, Array]) -> dict[Kinds, SimilarityMatrix]:
    """Cosine similarity and Pearson's correlation between projection patterns.

    Parameters
    ----------
    patterns : mapping of Injection to (n,) arrays
        Over the same places, with NaN where one was not examined.

    Returns
    -------
    dict of (kind, kind) to SimilarityMatrix
        Within each kind that has two injections, and of anterograde injections against each other kind.

    References
    ----------
    Skibbe H et al. (2023). The Brain/MINDS Marmoset Connectivity Resource. PLoS Biol 21(6): e3002158.
    """
    if not patterns:
        return {}
    members, everything = list(patterns), similarities(list(patterns.values()))
    places = {kind: [row for row, one in enumerate(members) if one.kind == kind] for kind in KINDS}
    found = {}
    for first, second in _COMPARED:
        rows, columns = places[first], places[second]
        if not (rows and columns) or (first == second and len(rows) < 2):
            continue
        values = {measure: whole[np.ix_(rows, columns)] for measure, whole in everything.items()}
        found[first, second] = SimilarityMatrix([members[i] for i in rows], [members[i] for i in columns], values)
    return found


def distance_decay_tests(within: SimilarityMatrix, midline: float, permuter: Permuter) -> list[Finding]:
    """Mantel's test of whether nearer injections of one kind have more similar patterns, for each measure."""
    sites, kind = mirrored_sites(within.rows, midline), within.rows[0].kind
    nearness = -cdist(sites, sites)
    return [
        Finding("Are nearer injections more alike?", kind, measure, "Mantel", mantel_test(values, nearness, permuter))
        for measure, values in within.values.items()
    ]
