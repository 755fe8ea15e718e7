"""The whole comparison of projection patterns in one space: similarity, partners, reciprocity and their tests."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.injections import KINDS, Injection, Kind
from bmcr_app.statistics.findings import LEAST_FOR_TESTS, Finding, unmet_needs
from bmcr_app.statistics.partners import InjectionPair, describe_pairs, find_partners, partner_tests
from bmcr_app.statistics.patterns import Kinds, SimilarityMatrix, distance_decay_tests, similarity_matrices
from bmcr_app.statistics.permutation import FEWEST, Permuter
from bmcr_app.statistics.reciprocity import AreaConnections, area_connections, reciprocity_tests
from bmcr_app.statistics.regional import RegionMatrices
from bmcr_app.statistics.settings import GroupSettings


@dataclass(frozen=True)
class ProjectionComparison:
    """`pairs` is by the partners' kind. `needs` says which analyses there were too few injections for."""

    similarity: Mapping[Kinds, SimilarityMatrix]
    pairs: dict[Kind, list[InjectionPair]] = field(default_factory=dict)
    reciprocity: list[AreaConnections] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    needs: list[str] = field(default_factory=list)


def compare_projections(
    injections: Sequence[Injection],
    patterns: Mapping[Injection, Array],
    regional: Mapping[Kind, RegionMatrices],
    settings: GroupSettings,
    *,
    space: str,
    midline: float,
    seed: int = 0,
) -> ProjectionComparison:
    """Compare injections with each other, within each kind of data and between kinds.

    Parameters
    ----------
    injections : sequence of Injection
        All that are in the space.
    patterns : mapping of Injection to (n,) arrays
        Of those that have one, over the same places, with NaN where one was not examined.
    regional : mapping of kind to RegionMatrices
        The matrices of the main atlas.
    settings : GroupSettings
    space : str
        The template's name, for the sentences in `needs`.
    midline : float
        The x of the plane between the hemispheres, in mm.
    seed : int
        Every test starts from it.

    Returns
    -------
    ProjectionComparison
        Its `findings` are the tests that could be made, with those that have no caveat first.

    References
    ----------
    Skibbe H et al. (2023). The Brain/MINDS Marmoset Connectivity Resource. PLoS Biol 21(6): e3002158.
    """
    found, permuter = (ProjectionComparison(similarity_matrices(patterns)), Permuter(settings.permutations, seed))
    counts, findings = Counter(one.kind for one in injections), list[Finding]()
    for kind in (kind for kind in KINDS if counts[kind]):
        least = {"similarity": 2, "a test of similarity": FEWEST}
        found.needs.extend(unmet_needs(f"injections with {kind} data in {space}", counts[kind], least))
        if within := found.similarity.get((kind, kind)):
            findings += distance_decay_tests(within, midline, permuter)

    for kind in KINDS[1:]:
        across = found.similarity.get(("anterograde", kind))
        if across is None:
            found.needs.append(f"Comparing anterograde and {kind} patterns needs both kinds of data in {space}.")
            continue
        pairs = find_partners(across, midline, settings.nearby_mm)
        partners = len({column for _, column in pairs})
        near = f" within {settings.nearby_mm:g} mm" if kind == "retrograde" else ""
        things = f"injections with {kind} data and an anterograde partner{near} in {space}"
        found.needs.extend(unmet_needs(things, partners, LEAST_FOR_TESTS))
        if pairs:
            found.pairs[kind] = describe_pairs(across, pairs, regional, midline, settings.least_share)
        if partners >= FEWEST:
            findings += partner_tests(found.similarity, kind, np.array(pairs), midline, permuter)

    for kind in (kind for kind in regional if kind != "streamline"):
        connections = area_connections(regional[kind], midline)
        areas, least = len(connections.names), {"reciprocity": 2, **LEAST_FOR_TESTS}
        found.needs.extend(unmet_needs(f"areas with {kind} injections in {space}", areas, least))
        if areas >= 2:
            found.reciprocity.append(connections)
            findings += reciprocity_tests(connections, permuter)

    made = [finding for finding in findings if np.isfinite(finding.result.p)]
    found.findings.extend(sorted(made, key=lambda finding: bool(finding.caveat)))
    return found
