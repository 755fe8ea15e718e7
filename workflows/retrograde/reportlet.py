"""The step that draws the parts of a subject's page for retrogradely labelled cells."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.histology.retrograde.mapping import NativeInjection
from bmcr_app.io.plots.plotted import read_marks
from bmcr_app.report import retrograde_parts
from bmcr_app.report.histology_methods import retrograde_methods
from bmcr_app.report.links import file_link
from bmcr_app.report.page import Part
from bmcr_app.report.retrograde_summary import MappingSummary
from bmcr_app.workflows.cell_atlases import CellAtlases
from bmcr_app.workflows.engine import File, Inputs, Value, traits
from bmcr_app.workflows.histology.files import PlacedSeries, TissueMasks
from bmcr_app.workflows.reporting import Reportlet
from bmcr_app.workflows.retrograde.placing import PlacedPlots, PlacedTracer


@dataclass(frozen=True)
class ShownCells:
    """The cells in one space. `brain` is the template's mask, or else its image."""

    table: Path
    regions: Mapping[str, Path]
    summary: MappingSummary
    atlases: CellAtlases
    brain: Path


class ReportRetrograde(Reportlet):
    version = 1
    modality = "Retrograde tracing"

    class input_spec(Inputs):
        table = File()
        tracers = Value(dict[str, PlacedTracer])
        injections = Value(dict[str, NativeInjection])
        plots = Value(PlacedPlots | None)
        plots_file = File(mandatory=False)
        plotted_on = Value(PlacedSeries)
        spaces = Value(list[ShownCells])
        hemisphere = traits.Str(mandatory=True)
        reach_um = traits.Float(mandatory=True)

    def parts(self, inputs: Any) -> Iterator[Part]:
        yield self._native_part(inputs)
        for one in inputs.spaces:
            tracers, template = list(inputs.tracers), one.atlases.template
            yield retrograde_parts.template_part(
                template, one.table, one.regions, one.summary, tracers, inputs.hemisphere
            )

    def _native_part(self, inputs: Any) -> Part:
        part, plots, sections = Part("Retrograde cells"), inputs.plots, inputs.plotted_on
        part.files = [file_link(inputs.table)]
        for name, tracer in inputs.tracers.items():
            part.facts[f"{name}, {tracer.origin}"] = f"{tracer.cells:,} cells"
        if plots:
            part.facts["Plotted cells that could not be placed"] = f"{plots.unplaced:,} of {plots.cells:,}"
            part.facts["Sections counted as examined"] = (
                f"{len(plots.examined_sections)} of {len(sections.series.images)}"
            )
        if not inputs.spaces:
            centres = {tracer: np.array(one.centre) for tracer, one in inputs.injections.items() if one.centre}
            picture = retrograde_parts.native_picture(sections.coverage, inputs.table, list(inputs.tracers), centres)
            part.pictures.append(picture)
        if plots and plots.fits:
            marks, outline = read_marks(inputs.plots_file), TissueMasks(sections.masks).outline
            part.pictures.append(retrograde_parts.worst_plots_picture(marks, plots.fits, sections.series, outline))
        return part

    def methods(self, inputs: Any) -> str:
        has_areas = any(space.regions for space in inputs.spaces)
        aligned = bool(inputs.plots and inputs.plots.fits)
        return retrograde_methods(aligned_plots=aligned, reach_um=inputs.reach_um if has_areas else None)
