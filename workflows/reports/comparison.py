"""The parts of the group's page that compare brains."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import pdist

from bmcr_app import __version__
from bmcr_app.core.wording import listed
from bmcr_app.report.comparison import (
    Scatter,
    backdrop_of,
    flat_picture,
    maps_figure,
    matrix_figure,
    row_label,
    scatter_figure,
    sites_figure,
)
from bmcr_app.report.page import Cell, Part, Picture
from bmcr_app.report.paper import Style
from bmcr_app.report.tables import heading_of, table_of
from bmcr_app.spaces.templates import Template, main_atlas
from bmcr_app.statistics.matrices import pool, reciprocal_share
from bmcr_app.workflows.comparison import covariates, likeness, measures
from bmcr_app.workflows.comparison.inventory import KINDS, Injection
from bmcr_app.workflows.comparison.outputs import Outputs, Row
from bmcr_app.workflows.comparison.patterns import MirroredCortex
from bmcr_app.workflows.comparison.plan import ComparisonPlan
from bmcr_app.workflows.comparison.pools import Pool
from bmcr_app.workflows.comparison.regional import Regional

_MOST_REGIONS = 20
_MOST_SCATTERS = 6
_COLOURS = "Black is zero, or below the scale. Grey is n/a."


def summary_part(outputs: Outputs) -> Part:
    plan = outputs.plan
    facts = {"Subjects": str(len(plan.subjects))}
    for kind in KINDS:
        own = {one.id: one.imported for scene in plan.scenes for one in scene.injections if one.kind is kind}
        imported = f", {sum(own.values())} of them from the Connectivity Atlas" * any(own.values())
        facts |= {f"Injections with {kind.name} data": f"{len(own)}{imported}"} if own else {}
    facts["Spaces"] = ", ".join(scene.template.name for scene in plan.scenes) or "none"
    return Part(
        "Summary", facts, table=[["What needs more data"], *([text] for text in outputs.needs)] * bool(outputs.needs)
    )


def quality_part(outputs: Outputs, found: measures.Measures) -> Part:
    rows = found.rows
    shown = {name: one for name, one in measures.COLUMNS.items() if any(np.isfinite(r.get(name, np.nan)) for r in rows)}
    varying = [key for key in ("modality", "space") if len({row[key] for row in rows}) > 1]
    table: list[Sequence[str | Cell]] = [
        ["Brain", *map(str.title, varying), "Outliers", "Warnings", *(column.title for column in shown.values())]
    ]
    for row in rows:
        marks = {name: f"{score:+.1f} robust standard deviations" for name, score in row["scores"].items()}
        table.append(
            [
                Cell(row["brain"], link=f"{row['participant_id']}.html"),
                *(Cell.of(value) for value in (*map(row.get, varying), len(marks), row["warnings"])),
                *(Cell.of(row.get(name), marks.get(name, "")) for name in shown),
            ]
        )
    marked = list(dict.fromkeys(row["brain"] for row in rows if row["scores"]))
    text = (
        f"Marked values lie more than {outputs.plan.settings.outlier_score:g} robust standard deviations from the "
        "median of their modality and space. They ask for a look at the subject's page, and exclude nothing. "
        "Click a heading to sort."
    )
    return Part(
        "Quality",
        {"Outliers": listed(marked) or ("none" if found.judged else "too few brains to tell")},
        table=table,
        paragraphs=[text],
        files=found.files,
    )


def sites_part(outputs: Outputs, template: Template, rows: Sequence[Row], cortex: MirroredCortex | None) -> Part:
    path = outputs.path("injections.tsv", space=template.name)
    columns = [name for name in rows[0] if not name.startswith(("flat", "mirrored", "participant"))]
    columns = [name for name in columns if any(row[name] not in ("", None) for row in rows)]
    part = Part(f"Injection sites in {template.name}", table=table_of(rows, columns), files=[outputs.link(path)])
    if cortex:
        places = np.array([(row["flat_x"], row["flat_y"]) for row in rows])
        ids, kinds = ([row[key] for row in rows] for key in ("injection", "kind"))
        backdrop = backdrop_of(template, cortex.flatmap, main_atlas(template))
        figure = sites_figure(ids, kinds, places, backdrop, Style(width_inches=8))
        text = "Every injection, mirrored to one hemisphere."
        if off := [name for name, place in zip(ids, places, strict=True) if np.isnan(place[0])]:
            text += f" Not shown, with no centre in the cortex: {listed(off)}."
        part.pictures.append(Picture.of(figure, text, photo=False))
        part.files = [*part.files, outputs.figure(path, figure)]
    return part


def matrices_part(outputs: Outputs, everything: Sequence[Regional], main: str | None, files: Sequence[str]) -> Part:
    """Every atlas gets a figure file, and the `main` one is shown."""
    part, drawn = Part(f"Matrices in {everything[0].space}"), []
    for regional in everything:
        matrix, style = regional.matrices[regional.drawn], Style(regional.kind.measures[regional.drawn], log=True)
        rows = [row_label(name, regional.area_name(name)) for name in matrix.rows]
        figure = matrix_figure(rows, matrix.headings(regional.names), matrix.values, style)
        drawn.append(outputs.figure(regional.path(outputs, regional.drawn), figure))
        if regional.atlas == main:
            text = f"{regional.kind.name.title()} data in the atlas {main}, by injected area. {_COLOURS}"
            part.pictures.append(Picture.of(figure, text + regional.caveat(regional.drawn), photo=False))
    part.files = sorted([*files, *drawn])
    return part


def pools_part(template: Template, pools: Sequence[Pool], cortex: MirroredCortex | None, files: Sequence[str]) -> Part:
    facts = {f"{one.name}, {one.kind.name}": ", ".join(member.id for member in one.members) for one in pools}
    part = Part(f"Pools in {template.name}", facts, files=files)
    if cortex:
        backdrop = backdrop_of(template, cortex.flatmap, main_atlas(template))
        for one in (one for one in pools if one.stacks):
            maps = {
                f"{side.title()}lateral": (flat_picture(cortex.flatmap, pool(values.T)["mean"]), backdrop)
                for side, values in one.stacks.items()
            }
            figure = maps_figure(maps, Style("Density, mean over depth", 1 + 4.7 * len(maps), log=True))
            part.pictures.append(Picture.of(figure, f"The mean of {one.name}, {one.kind.name}.", photo=False))
    return part


def _similarity_part(template: Template, areas: Mapping[str, str], found: likeness.Likeness) -> Part:
    def labels(injections: Sequence[Injection]) -> list[str]:
        return [row_label(one.id, areas.get(one.id)) for one in injections]

    part, plots = Part(f"Similarity in {template.name}", {"Compared on": found.basis}), []
    for (first, second), block in found.blocks.items():
        values, width = block.values["cosine"], float(np.clip(2.4 + 0.2 * len(block.columns), 5.1, Style.width_inches))
        style = Style("Cosine", width, "viridis", (0, 1))
        figure = matrix_figure(labels(block.rows), [one.id for one in block.columns], values, style)
        text = f"{first.title()} patterns" + ("." if first == second else f" (rows) against {second} ones.")
        part.pictures.append(Picture.of(figure, text, photo=False))
        if first == second and len(values) > 2:
            apart = pdist([one.mirrored_centre(template) for one in block.rows])
            points = np.array([apart, values[np.triu_indices(len(values), 1)]])
            plots.append(Scatter(points, "Distance between injections (mm)", "Cosine", first.title()))
    if plots:
        part.pictures.append(Picture.of(scatter_figure(plots), "Each point is two injections.", photo=False))
    part.paragraphs = ["The figures show the cosine between two patterns. The tables also hold Pearson's correlation."]
    return replace(part, files=[link for link in found.files if link.endswith("similarity.tsv")])


def _reciprocity_part(outputs: Outputs, space: str, found: likeness.Likeness) -> Part:
    facts, plots, least = {}, [], outputs.plan.settings.least_share
    for kind, rows in found.reciprocity.items():
        points = np.array([[row[key] for row in rows] for key in ("there", "back")])
        share = reciprocal_share(points[0], points[1], least)
        either = int((points[:, np.isfinite(points).all(axis=0)] > least).any(axis=0).sum())
        facts[f"Connected both ways, {kind}"] = f"{share:.0%} of {either} connected pair(s)" if either else "n/a"
        if len(rows) > 2:
            plots.append(Scatter(points, "Share one way", "Share the other way", kind.title(), log=True))
    text = "Each point is two areas that were both injected. Zeros lie along the edges."
    pictures = [Picture.of(scatter_figure(plots), text, photo=False)] if plots else []
    rule = f"A connection counts if it holds more than {100 * least:g}% of the label: see least_share under [group]."
    files = [link for link in found.files if link.endswith("reciprocity.tsv")]
    return Part(f"Reciprocity in {space}", facts, pictures, paragraphs=[rule], files=files)


def likeness_parts(
    outputs: Outputs, template: Template, main: Sequence[Regional], found: likeness.Likeness
) -> Iterator[Part]:
    space = template.name
    if found.blocks:
        yield _similarity_part(template, {name: one.area_name(name) for one in main for name in one.areas}, found)
    for (_, kind), rows in found.pairs.items():
        files = [link for link in found.files if link.endswith(f"{kind}_pairs.tsv")]
        columns = [name for name in likeness.PAIR_COLUMNS if rows[0][name] is not None]
        text = " ".join(f"{heading_of(name)}: {likeness.PAIR_COLUMNS[name]}" for name in columns[5:])
        yield Part(f"Anterograde against {kind} in {space}", {}, [], table_of(rows, columns), [text], files)
    if found.reciprocity:
        yield _reciprocity_part(outputs, space, found)
    if main_tests := [row for row in found.tests if not row["caveat"]]:
        text = (
            f"Each test draws {outputs.plan.settings.permutations:,} permutations. Nearby injections are alike in any "
            "data, so a test beyond distance asks for more than that. No p is corrected for the number of tests."
        )
        table = table_of(main_tests, (name for name in likeness.TEST_COLUMNS if name != "caveat"), ("p",))
        yield Part(f"Tests in {space}", table=table, paragraphs=[text], files=found.files[-1:])
    if others := [row for row in found.tests if row["caveat"]]:
        text = "These ignore where the injections lie. Use them to compare with published figures, not as evidence."
        table = table_of(others, likeness.TEST_COLUMNS)
        yield Part(f"Plain tests in {space}", table=table, paragraphs=[text], files=found.files[-1:])


def _in_words(row: Row) -> Row:
    """With the quality table's titles in place of its columns' names."""
    words = {key: row[key].partition(" ") for key in ("covariate", "outcome")}
    known = {key: parts for key, parts in words.items() if parts[0] in measures.COLUMNS}
    return row | {key: measures.COLUMNS[name].title + gap + rest for key, (name, gap, rest) in known.items()}


def covariate_parts(found: covariates.Correlations, permutations: int) -> Iterator[Part]:
    marked = ("pearson_q", "spearman_q")
    if worded := list(map(_in_words, found.rows)):
        plots = [
            Scatter(
                row["points"], row["covariate"], row["outcome"], f"r = {row['pearson']:.2f}, p = {row['pearson_p']:.2g}"
            )
            for row in sorted(worded, key=lambda row: (row["pearson_p"], -abs(row["pearson"])))[:_MOST_SCATTERS]
        ]
        picture = Picture.of(
            scatter_figure(plots), "The tests with the smallest p. Each point is an animal.", photo=False
        )
        text = f"Two-sided, with {permutations:,} permutations. q allows for the number of tests."
        table = table_of(worded, covariates.COLUMNS, marked)
        yield Part("Covariates", pictures=[picture], table=table, paragraphs=[text], files=found.files[:1])
    if found.regions:
        rows = sorted(found.regions, key=lambda row: (row["pearson_p"], -abs(row["pearson"])))[:_MOST_REGIONS]
        text = f"The {len(rows)} tests with the smallest p, of {len(found.regions):,}. Brain size is not taken out."
        table = table_of(rows, (name for name in covariates.REGION_COLUMNS if name != "index"), marked)
        yield Part("Region volumes", table=table, paragraphs=[text], files=found.files[-1:])


def methods_part(plan: ComparisonPlan) -> Part:
    settings = plan.settings
    outside = f", farther than {settings.exclusion_mm:g} mm from the injections" * bool(settings.exclusion_mm)
    paragraphs = [
        f"Brains were compared with bmcr-app {__version__}, following Skibbe et al. (2023). Injections were mirrored "
        "to one hemisphere. Flatmap stacks, where there were any, were averaged over squares of about "
        f"{settings.bin_um:g} µm and compared over the {'ipsilateral' if settings.hemispheres == 'ipsi' else 'whole'} "
        f"cortex that both cases examined{outside}. Volumes are integrals of the Jacobian of each warp. P-values come "
        f"from {settings.permutations:,} permutations (seed {plan.run.seed}). Tests beyond distance took off a "
        "piecewise linear curve over the distance between injections, fitted it again in each permutation, and were "
        "studentised with a standard error that allows for dependence between neighbours.",
        "Skibbe H et al. (2023). The Brain/MINDS Marmoset Connectivity Resource. PLoS Biol 21(6): e3002158.",
    ]
    if any(one.imported for scene in plan.scenes for one in scene.injections):
        paragraphs.append("Imported injections are from the Marmoset Brain Connectivity Atlas (CC BY-SA 4.0).")
    return Part("Methods", paragraphs=paragraphs)
