"""The parts of the group's page that compare projection patterns: similarity, partners, reciprocity and tests."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from bmcr_app.core.injections import Kind
from bmcr_app.core.wording import counted
from bmcr_app.report.comparison import Scatter, matrix_figure, row_label, scatter_figure
from bmcr_app.report.group.views import injection_view, injections_in
from bmcr_app.report.links import View
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.paper import Style
from bmcr_app.report.tables import heading_of, table_of
from bmcr_app.statistics.findings import FINDING_COLUMNS, Finding
from bmcr_app.statistics.matrices import reciprocal_share
from bmcr_app.statistics.partners import PAIR_COLUMNS, InjectionPair
from bmcr_app.statistics.patterns import Kinds, SimilarityMatrix, mirrored_sites
from bmcr_app.statistics.reciprocity import AreaConnections

_EXPLAINED_PAIR_COLUMNS = ("regions_spearman", "reciprocal")


def _similarity_picture(
    kinds: Kinds, matrix: SimilarityMatrix, areas: Mapping[str, str], files: Sequence[str]
) -> Picture:
    first, second = kinds
    inches = float(np.clip(2.4 + 0.2 * len(matrix.columns), 5.1, Style.width_inches))
    rows = [row_label(one.id, areas.get(one.id)) for one in matrix.rows]
    columns = [one.id for one in matrix.columns]
    figure = matrix_figure(
        rows, columns, matrix.values["cosine"], Style("Cosine similarity", inches, "viridis", (0, 1))
    )
    caption = f"Similarity of {first} patterns" + ("." if first == second else f" (rows) to {second} ones (columns).")
    stem = first + second.title() * (first != second)
    tables = [file for file in files if file.endswith(f"_stat-cosine_desc-{stem}_similarity.tsv")]
    return Picture.of(figure, caption, photo=False).leading_to(*tables)


def _decay_plot(kind: Kind, matrix: SimilarityMatrix, midline: float) -> Scatter:
    distances = pdist(mirrored_sites(matrix.rows, midline))
    cosines = matrix.values["cosine"][np.triu_indices(len(matrix.rows), 1)]
    return Scatter(
        np.array([distances, cosines]), "Distance between injections (mm)", "Cosine similarity", kind.title()
    )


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
    pictures = [_similarity_picture(kinds, matrix, areas, files) for kinds, matrix in matrices.items()]
    within = {first: matrix for (first, second), matrix in matrices.items() if first == second}
    if plots := [_decay_plot(kind, matrix, midline) for kind, matrix in within.items() if len(matrix.rows) > 2]:
        caption = "Similarity against the distance between the sites. Each point is a pair of injections."
        pictures.append(Picture.of(scatter_figure(plots), caption, photo=False))
    text = (
        "The figures show the cosine similarity of two patterns of label: 1 if they are proportional, and 0 if they do "
        "not overlap. The tables also give Pearson's correlation."
    )
    return Part(
        f"Similarity of patterns in {space}",
        {"Compared on": basis},
        pictures,
        paragraphs=[text],
        files=files,
        group=injections_in(space),
    )


def pairs_part(space: str, kind: Kind, pairs: Sequence[InjectionPair], file: str) -> Part:
    columns = [name for name in PAIR_COLUMNS if getattr(pairs[0], name) is not None]
    explained = [name for name in columns if name in _EXPLAINED_PAIR_COLUMNS]
    text = " ".join(f"{heading_of(name)}: {PAIR_COLUMNS[name]}" for name in explained)

    def views(row: Mapping[str, Any]) -> dict[str, View]:
        kinds = {"anterograde": "anterograde", "partner": kind}
        return {column: injection_view(space, row[column], own, "flatmap") for column, own in kinds.items()}

    table = table_of(map(vars, pairs), columns, views=views)
    return Part(
        f"Anterograde against {kind} in {space}",
        table=table,
        paragraphs=[text],
        files=[file],
        group=injections_in(space),
    )


def reciprocity_part(space: str, found: Sequence[AreaConnections], least_share: float, files: Sequence[str]) -> Part:
    facts, plots = {}, []
    for connections in found:
        points = connections.both_ways
        known = points[:, np.isfinite(points).all(axis=0)]
        connected = int((known > least_share).any(axis=0).sum())
        share = reciprocal_share(points[0], points[1], least_share)
        text = f"{share:.0%} of {counted(connected, 'connected pair')}" if connected else "n/a"
        facts[f"Reciprocal connections, {connections.kind}"] = text
        if points.shape[1] > 2:
            plots.append(
                Scatter(
                    points, "Fraction of label, A to B", "Fraction of label, B to A", connections.kind.title(), log=True
                )
            )
    caption = "Each point is a pair of areas, A and B, that were both injected. Zeros lie along the axes."
    pictures = [Picture.of(scatter_figure(plots), caption, photo=False)] if plots else []
    rule = (
        f"A connection counts as present if it holds more than {100 * least_share:g}% of an injection's label. To "
        "change that threshold, set least_share under [group]."
    )
    return Part(f"Reciprocity in {space}", facts, pictures, paragraphs=[rule], files=files, group=injections_in(space))


def findings_parts(space: str, findings: Sequence[Finding], permutations: int, file: str) -> list[Part]:
    """The tests to report, and apart from them those that have a caveat."""
    parts = []
    if sound := [finding.row for finding in findings if not finding.caveat]:
        text = (
            f"Each test uses {permutations:,} permutations. Nearby injections have similar patterns in any data "
            "(spatial autocorrelation), so a test “beyond distance” asks whether there is more similarity than "
            "distance explains. The p-values are not corrected for multiple comparisons."
        )
        table = table_of(sound, [name for name in FINDING_COLUMNS if name != "caveat"], marked=("p",))
        parts.append(
            Part(f"Tests in {space}", table=table, paragraphs=[text], files=[file], group=injections_in(space))
        )
    if plain := [finding.row for finding in findings if finding.caveat]:
        text = (
            "These permutation tests ignore spatial autocorrelation, so their p-values are too small. Use them to "
            "compare with published figures, not as evidence."
        )
        table = table_of(plain, FINDING_COLUMNS)
        parts.append(
            Part(f"Naive tests in {space}", table=table, paragraphs=[text], files=[file], group=injections_in(space))
        )
    return parts
