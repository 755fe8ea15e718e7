"""Injection × region matrices of every atlas, from the subjects' region tables and the imported cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.injections import KINDS, Injection, Kind
from bmcr_app.core.wording import listed
from bmcr_app.histology.retrograde.settings import RetrogradeSettings
from bmcr_app.io.arrays import read_arrays
from bmcr_app.io.files import natural_key
from bmcr_app.io.tables.region_tables import read_region_rows
from bmcr_app.io.tables.tabular import read_table
from bmcr_app.report.group.injections import matrices_part, regional_figure, regional_picture
from bmcr_app.report.page import Part
from bmcr_app.spaces.templates import Template, main_atlas
from bmcr_app.statistics.matrices import SIDES, Matrix
from bmcr_app.statistics.regional import (
    MEASURES,
    RegionMatrices,
    RegionValues,
    examined_values,
    imported_values,
    region_matrices,
    stat_label,
)
from bmcr_app.workflows.cell_atlases import load_locator
from bmcr_app.workflows.comparison.step import ComparisonInputs, GroupWriter, unlike_intensities
from bmcr_app.workflows.engine import File, Record, ResumableInterface, Value, traits
from bmcr_app.workflows.reportlets import DrawnResults, write_reportlet
from bmcr_app.workflows.snapshots import TemplateSnapshot

_RULES = "Injections are mirrored to one side. What was not examined, or does not apply, is n/a."


@dataclass(frozen=True)
class InjectionTables:
    """An own injection has region `tables`, with the `normalisations` of their intensities, by atlas.

    An imported one has a table of `cells`.
    """

    injection: Injection
    tables: Mapping[str, Path] = field(default_factory=dict)
    normalisations: Mapping[str, str] = field(default_factory=dict)
    cells: Path | None = None

    def source(self, atlas: str) -> Path | None:
        return self.cells or self.tables.get(atlas)


@dataclass(frozen=True)
class SpaceMatrices:
    """The matrices of one space, and the URIs of the tables that each atlas and kind came from."""

    regional: Sequence[RegionMatrices]
    sources: Mapping[tuple[str, Kind], Sequence[str]]

    def of_atlas(self, atlas: str | None) -> dict[Kind, RegionMatrices]:
        return {one.kind: one for one in self.regional if one.atlas == atlas}

    def sources_of(self, *regional: RegionMatrices) -> list[str]:
        return [uri for one in regional for uri in self.sources[one.atlas, one.kind]]

    def save(self, record: Record) -> Path:
        """With all their digits, which the tables do not have."""
        arrays: dict[str, Any] = {"contents": [(one.atlas, one.kind) for one in self.regional]}
        for number, one in enumerate(self.regional):
            own = {
                "ids": list(one.areas),
                "areas": list(one.areas.values()),
                "indices": list(one.names),
                "names": list(one.names.values()),
                "sources": self.sources_of(one),
                **{measure: matrix.values for measure, matrix in one.matrices.items()},
            }
            arrays |= {f"{number}_{name}": values for name, values in own.items()}
        return record.write_arrays(**arrays)

    @classmethod
    def load(cls, path: Path, injections: Sequence[Injection]) -> SpaceMatrices:
        known, regional, sources = {(one.kind, one.id): one for one in injections}, [], {}
        stored = read_arrays(path)
        for number, (atlas, kind) in enumerate(stored["contents"].tolist()):
            ids, areas, indices, names, sources[atlas, kind] = (
                stored[f"{number}_{name}"].tolist() for name in ("ids", "areas", "indices", "names", "sources")
            )
            columns = [(index, side) for side in SIDES for index in indices]
            regional.append(
                RegionMatrices(
                    kind,
                    atlas,
                    injections=[known[kind, name] for name in ids],
                    areas=dict(zip(ids, areas, strict=True)),
                    names=dict(zip(indices, names, strict=True)),
                    matrices={m: Matrix(ids, columns, stored[f"{number}_{m}"]) for m in MEASURES[kind]},
                )
            )
        return cls(regional, sources)


def matrix_path(writer: GroupWriter, space: str, regional: RegionMatrices, measure: str, ending: str) -> Path:
    return writer.path(ending, space=space, atlas=regional.atlas, stat=stat_label(measure), desc=regional.kind)


def write_matrix(
    writer: GroupWriter,
    path: Path,
    regional: RegionMatrices,
    measure: str,
    matrix: Matrix,
    sources: Sequence[str],
    **more: Any,
) -> str:
    label = MEASURES[regional.kind][measure]
    keys = {
        "Label": label,
        "RegionIndices": [index for index, _ in matrix.columns],
        "InjectedAreas": {name: area for name in matrix.rows if (area := regional.area_name(name))},
        **({"Normalisation": writer.inputs.normalisation} if measure == "intensity" else {}),
        **more,
    }
    text = f"{label}. {_RULES}{regional.caveat(measure)}"
    return writer.matrix(path, matrix.headings(regional.names), matrix.rows, matrix.values, text, sources, **keys)


def _count_imported(template: Template, given: Sequence[InjectionTables]) -> dict[Injection, dict[str, RegionValues]]:
    imported = {one.injection: one.cells for one in given if one.cells}
    if not (imported and template.atlases):
        return {}
    locator, counted = load_locator(template, RetrogradeSettings.reach_um / 1000, flat=False), {}
    for injection, path in imported.items():
        cells = read_table(path, ("layer", *"xyz"))
        counted[injection] = imported_values(injection, cells.points(), np.array(cells.columns["layer"]), locator)
    return counted


def _is_unlike(one: InjectionTables, atlas: str, normalisation: str) -> bool:
    return one.normalisations.get(atlas, normalisation) != normalisation


def _own_values(one: InjectionTables, atlas: str, inputs: Any) -> RegionValues:
    rows = read_region_rows(one.tables[atlas], one.injection, MEASURES[one.injection.kind])
    if _is_unlike(one, atlas, inputs.normalisation):
        rows.columns["intensity"][:] = np.nan
    return examined_values(rows.regions, rows.columns, rows.injected, inputs.settings.least_coverage)


def _warnings(inputs: Any, space: str, atlas: str, regional: Sequence[RegionMatrices]) -> list[str]:
    warnings = []
    for kind in KINDS:
        own = [one for one in inputs.tables if one.injection.kind == kind]
        if lacking := [one.injection.id for one in own if not one.source(atlas)]:
            warnings.append(
                f"No {kind} table of the atlas {atlas} in {space} for {listed(lacking)}. "
                "Run the participant level again."
            )
    for one in (one for one in regional if one.blank):
        warnings.append(
            f"No region of {atlas} in {space} has {one.kind} data for {listed(one.blank)}. See their pages."
        )
    if any(one.sides_differ for one in regional):
        warnings.append(
            f"The atlas {atlas} in {space} numbers left and right regions apart, so left and right injections fill "
            "different columns of its matrices and cannot be compared in it. Use an atlas whose sides share their ids."
        )
    unlike = [one.injection.id for one in inputs.tables if _is_unlike(one, atlas, inputs.normalisation)]
    return warnings + unlike_intensities(unlike, inputs.normalisation)


class TabulateRegions(ResumableInterface):
    """Write a matrix for each atlas, kind of data and measure, and draw the first measure of each."""

    version = 3
    title = "Comparing"

    class input_spec(ComparisonInputs):
        template = Value(TemplateSnapshot)
        tables = Value(list[InjectionTables])
        normalisation = traits.Str(mandatory=True, desc="of the intensities that are compared")
        shown_elsewhere = traits.List(traits.Str, desc="atlases that the page shows in another space")

    class output_spec(DrawnResults):
        matrices = File(desc="for `SpaceMatrices.load`")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        template = inputs.template.open()
        given = sorted(inputs.tables, key=lambda one: natural_key(one.injection.id))
        imported, everything, sources, warnings = _count_imported(template, given), [], {}, []
        for atlas in template.atlases:
            paths = {one.injection: path for one in given if (path := one.source(atlas))}
            values = {
                one.injection: imported[one.injection][atlas] if one.cells else _own_values(one, atlas, inputs)
                for one in given
                if one.injection in paths
            }
            regional = region_matrices(atlas, values, template.label_table(atlas).names)
            for one in regional:
                sources[atlas, one.kind] = [self.workspace.uri(paths[member]) for member in one.injections]
            everything += regional
            warnings += _warnings(inputs, template.name, atlas, regional)

        found = SpaceMatrices(everything, sources)
        if everything:
            reportlet = write_reportlet(record, [self._write(inputs, record, template, found)])
        else:
            reportlet = write_reportlet(record, [], [f"Matrices and reciprocity need an atlas in {template.name}."])
        return {"matrices": found.save(record), "reportlet": reportlet, "warnings": warnings}

    def _write(self, inputs: Any, record: Record, template: Template, found: SpaceMatrices) -> Part:
        """Every atlas gets a figure file, and the main one is shown."""
        writer, space, links, pictures = GroupWriter(self.workspace, record, inputs), template.name, [], []
        for one in found.regional:
            paths = {measure: matrix_path(writer, space, one, measure, "matrix.tsv") for measure in one.matrices}
            for measure, matrix in one.matrices.items():
                links.append(write_matrix(writer, paths[measure], one, measure, matrix, found.sources_of(one)))
            figure = regional_figure(one)
            links.append(writer.figure(paths[one.drawn], figure))
            if one.atlas == main_atlas(template) and one.atlas not in inputs.shown_elsewhere:
                pictures.append(regional_picture(one, figure, writer.link(paths[one.drawn])))
        return matrices_part(space, pictures, sorted(links))
