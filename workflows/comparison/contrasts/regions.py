"""A contrast by region, and by cortical area and depth, from the subjects' tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.injections import Injection
from bmcr_app.io.tables.region_tables import read_region_rows
from bmcr_app.io.tables.tabular import read_frame
from bmcr_app.report.group import contrasts as pages
from bmcr_app.report.page import Part
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.statistics.contrasts.tables import RatioTable, depth_means
from bmcr_app.statistics.matrices import Matrix, mirrored_matrix, well_imaged
from bmcr_app.statistics.regional import examined_values
from bmcr_app.workflows.comparison.contrasts.step import SIDE_COLUMN, ContrastInputs, ContrastWriter
from bmcr_app.workflows.comparison.step import GroupWriter
from bmcr_app.workflows.engine import Record, ResumableInterface, Value, traits
from bmcr_app.workflows.reportlets import DrawnResults, write_reportlet

_MEANS = ("density", "intensity", "supragranular_fraction")
"""These do not grow with the part of a region that was imaged."""
_REGION_COLUMNS = {"index": "The region's id in the atlas.", "name": "The region's name.", **SIDE_COLUMN}
_DEPTH_COLUMNS = {
    "depth_from": "Where the part of the cortex begins, from 0 at the pia to 1 at the white matter.",
    "depth_to": "Where it ends.",
}


@dataclass(frozen=True)
class MemberTables:
    """An injection's tables by atlas. The values of its depth profiles are multiplied by `scale`."""

    injection: Injection
    regions: Mapping[str, Path]
    profiles: Mapping[str, Path]
    scale: float


def _region_matrix(inputs: Any, atlas: str) -> tuple[Matrix, list[str]]:
    """And the injections that have lost most of their values because too little was imaged."""
    measure, tables = inputs.measure, dict[str, dict[str, Any]]()
    for one in inputs.members:
        tables[one.injection.id] = {measure: {}, "coverage": {}}
        if atlas in one.regions:
            rows = read_region_rows(one.regions[atlas], one.injection, (measure, "coverage"))
            found = examined_values(rows.regions, rows.columns, rows.injected, inputs.settings.least_coverage)
            tables[one.injection.id] |= found.values
    sides = {one.injection.id: one.injection.hemisphere for one in inputs.members}
    matrix, coverage = (
        mirrored_matrix({name: own[column] for name, own in tables.items()}, sides) for column in (measure, "coverage")
    )
    if measure in _MEANS:
        return matrix, []
    sampled = inputs.members[0].injection.kind == "retrograde" and measure != "cells"
    values = np.where(
        well_imaged(coverage.values, inputs.contrast.least_imaged, sampled=sampled), matrix.values, np.nan
    )
    mostly_lost = 2 * np.isfinite(values).sum(axis=1) < np.isfinite(matrix.values).sum(axis=1)
    return Matrix(matrix.rows, matrix.columns, values), np.compress(mostly_lost, matrix.rows).tolist()


def _depth_matrices(inputs: Any, atlas: str) -> tuple[list[Matrix], Array]:
    """One for each part of the depth, and the parts' edges."""
    by_part, edges = [{} for _ in range(inputs.contrast.depths)], np.empty(0)  # type: ignore[var-annotated]
    for one in (one for one in inputs.members if atlas in one.profiles):
        frame = read_frame(one.profiles[atlas]).set_index(["index", "hemisphere", "depth_from_pia_normalised"])
        values, coverage = frame[inputs.profiled].unstack(), frame["coverage"].unstack()
        means, edges = depth_means(values.to_numpy(float), coverage.to_numpy(float), inputs.contrast.depths)
        for tables, column in zip(by_part, means.T * one.scale, strict=False):
            tables[one.injection.id] = dict(zip(values.index.tolist(), column.tolist(), strict=True))
    sides = {one.injection.id: one.injection.hemisphere for one in inputs.members}
    whole = [{name: tables.get(name, {}) for name in sides} for tables in by_part if tables]
    return [mirrored_matrix(tables, sides) for tables in whole], edges


def _places(matrix: Matrix, names: Mapping[int, str]) -> list[dict[str, Any]]:
    return [{"index": index, "name": names.get(index, str(index)), "side": side} for index, side in matrix.columns]


