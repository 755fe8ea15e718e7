"""The step that puts plotted and detected cells, and their injections, into the brain's own space."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.marks import Marks
from bmcr_app.histology.retrograde.cell_table import CellTable
from bmcr_app.histology.retrograde.density import density_map, examined_part, section_slab
from bmcr_app.histology.retrograde.detections import place_detections
from bmcr_app.histology.retrograde.mapping import NativeInjection
from bmcr_app.histology.retrograde.plot_alignment import PlotFit
from bmcr_app.histology.retrograde.plot_placement import PlotPlacer
from bmcr_app.io.bids.histology_outputs import tracer_names
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.plots.injections import read_injections
from bmcr_app.io.plots.plotted import read_marks
from bmcr_app.report import histology_warnings as tell
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.workflows import cell_tables
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.histology.detection import read_detections
from bmcr_app.workflows.histology.files import PlacedSeries, TissueMasks, read_placement


@dataclass(frozen=True)
class PlacedTracer:
    """`examined` is the map of what was searched for its cells, and `slab` the vector across one section's share."""

    origin: str
    cells: int
    examined: Path
    slab: Array


@dataclass(frozen=True)
class PlacedPlots:
    """How many cells were plotted and how many of those have no place. `fits` are by plot and section."""

    cells: int
    unplaced: int
    examined_sections: Sequence[int]
    fits: Mapping[tuple[str, int], PlotFit]


class PlaceCells(ResumableInterface):
    """Carry cells and injections through the maps of their sections, and count the cells into native voxels."""

    version = 1
    title = "Placing cells"

    class input_spec(Inputs):
        plots = File(mandatory=False)
        injections = File(mandatory=False)
        detections = File(mandatory=False)
        tracers = Value(dict[str, str], desc="the origin of each, plotted or detected")
        sections = Value(dict[str, PlacedSeries], desc="those on which the cells of each origin lie")
        anterograde_centre = Value(Array | None, desc="serves a detected tracer that has no injection")
        max_misfit_um = traits.Float(mandatory=True)
        names = Value(Names)
        space = traits.Str(mandatory=True)
        references = Value(dict[str, Path], nohash=True, desc="the volumes of those sections, which are only named")

    class output_spec(Results):
        cells = File()
        table = File()
        tracers = Value(dict[str, PlacedTracer])
        injections = Value(dict[str, NativeInjection])
        plots = Value(PlacedPlots | None)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        marks, drawn_on = read_marks(inputs.plots) if inputs.plots else None, inputs.sections["plotted"]
        placement, outline = read_placement(drawn_on.placement), TissueMasks(drawn_on.masks).outline
        placer = PlotPlacer(marks, drawn_on.series, placement, outline, inputs.max_misfit_um / 1000)
        parts, searched, warnings = [], set[int](), list[str]()
        if marks:
            plotted, searched = self._place_plotted(inputs, placer, marks.of_kind("cell"), record, warnings)
            parts.append(plotted)
        for tracer in (tracer for tracer, origin in inputs.tracers.items() if origin == "detected"):
            parts.append(_place_detected(inputs, tracer, warnings))
        cells, injections = CellTable.join(parts), _place_injections(inputs, placer, warnings)

        table = self._write_tables(inputs, cells, injections, record)
        tracers = dict(self._write_maps(inputs, cells, searched, record, warnings))
        plots = None
        if marks:
            count, fits = len(marks.of_kind("cell")), {key: fit for key, fit in placer.fits.items() if fit}
            plots = PlacedPlots(count, count - len(plotted), sorted(searched), fits)
        return {
            "cells": cell_tables.keep_cells(record, cells),
            "table": table,
            "tracers": tracers,
            "injections": injections,
            "plots": plots,
            "warnings": [*warnings, *tell.plot_warnings(placer.doubts())],
        }

    def _place_plotted(
        self, inputs: Any, placer: PlotPlacer, cells: Marks, record: Record, warnings: list[str]
    ) -> tuple[CellTable, set[int]]:
        """Returns those that have a place, and the sections that were searched. The others get a table."""
        points, reasons = placer.place_cells(cells)
        numbers, lost = np.arange(len(cells)) + 1, reasons != ""
        if lost.any():
            path, unplaced = Output.UNPLACED_CELLS.path(inputs.names), cells.take(lost)
            columns = {"cell": numbers[lost], "reason": reasons[lost], "tracer": unplaced.tracer}
            columns |= {"section": unplaced.section, "plot_x": unplaced.xy[:, 0], "plot_y": unplaced.xy[:, 1]}
            about = self.about("Plotted cells that could not be placed, and why.", [inputs.plots])
            cell_tables.write_columns(record, path, {**columns, "plot": unplaced.plot}, about)
            known = list(inputs.sections["plotted"].series.images)
            warnings += tell.unplaced_warnings(cells.section, reasons, known, path.name)
        searched, interval = placer.examined_sections(cells, reasons)
        warnings += tell.sparse_plot_warnings(interval)
        columns = {"tracer": cells.tracer, "section": cells.section, "layer": cells.layer, "cell": numbers}
        columns |= {"origin": np.full(len(cells), "plotted"), **cell_tables.users_columns(cells.extra)}
        return CellTable(points, columns).take(~lost), searched

    def _write_tables(
        self, inputs: Any, cells: CellTable, injections: Mapping[str, NativeInjection], record: Record
    ) -> Path:
        reference = inputs.references["plotted"]
        sources = list(filter(None, (inputs.plots, inputs.injections))) or [reference]
        if placed := {tracer: one for tracer, one in injections.items() if one.centre is not None}:
            sides = np.array([one.hemisphere for one in placed.values()])
            columns = {"tracer": np.array(list(placed)), "stated_hemisphere": sides}
            centres = CellTable(np.array([one.centre for one in placed.values()]), columns)
            path = Output.RETROGRADE_INJECTIONS.path(inputs.names, space=inputs.space)
            about = self.about("The centre of each injection, in RAS mm.", sources, reference)
            cell_tables.write_columns(record, path, centres.ordered_columns(), about)
        path = Output.RETROGRADE_CELLS.path(inputs.names, space=inputs.space)
        about = self.about("Retrogradely labelled cells, in RAS mm.", sources, reference)
        if inputs.detections:
            about["Backend"] = self.workspace.backend
        return cell_tables.write_columns(record, path, cells.ordered_columns(), about)

    def _write_maps(
        self, inputs: Any, cells: CellTable, searched: set[int], record: Record, warnings: list[str]
    ) -> Iterator[tuple[str, PlacedTracer]]:
        table = Output.RETROGRADE_CELLS.path(inputs.names, space=inputs.space)
        for tracer, origin in inputs.tracers.items():
            sections, reference = inputs.sections[origin], inputs.references[origin]
            names, own = tracer_names(inputs.names, tracer, len(inputs.tracers)), cells.take(cells.rows_of(tracer))
            placement, examined = read_placement(sections.placement), nifti.read_volume(sections.coverage)
            if origin == "plotted":
                examined = examined_part(examined, placement, searched)
            text = f"The share of each voxel that was examined for {tracer}. Where it is 0, a density means nothing."
            path = Output.EXAMINED.path(names, space=inputs.space)
            record.write_volume(path, examined, self.about(text, [reference], reference))
            slab = section_slab(sections.series, placement.orientation)
            for desc, rows in own.layer_rows("retrograde").items():
                keys = {"Units": "1/mm^3", "Tracer": tracer, "Cells": int(rows.sum())}
                record.write_volume(
                    Output.CELL_DENSITY.path(names, space=inputs.space, desc=desc),
                    density_map(own.points[rows], examined.grid, slab),
                    self.about(cell_tables.DENSITY, [table], reference, **keys),
                )
            off_tissue = int((sample_nearest(examined, own.points) == 0).sum())
            warnings += tell.off_tissue_warnings(tracer, off_tissue, len(own))
            yield tracer, PlacedTracer(origin, len(own), path, slab)


