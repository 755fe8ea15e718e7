"""The connectome of areas that the anterograde injections give together, as a matrix and as GraphML."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.wording import listed, there_are
from bmcr_app.io.files import natural_key
from bmcr_app.io.tables.graphml import write_graphml
from bmcr_app.io.tables.region_tables import read_region_rows
from bmcr_app.report.comparison import matrix_figure
from bmcr_app.report.group.area_connectome import connectome_part
from bmcr_app.report.page import Part
from bmcr_app.report.paper import Style
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.statistics import area_connectome as model
from bmcr_app.statistics.matrices import Matrix, mirrored_matrix, well_imaged
from bmcr_app.statistics.regional import examined_values
from bmcr_app.workflows.comparison.regions import InjectionTables
from bmcr_app.workflows.comparison.step import ComparisonInputs, GroupWriter
from bmcr_app.workflows.engine import Record, ResumableInterface, Value, traits
from bmcr_app.workflows.reportlets import DrawnResults, write_reportlet
from bmcr_app.workflows.snapshots import TemplateSnapshot

FEWEST_INJECTIONS = 3
_FEWEST_SOURCES = 2
_LEAST_IMAGED = 0.9
_LEAST_IN_AREAS = 0.5
_MOST_ACROSS = 0.1
_LABEL = "Tracer volume in the target for each mm³ injected"
_SOURCE_COLUMNS = {
    "index": "The region's id in the atlas.",
    "name": "The region's name.",
    "status": f"{model.INFORMED}; {model.MIXED} from the areas that share its sites; or {model.UNINFORMED}.",
    "injections": f"How many sites have at least {model.LEAST_SHARE:.0%} of their volume in it.",
    "greatest_share": "The greatest part of a site that lies in it.",
    "mixing": "The part of its weights that is owed to areas which could not be fitted. Above a third it has none.",
}
_ERROR_COLUMNS = {
    "injection": "The injection that was left out.",
    "error": "2 |predicted − observed|² / (|predicted|² + |observed|²); n/a if the others do not inform its areas.",
    "main_area_error": "The same if each site is taken to lie wholly in its main area.",
}


@dataclass(frozen=True, eq=False)
class _Injected:
    """`shares` is (injections, areas) of the injected hemisphere. `tables` are where they and `strength` are from."""

    shares: Array
    strength: Matrix
    tables: Sequence[Path]


def _read(given: Sequence[InjectionTables], atlas: str, least_coverage: float) -> tuple[_Injected, dict[str, str]]:
    """Those that can be used, and by id why each other cannot."""
    columns, paths, unused = {name: dict[str, Any]() for name in ("strength", "coverage", "site")}, [], {}
    for one in (one for one in given if atlas in one.tables):
        name, rows = one.injection.id, read_region_rows(one.tables[atlas], one.injection, ("strength", "coverage"))
        across = np.array([side != one.injection.hemisphere for _, side in rows.regions], bool)
        if np.isnan(rows.columns["strength"]).all():
            unused[name] = "their tables have no strength; run the participant level again"
        elif rows.injected[across].sum() > _MOST_ACROSS:
            unused[name] = "their sites lie in both hemispheres"
        elif rows.injected.sum() >= _LEAST_IN_AREAS:  # or else this atlas is of another part of the brain
            values = examined_values(rows.regions, rows.columns, rows.injected, least_coverage).values
            for column, own in {**values, "site": dict(zip(rows.regions, rows.injected, strict=True))}.items():
                columns[column][name] = own
            paths.append(one.tables[atlas])
    sides = {one.injection.id: one.injection.hemisphere for one in given}
    strength, coverage, site = (mirrored_matrix(tables, sides) for tables in columns.values())
    strength.values[~well_imaged(coverage.values, _LEAST_IMAGED)] = np.nan
    return _Injected(np.nan_to_num(site.side("ipsi").values), strength, paths), unused


def _errors(injected: _Injected) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """The rows of the leave-one-out table, and its summary."""
    observed = injected.strength.values
    ours, plain = (model.leave_one_out(own, observed) for own in (injected.shares, model.main_areas(injected.shares)))
    rows = [
        {
            "injection": name,
            "error": model.relative_error(one, own),
            "main_area_error": model.relative_error(other, own),
        }
        for name, one, other, own in zip(injected.strength.rows, ours, plain, observed, strict=True)
    ]
    both = observed + 0 * (ours + plain)
    errors = {"Error": (ours, observed), "ErrorOnTheSame": (ours, both), "MainAreaError": (plain, both)}
    summary = {key: model.relative_error(*pair) for key, pair in errors.items()}
    predicted = int(np.isfinite(ours).any(axis=1).sum())
    return rows, {"Predicted": predicted} | {key: one if np.isfinite(one) else None for key, one in summary.items()}


def _source_rows(injected: _Injected, found: model.AreaConnectome, names: Mapping[int, str]) -> list[dict[str, Any]]:
    cells = (
        found.status,
        (injected.shares >= model.LEAST_SHARE).sum(axis=0),
        injected.shares.max(axis=0),
        found.mixing,
    )
    rows = zip(names, names.values(), *(own.tolist() for own in cells), strict=True)
    return [dict(zip(_SOURCE_COLUMNS, row, strict=True)) for row in rows]


def _write_graph(path: Path, weights: Matrix, sources: Sequence[Mapping[str, Any]]) -> None:
    """An ipsilateral node for each area, and a contralateral one, which is only a target."""
    keys, by_index = [f"{side}_{index}" for index, side in weights.columns], {row["index"]: row for row in sources}
    nodes = {
        key: {"index": index, "name": by_index[index]["name"], "side": side}
        | {"status": by_index[index]["status"] if side == "ipsi" else "target only"}
        for key, (index, side) in zip(keys, weights.columns, strict=True)
    }
    edges = np.argwhere(weights.values > 0).tolist()
    write_graphml(path, nodes, ((keys[i], keys[j], {"weight": float(weights.values[i, j])}) for i, j in edges))


class FitAreaConnectome(ResumableInterface):
    """Regress the anterograde injections' strengths on the areas that their sites span, in every atlas."""

    version = 3
    title = "Fitting the connectome of areas"

    class input_spec(ComparisonInputs):
        template = Value(TemplateSnapshot)
        tables = Value(list[InjectionTables], desc="of the anterograde injections")
        shown_elsewhere = traits.List(traits.Str, desc="atlases that the page shows in another space")

    output_spec = DrawnResults

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        writer, template = GroupWriter(self.workspace, record, inputs), inputs.template.open()
        given, parts = sorted(inputs.tables, key=lambda one: natural_key(one.injection.id)), list[Part]()
        unused, needs = dict[str, str](), list[str]()
        for atlas in sorted(template.atlases, key=lambda name: name != main_atlas(template)):
            injected, left_out = _read(given, atlas, inputs.settings.least_coverage)
            found = model.fit_connectome(injected.shares, injected.strength.values) if injected.tables else None
            informed = int((found.status == model.INFORMED).sum()) if found else 0
            unused |= left_out
            if found and informed >= _FEWEST_SOURCES:
                names = template.label_table(atlas).names
                parts.append(self._write(writer, template.name, atlas, names, injected, found))
            elif atlas == main_atlas(template) and atlas not in inputs.shown_elsewhere:
                needs.append(
                    f"A connectome of areas needs injections that tell {_FEWEST_SOURCES} source areas apart. "
                    f"In the atlas {atlas} of {template.name}, {there_are(informed)}."
                )
        for other in parts[1:]:
            parts[0].files = [*parts[0].files, *other.files]
        warnings = [
            f"Left out of the connectome of areas: {listed([name for name in unused if unused[name] == why])}. "
            f"{why.capitalize()}."
            for why in dict.fromkeys(unused.values())
        ]
        return {"reportlet": write_reportlet(record, parts[:1], needs), "warnings": warnings}

    def _write(
        self,
        writer: GroupWriter,
        space: str,
        atlas: str,
        known: Mapping[int, str],
        injected: _Injected,
        found: model.AreaConnectome,
    ) -> Part:
        def path(ending: str) -> Path:
            return writer.path(ending, space=space, atlas=atlas, desc="tracer")

        columns, tables = injected.strength.columns, injected.tables
        names = {index: known.get(index, str(index)) for index, _ in columns}
        headings, (errors, summary) = injected.strength.headings(names), _errors(injected)
        weights = Matrix(
            [heading.partition("_")[2] for heading in headings[: len(names)]], columns, found.weights.copy()
        )
        np.fill_diagonal(weights.values, np.nan)  # tracer within the site is not measured
        sources = _source_rows(injected, found, names)

        text = f"{_LABEL}, by non-negative least squares. Sources that no injection informs, and the diagonal, are n/a."
        keys = {"Label": _LABEL, "RegionIndices": [index for index, _ in columns], "LeaveOneOut": summary}
        matrix = path("connectome.tsv")
        files = [
            writer.matrix(matrix, headings, weights.rows, weights.values, text, tables, first="source", **keys),
            writer.table(path("sources.tsv"), sources, _SOURCE_COLUMNS, "How well each source is informed.", tables),
            writer.table(path("errors.tsv"), errors, _ERROR_COLUMNS, "The leave-one-out test.", tables, **summary),
        ]
        _write_graph(graph := path("connectome.graphml"), weights, sources)
        writer.record.keep(graph)
        shown = found.status == model.INFORMED
        rows = np.compress(shown, weights.rows).tolist()
        figure = matrix_figure(rows, headings, weights.values[shown], Style(_LABEL, log=True))
        files += [writer.link(graph), writer.figure(matrix, figure)]
        return connectome_part(space, atlas, figure, sources, summary, files)