class ContrastRegions(ResumableInterface):
    """Test one measure in the regions of every atlas, and in the depths of its cortical areas."""

    version = 2
    title = "Testing the contrast"

    class input_spec(ContrastInputs):
        members = Value(list[MemberTables])
        profiled = traits.Str(mandatory=True, desc="the column of the depth profiles that stands for the measure")

    output_spec = DrawnResults

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        writer, template = ContrastWriter(GroupWriter(self.workspace, record, inputs)), inputs.template.open()
        main, parts, others, warnings = main_atlas(template), list[Part](), list[str](), list[str]()
        for atlas in template.atlases:
            if not any(atlas in one.regions for one in inputs.members):
                continue
            names = template.label_table(atlas).names
            own = [self._by_region(writer, atlas, names, warnings), *self._by_depth(writer, atlas, names)]
            if atlas == main:
                parts = own
            else:
                others += [link for part in own for link in part.files]
        if parts:
            parts[0].files = [*parts[0].files, *others]
        return {"reportlet": write_reportlet(record, parts), "warnings": warnings}

    def _by_region(self, writer: ContrastWriter, atlas: str, names: Mapping[int, str], warnings: list[str]) -> Part:
        inputs = writer.inputs
        matrix, mostly_lost = _region_matrix(inputs, atlas)
        if mostly_lost:
            warnings.append(
                f"Most regions of {', '.join(mostly_lost)} are left out of the contrast in {inputs.measure}, because "
                "less of them was imaged than in other animals. Test density, or lower least_imaged under [contrast]."
            )
        contrast = writer.test(matrix.values, [one.injection.subject for one in inputs.members])
        places, sources = _places(matrix, names), [one.regions[atlas] for one in inputs.members if atlas in one.regions]
        text = f"The contrast of {inputs.question.tested.title} in {inputs.measure}, by region."
        files = [
            writer.table(writer.path("stats.tsv", atlas=atlas), contrast, places, _REGION_COLUMNS, text, sources),
            self._write_values(writer, atlas, contrast, matrix.headings({**dict(matrix.columns), **names}), sources),
        ]
        figure = pages.points_figure(contrast, places, inputs.question, inputs.animals, inputs.measure)
        if figure:
            files.append(writer.group.figure(writer.path("stats.tsv", atlas=atlas), figure))
        title = pages.title_of(inputs.question, inputs.measure, inputs.entities, f"by region of {atlas}")
        return pages.regions_part(
            title, contrast, places, figure, writer.keys(contrast), files, (inputs.template.name, atlas)
        )

    def _write_values(
        self, writer: ContrastWriter, atlas: str, contrast: RatioTable, headings: Sequence[str], sources: Sequence[Path]
    ) -> str:
        """So that the test can be made again with other software."""
        inputs, path = writer.inputs, writer.path("values.tsv", atlas=atlas)
        header = ["participant_id", *(one.title for one in inputs.question.columns), "injection_volume_mm3", *headings]
        rows = (
            [
                f"sub-{one.subject}",
                *(column.words[one.subject] for column in inputs.question.columns),
                one.volume_mm3,
                *own,
            ]
            for one, own in zip(inputs.animals, contrast.values.tolist(), strict=True)
        )
        about = writer.group.about(f"Each animal's {inputs.measure}, as it entered the contrast.", sources)
        return writer.group.link(writer.group.record.write_table(path, header, rows, about))

    def _by_depth(self, writer: ContrastWriter, atlas: str, names: Mapping[int, str]) -> list[Part]:
        inputs = writer.inputs
        matrices, edges = _depth_matrices(inputs, atlas)
        if not matrices:
            return []
        places = [
            {**place, "depth_from": float(edges[part]), "depth_to": float(edges[part + 1])}
            for place in _places(matrices[0], names)
            for part in range(len(matrices))
        ]
        values = np.stack([matrix.values for matrix in matrices], axis=-1).reshape(len(inputs.members), -1)
        contrast = writer.test(values, [one.injection.subject for one in inputs.members])
        path, columns = writer.path("stats.tsv", "depth", atlas=atlas), _REGION_COLUMNS | _DEPTH_COLUMNS
        sources = [one.profiles[atlas] for one in inputs.members if atlas in one.profiles]
        text = f"The contrast of {inputs.question.tested.title} in {inputs.measure}, by cortical area and depth."
        link = writer.table(path, contrast, places, columns, text, sources)
        title = pages.title_of(inputs.question, inputs.measure, inputs.entities, "by area and depth")
        return [
            pages.depths_part(
                title, contrast, places, inputs.question, inputs.animals, link, (inputs.template.name, atlas)
            )
        ]
