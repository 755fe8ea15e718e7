"""The parts of the group's page that compare projection patterns: similarity, partners, reciprocity and tests."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial.distance import pdist

from bmcr_app.core.injections import Kind
from bmcr_app.report.comparison import Scatter, matrix_figure, row_label, scatter_figure
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.paper import Style
from bmcr_app.report.tables import heading_of, table_of
from bmcr_app.statistics.findings import FINDING_COLUMNS, Finding
from bmcr_app.statistics.matrices import reciprocal_share
from bmcr_app.statistics.partners import PAIR_COLUMNS, InjectionPair
from bmcr_app.statistics.patterns import Kinds, SimilarityMatrix, mirrored_sites
from bmcr_app.statistics.reciprocity import AreaConnections

_EXPLAINED_PAIR_COLUMNS = ("regions_spearman", "reciprocal")


def _similarity_picture(kinds: Kinds, matrix: SimilarityMatrix, areas: Mapping[str, str]) -> Picture:
    first, second = kinds
    inches = float(np.clip(2.4 + 0.2 * len(matrix.columns), 5.1, Style.width_inches))
    rows = [row_label(one.id, areas.get(one.id)) for one in matrix.rows]
    columns = [one.id for one in matrix.columns]
    figure = matrix_figure(rows, columns, matrix.values["cosine"], Style("Cosine", inches, "viridis", (0, 1)))
    caption = f"{first.title()} patterns" + ("." if first == second else f" (rows) against {second} ones.")
    return Picture.of(figure, caption, photo=False)


def _decay_plot(kind: Kind, matrix: SimilarityMatrix, midline: float) -> Scatter:
    distances = pdist(mirrored_sites(matrix.rows, midline))
    cosines = matrix.values["cosine"][np.triu_indices(len(matrix.rows), 1)]
    return Scatter(np.array([distances, cosines]), "Distance between injections (mm)", "Cosine", kind.title())


def similarity_part(
    space: str,
    matrices: Mapping[Kinds, SimilarityMatrix],
    *,
    basis: str,
    areas: Mapping[str, str],
    midline: float,
    files: Sequence[str],
) -> Part:
    """`basis` says what the patterns are, and `areas` names each injection's area."""
    pictures = [_similarity_picture(kinds, matrix, areas) for kinds, matrix in matrices.items()]
    within = {first: matrix for (first, second), matrix in matrices.items() if first == second}
    if plots := [_decay_plot(kind, matrix, midline) for kind, matrix in within.items() if len(matrix.rows) > 2]:
        pictures.append(Picture.of(scatter_figure(plots), "Each point is two injections.", photo=False))
    text = "The figures show the cosine between two patterns. The tables also hold Pearson's correlation."
    return Part(f"Similarity in {space}", {"Compared on": basis}, pictures, paragraphs=[text], files=files)


def pairs_part(space: str, kind: Kind, pairs: Sequence[InjectionPair], file: str) -> Part:
    columns = [name for name in PAIR_COLUMNS if getattr(pairs[0], name) is not None]
    explained = [name for name in columns if name in _EXPLAINED_PAIR_COLUMNS]
    text = " ".join(f"{heading_of(name)}: {PAIR_COLUMNS[name]}" for name in explained)
    table = table_of(map(vars, pairs), columns)
    return Part(f"Anterograde against {kind} in {space}", table=table, paragraphs=[text], files=[file])


def reciprocity_part(space: str, found: Sequence[AreaConnections], least_share: float, files: Sequence[str]) -> Part:
    facts, plots = {}, []
    for connections in found:
        points = connections.both_ways
        known = points[:, np.isfinite(points).all(axis=0)]
        connected = int((known > least_share).any(axis=0).sum())
        share = reciprocal_share(points[0], points[1], least_share)
        text = f"{share:.0%} of {connected} connected pair(s)" if connected else "n/a"
        facts[f"Connected both ways, {connections.kind}"] = text
        if points.shape[1] > 2:
            plots.append(Scatter(points, "Share one way", "Share the other way", connections.kind.title(), log=True))
    caption = "Each point is two areas that were both injected. Zeros lie along the edges."
    pictures = [Picture.of(scatter_figure(plots), caption, photo=False)] if plots else []
    rule = (
        f"A connection counts if it holds more than {100 * least_share:g}% of the label: see least_share under [group]."
    )
    return Part(f"Reciprocity in {space}", facts, pictures, paragraphs=[rule], files=files)


def findings_parts(space: str, findings: Sequence[Finding], permutations: int, file: str) -> list[Part]:
    """The tests to report, and apart from them those that have a caveat."""
    parts = []
    if sound := [finding.row for finding in findings if not finding.caveat]:
        text = (
            f"Each test draws {permutations:,} permutations. Nearby injections are alike in any "
            "data, so a test beyond distance asks for more than that. No p is corrected for the number of tests."
        )
        table = table_of(sound, [name for name in FINDING_COLUMNS if name != "caveat"], marked=("p",))
        parts.append(Part(f"Tests in {space}", table=table, paragraphs=[text], files=[file]))
    if plain := [finding.row for finding in findings if finding.caveat]:
        text = "These ignore where the injections lie. Use them to compare with published figures, not as evidence."
        table = table_of(plain, FINDING_COLUMNS)
        parts.append(Part(f"Plain tests in {space}", table=table, paragraphs=[text], files=[file]))
    return parts
