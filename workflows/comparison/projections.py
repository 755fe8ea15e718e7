"""Similarity between projection patterns, pairs of injections, reciprocity, and the tests of them all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import UsageError
from bmcr_app.core.geometry import Array
from bmcr_app.core.injections import Injection
from bmcr_app.core.wording import listed
from bmcr_app.cortex.files.store import why_no_flatmaps
from bmcr_app.report.group import projections as pages
from bmcr_app.report.page import Part
from bmcr_app.spaces.templates import Template, main_atlas
from bmcr_app.statistics.findings import FINDING_COLUMNS
from bmcr_app.statistics.matrices import SIDES
from bmcr_app.statistics.neighbours import find_neighbours
from bmcr_app.statistics.partners import PAIR_COLUMNS
from bmcr_app.statistics.patterns import region_patterns
from bmcr_app.statistics.projections import ProjectionComparison, compare_projections
from bmcr_app.statistics.reciprocity import RECIPROCITY_COLUMNS
from bmcr_app.statistics.settings import GroupSettings
from bmcr_app.statistics.similarity import FlatmapBins, stack_pattern
from bmcr_app.workflows.comparison.neighbours import neighbours_parts
from bmcr_app.workflows.comparison.regions import SpaceMatrices
from bmcr_app.workflows.comparison.stacks import InjectionStacks, MirroredCortex
from bmcr_app.workflows.comparison.step import ComparisonInputs, GroupWriter
from bmcr_app.workflows.engine import File, Record, ResumableInterface, Value
from bmcr_app.workflows.reportlets import DrawnResults, write_reportlet
from bmcr_app.workflows.snapshots import TemplateSnapshot

MOST_PATTERN_BYTES = 8 * 2**30


@dataclass(frozen=True)
class _Patterns:
    """`basis` says what they are."""

    values: Mapping[Injection, Array]
    basis: str
    sources: Sequence[Path | str]


def _sides(settings: GroupSettings) -> Sequence[str]:
    return SIDES if settings.hemispheres == "both" else SIDES[:1]


def _stack_patterns(cortex: MirroredCortex, members: Sequence[InjectionStacks], settings: GroupSettings) -> _Patterns:
    flatmap, sides = cortex.flatmap, _sides(settings)
    bins = FlatmapBins.of(flatmap, settings.bin_um / 1000)
    size = np.float32().itemsize * len(members) * len(sides) * bins.members.shape[0] * flatmap.grid.shape[2]
    if size > MOST_PATTERN_BYTES:
        raise UsageError(f"The patterns would take {size >> 30} GB, past the limit of 8. Raise [group] bin_um.")
    values = {}
    for one in members:
        site, stacks = one.injection.mirrored_position(flatmap.midline_mm), [cortex.values(one, s) for s in sides]
        values[one.injection] = stack_pattern(stacks, flatmap, bins, site, settings.exclusion_mm)
    return _Patterns(values, "flatmap stacks", [one.values[one.injection.hemisphere] for one in members])


def _write_similarity(writer: GroupWriter, space: str, found: ProjectionComparison, patterns: _Patterns) -> list[str]:
    links = []
    for (first, second), matrix in found.similarity.items():
        desc = first if first == second else first + second.title()
        rows, columns = [one.id for one in matrix.rows], [one.id for one in matrix.columns]
        for measure, values in matrix.values.items():
            path = writer.path("similarity.tsv", space=space, stat=measure, desc=desc)
            text = f"The {measure} between {first} (rows) and {second} patterns, on {patterns.basis}."
            links.append(writer.matrix(path, columns, rows, values, text, patterns.sources, Label=measure.title()))
    return links


class CompareProjections(ResumableInterface):
    """Compare injections on their flatmap stacks, or failing those on the regions of the main atlas."""

    version = 3
    title = "Comparing"

    class input_spec(ComparisonInputs):
        template = Value(TemplateSnapshot)
        matrices = File()
        stacks = Value(list[InjectionStacks], desc="of every injection")

    output_spec = DrawnResults

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        template, settings = inputs.template.open(), inputs.settings
        matrices = SpaceMatrices.load(inputs.matrices, [one.injection for one in inputs.stacks])
        main = matrices.of_atlas(main_atlas(template))
        rows = {injection: row for regional in main.values() for row, injection in enumerate(regional.injections)}
        stacks = sorted(inputs.stacks, key=lambda one: rows.get(one.injection, 0))
        injections = [one.injection for one in stacks]

        cortex, needs, warnings = MirroredCortex.of(template), [], []
        members = [one for one in stacks if cortex and cortex.has(one, one.injection.hemisphere)]
        if not cortex:
            needs.append(f"Similarity on flatmap stacks needs flat maps. {why_no_flatmaps(template)}")
        elif lacking := [f"{one.injection.id} ({one.injection.kind})" for one in stacks if one not in members]:
            warnings.append(
                f"There is no stack on the current flatmap of {template.name} for {listed(lacking)}. Run the "
                "participant "
                "level or the import again."
            )
        if cortex and members:
            patterns = _stack_patterns(cortex, members, settings)
        else:
            by_region = region_patterns(injections, main, _sides(settings))
            patterns = _Patterns(by_region, "the regions of the main atlas", matrices.sources_of(*main.values()))

        found = compare_projections(
            injections, patterns.values, main, settings, space=template.name, midline=template.midline, seed=inputs.seed
        )
        writer = GroupWriter(self.workspace, record, inputs)
        areas = {name: regional.area_name(name) for regional in main.values() for name in regional.areas}
        neighbours = find_neighbours(injections, found.similarity, template.midline)
        parts = [
            *neighbours_parts(writer, template, neighbours, areas, patterns.sources, cortex, members),
            *self._write(writer, template, found, patterns, matrices, areas),
        ]
        return {"reportlet": write_reportlet(record, parts, [*needs, *found.needs]), "warnings": warnings}

    def _write(
        self,
        writer: GroupWriter,
        template: Template,
        found: ProjectionComparison,
        patterns: _Patterns,
        matrices: SpaceMatrices,
        areas: Mapping[str, str],
    ) -> list[Part]:
        main = matrices.of_atlas(main_atlas(template))
        space, settings, parts = template.name, writer.inputs.settings, []
        if links := _write_similarity(writer, space, found, patterns):
            parts.append(
                pages.similarity_part(
                    space, found.similarity, basis=patterns.basis, areas=areas, midline=template.midline, files=links
                )
            )
        for kind, pairs in found.pairs.items():
            path, text = writer.path("pairs.tsv", space=space, desc=kind), f"Pairs, anterograde and {kind}."
            link = writer.table(path, map(vars, pairs), PAIR_COLUMNS, text, patterns.sources)
            parts.append(pages.pairs_part(space, kind, pairs, link))

        links, text = [], "Both directions between each two injected areas, within the injected hemisphere."
        for connections in found.reciprocity:
            regional = main[connections.kind]
            path = writer.path("reciprocity.tsv", space=space, atlas=regional.atlas, desc=regional.kind)
            links.append(writer.table(path, connections.rows, RECIPROCITY_COLUMNS, text, matrices.sources_of(regional)))
        if links:
            parts.append(pages.reciprocity_part(space, found.reciprocity, settings.least_share, links))

        if rows := [finding.row for finding in found.findings]:
            text = f"Permutation tests. Patterns are compared on {patterns.basis}."
            link = writer.table(writer.path("tests.tsv", space=space), rows, FINDING_COLUMNS, text, patterns.sources)
            parts += pages.findings_parts(space, found.findings, settings.permutations, link)
        return parts