def _place_detected(inputs: Any, tracer: str, warnings: list[str]) -> CellTable:
    placement = read_placement(inputs.sections["detected"].placement)
    cells = place_detections(read_detections(inputs.detections), placement, tracer)
    lost = np.isnan(cells.points[:, 0])
    warnings += tell.unplaced_detection_warnings(cells.columns["section"][lost])
    return cells.take(~lost)


def _place_injections(inputs: Any, placer: PlotPlacer, warnings: list[str]) -> dict[str, NativeInjection]:
    """By tracer. A tracer that was detected was injected with the anterograde one, unless the table says otherwise."""
    injections, spelling = {}, {tracer.casefold(): tracer for tracer in inputs.tracers}
    for stated in read_injections(inputs.injections) if inputs.injections else ():
        centre = placer.place_injection(stated)
        warnings += tell.injection_centre_warnings(stated.tracer, centre)
        point = None if centre.point is None else tuple(centre.point.tolist())
        tracer = spelling.get(stated.tracer.casefold(), stated.tracer)
        injections[tracer] = NativeInjection(point, stated.hemisphere, stated.area)
    for tracer, origin in inputs.tracers.items():
        if tracer not in injections and origin == "detected" and inputs.anterograde_centre is not None:
            injections[tracer] = NativeInjection(tuple(inputs.anterograde_centre.tolist()))
        elif tracer not in injections:
            warnings.append(
                f"No injection of {tracer} is given, so its FLNe is n/a. See `bmcr import cells --injections`."
            )
    return injections
