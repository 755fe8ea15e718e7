"""Channel × region matrices of the cells of whole brains. They need no injection, so their sides are left and right."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.wording import listed
from bmcr_app.io.tables.measurements import measured
from bmcr_app.io.tables.tabular import Table, read_table
from bmcr_app.report.comparison import matrix_figure
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.paper import Style
from bmcr_app.statistics.matrices import Matrix
from bmcr_app.statistics.regional import examined_values, stat_label
from bmcr_app.workflows.comparison.step import ComparisonInputs, GroupWriter
from bmcr_app.workflows.engine import Record, ResumableInterface, Value, traits
from bmcr_app.workflows.reportlets import DrawnResults, write_reportlet

_MEASURES = {"corrected_density": "Labelled cells per mm³, corrected for the planes' spacing", "cells": "Counted cells"}
"""The first is the one that is drawn."""
_UNLIKE_SAMPLING = 1.1


def _matrices(tables: Mapping[str, Table], least_coverage: float) -> dict[str, Matrix]:
    values = {}
    for name, table in tables.items():
        regions = list(zip(table.integers("index").tolist(), table.columns["hemisphere"], strict=True))
        columns = {measure: measured(table, measure) for measure in (*_MEASURES, "coverage")}
        values[name] = examined_values(regions, columns, np.zeros(len(table)), least_coverage).values
    every = sorted({region for own in values.values() for region in own["coverage"]}, key=lambda region: region[::-1])
    rows = {m: [[own[m].get(region, np.nan) for region in every] for own in values.values()] for m in _MEASURES}
    return {measure: Matrix(list(tables), every, np.array(rows[measure])) for measure in _MEASURES}


def _sampling_warnings(tables: Mapping[str, Table]) -> list[str]:
    """Counted over corrected density is what the spacing of the planes does to a brain's counts."""
    factors = {}
    for name, table in tables.items():
        counted, corrected = (np.nansum(measured(table, column)) for column in ("density", "corrected_density"))
        if counted:
            factors[name] = counted / corrected
    if not factors or max(factors.values()) < _UNLIKE_SAMPLING * min(factors.values()):
        return []
    shares = listed([f"{name} ({factor:.0%})" for name, factor in sorted(factors.items(), key=lambda item: item[1])])
    return [
        f"The planes of these brains show different shares of their cells: {shares}. Their counts and counted "
        "densities differ for that alone, in contrasts too. Compare shares, FLNe or the corrected densities."
    ]


class TabulateCells(ResumableInterface):
    """Write the matrices of each atlas, and draw the corrected densities."""

    version = 2
    title = "Comparing cells"

    class input_spec(ComparisonInputs):
        space = traits.Str(mandatory=True)
        counts = Value(dict[str, dict[str, Path]], desc="by atlas, the main one first, and by channel")
        region_names = Value(dict[str, dict[int, str]], desc="by atlas")

    output_spec = DrawnResults

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        writer, part, warnings = GroupWriter(self.workspace, record, inputs), Part(f"Cells in {inputs.space}"), []
        part.group = "Labelled cells"
        for atlas, paths in inputs.counts.items():
            tables = {name: read_table(path, ("index", "hemisphere", *_MEASURES)) for name, path in paths.items()}
            matrices = _matrices(tables, inputs.settings.least_coverage)
            part.files = [*part.files, *self._write(writer, atlas, matrices, list(paths.values()))]
            if not part.pictures:
                measure, drawn = next(iter(matrices.items()))
                headings, style = drawn.headings(inputs.region_names[atlas]), Style("Cells per mm³", log=True)
                figure = matrix_figure(drawn.rows, headings, drawn.values, style)
                part.pictures.append(Picture.of(figure, f"{_MEASURES[measure]}, in the atlas {atlas}.", photo=False))
                warnings += _sampling_warnings(tables)
        return {"reportlet": write_reportlet(record, [part]), "warnings": warnings}

    def _write(
        self, writer: GroupWriter, atlas: str, matrices: Mapping[str, Matrix], sources: Sequence[Path]
    ) -> list[str]:
        links = []
        for measure, matrix in matrices.items():
            entities = {"space": writer.inputs.space, "atlas": atlas, "stat": stat_label(measure), "desc": "labelled"}
            headings = matrix.headings(writer.inputs.region_names[atlas])
            text = f"{_MEASURES[measure]}, in the left and right hemisphere. What was not imaged is n/a."
            keys: dict[str, Any] = {"Label": _MEASURES[measure], "RegionIndices": [at[0] for at in matrix.columns]}
            path = writer.path("matrix.tsv", **entities)
            links.append(writer.matrix(path, headings, matrix.rows, matrix.values, text, sources, **keys))
        return links
