"""Anterograde injections against their partners: the nearest retrograde injection, or their own streamlines."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.connectivity.correlation import spearman
from bmcr_app.core.geometry import Array
from bmcr_app.core.injections import Injection, Kind
from bmcr_app.statistics import permutation, spatial_tests
from bmcr_app.statistics.findings import BEYOND_DISTANCE, PASSED_BY_DISTANCE, Finding
from bmcr_app.statistics.matrices import reciprocal_share
from bmcr_app.statistics.patterns import Kinds, SimilarityMatrix, mirrored_sites
from bmcr_app.statistics.permutation import Permuter
from bmcr_app.statistics.regional import RegionMatrices
from bmcr_app.statistics.similarity import nearest_partners, without_sharing
from bmcr_app.statistics.spatial_tests import Similarities

PAIR_COLUMNS = {
    "anterograde": "The anterograde injection.",
    "partner": "The nearest retrograde injection, or the streamlines from the same site.",
    "distance_mm": "Between their centres, once both are on one side.",
    "cosine": "The cosine between their patterns.",
    "correlation": "Pearson's correlation of their patterns.",
    "regions_spearman": "Spearman's correlation over the ipsilateral regions of the main atlas.",
    "reciprocal": "Of the regions that hold axons or labelled cells, the share that holds both.",
}
_PARTNERS_ALIKE = "Are partners more alike than other pairs?"
_KINDS_AGREE = "Do both find the same injections alike?"
_TOO_SMALL = "Its p is too small even for unrelated data, and distance alone passes it."


@dataclass(frozen=True)
class InjectionPair:
    """Its fields are explained in `PAIR_COLUMNS`. Streamlines have no direction, and so nothing `reciprocal`."""

    anterograde: str
    partner: str
    distance_mm: float
    cosine: float
    correlation: float
    regions_spearman: float
    reciprocal: float | None


def find_partners(across: SimilarityMatrix, midline: float, nearby_mm: float) -> list[tuple[int, int]]:
    """The row of each anterograde injection that has a partner, and that partner's column."""
    if across.columns[0].kind == "retrograde":
        sites, others = (mirrored_sites(across.rows, midline), mirrored_sites(across.columns, midline))
        return nearest_partners(sites, others, nearby_mm)
    ids = [one.id for one in across.columns]
    return [(row, ids.index(one.id)) for row, one in enumerate(across.rows) if one.id in ids]


def _shared_regions(one: Injection, other: Injection, regional: Mapping[Kind, RegionMatrices]) -> Array:
    """Both injections' values (2, regions) in the ipsilateral regions that both tables have."""
    if not {one.kind, other.kind} <= regional.keys():
        return np.zeros((2, 0))
    measure = "share" if other.kind == "retrograde" else "density"
    first, second = (regional[each.kind].profile(each.id, measure) for each in (one, other))
    shared = [(first[region], second[region]) for region in first if region in second and region[1] == "ipsi"]
    return np.array(shared).reshape(-1, 2).T


def describe_pairs(
    across: SimilarityMatrix,
    pairs: Sequence[tuple[int, int]],
    regional: Mapping[Kind, RegionMatrices],
    midline: float,
    least_share: float,
) -> list[InjectionPair]:
    """How well each pair agrees, in its patterns and over the regions of the `regional` matrices."""
    described = []
    for row, column in pairs:
        one, other = across.rows[row], across.columns[column]
        there, back = _shared_regions(one, other, regional)
        pair = InjectionPair(
            anterograde=one.id,
            partner=other.id,
            distance_mm=float(np.linalg.norm(other.mirrored_position(midline) - one.mirrored_position(midline))),
            cosine=float(across.values["cosine"][row, column]),
            correlation=float(across.values["correlation"][row, column]),
            regions_spearman=spearman(there, back),
            reciprocal=reciprocal_share(there, back, least_share) if other.kind == "retrograde" else None,
        )
        described.append(pair)
    return described


def partner_tests(
    matrices: Mapping[Kinds, SimilarityMatrix], kind: Kind, pairs: Array, midline: float, permuter: Permuter
) -> list[Finding]:
    """Test whether anterograde patterns agree with those of another kind.

    BMCR's test takes all pairs. The others take each partner once, since a shared one is bound to match itself.

    Parameters
    ----------
    matrices : mapping of (kind, kind) to SimilarityMatrix
        Within both kinds, and between them.
    kind : {"retrograde", "streamline"}
    pairs : (n, 2) array of int
        From `find_partners`.
    midline : float
        The x of the plane between the hemispheres, in mm.
    permuter : Permuter

    Returns
    -------
    list of Finding
        Four for each measure of similarity.

    References
    ----------
    Skibbe H et al. (2023). The Brain/MINDS Marmoset Connectivity Resource. PLoS Biol 21(6): e3002158.
    """
    across, data = matrices["anterograde", kind], f"anterograde and {kind}"
    sites, others = (mirrored_sites(across.rows, midline), mirrored_sites(across.columns, midline))
    rows, columns = without_sharing(pairs, sites, others).T
    all_rows, all_columns = pairs.T
    findings = []
    for measure, between in across.values.items():
        anterograde = matrices["anterograde", "anterograde"].values[measure]
        partners = matrices[kind, kind].values[measure]
        first, second = (Similarities(anterograde, sites).take(rows), Similarities(partners, others).take(columns))
        whitened = spatial_tests.partners_test(between[np.ix_(rows, columns)], first, second, permuter)
        beyond = spatial_tests.matrices_test(first, second, permuter)
        mantel = permutation.mantel_test(first.values, second.values, permuter)

        all_partners = partners[np.ix_(all_columns, all_columns)]
        all_partners[all_columns[:, None] == all_columns] = np.nan
        entries = permutation.entries_test(anterograde[np.ix_(all_rows, all_rows)], all_partners, permuter)
        findings += [
            Finding(_PARTNERS_ALIKE, data, measure, "whitened", whitened),
            Finding(_KINDS_AGREE, data, measure, BEYOND_DISTANCE, beyond),
            Finding(_KINDS_AGREE, data, measure, "Mantel", mantel, PASSED_BY_DISTANCE),
            Finding(_KINDS_AGREE, data, measure, "BMCR's, entries shuffled", entries, _TOO_SMALL),
        ]
    return findings
