"""The steps that take a subject's retrogradely labelled cells into a template: tables, FLNe, densities, flatmaps."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.connectivity import retrograde
from bmcr_app.core.binning import coarsen
from bmcr_app.cortex.cells import cell_density_stack
from bmcr_app.cortex.stacks import make_stacks
from bmcr_app.histology.retrograde.cell_table import CellTable
from bmcr_app.histology.retrograde.density import density_map, flatmap_smoothing_mm
from bmcr_app.histology.retrograde.mapping import MappedCells, NativeInjection, map_cells
from bmcr_app.histology.retrograde.settings import RetrogradeSettings
from bmcr_app.io.bids.histology_outputs import tracer_names
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.report import histology_warnings as tell
from bmcr_app.report.retrograde_summary import MappingSummary
from bmcr_app.spaces.resample import resample
from bmcr_app.spaces.stereotaxic import stereotaxic_columns
from bmcr_app.workflows import cell_tables
from bmcr_app.workflows.cell_atlases import CellAtlases, load_locator
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.registration import Route
from bmcr_app.workflows.retrograde.placing import PlacedTracer

_EXAMINED_SPACING_MM = 0.1


class CountCellsByRegion(ResumableInterface):
    """Count each tracer's cells in the regions of a template's atlases. A space that is only linked gets no more."""

    version = 2

    class input_spec(Inputs):
        cells = File()
        tracers = Value(dict[str, PlacedTracer])
        injections = Value(dict[str, NativeInjection])
        hemisphere = traits.Str(mandatory=True, desc="what the sections show")
        route = Value(Route)
        atlases = Value(CellAtlases)
        settings = Value(RetrogradeSettings)
        names = Value(Names)
        source = Value(Path, nohash=True, desc="the table of the same cells, which is only named")

    class output_spec(Results):
        regions = Value(dict[str, Path], desc="by atlas")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        return {"regions": self._write_regions(inputs, self._map(inputs, flat=False), record)}

    def _map(self, inputs: Any, *, flat: bool) -> MappedCells:
        locator = load_locator(inputs.atlases.template, inputs.settings.reach_um / 1000, flat=flat)
        native = cell_tables.read_cells(inputs.cells)
        return map_cells(native, inputs.injections, inputs.route.pair(), locator, inputs.hemisphere)

    def _about(self, inputs: Any, text: str, **more: Any) -> dict[str, Any]:
        parameters = {"retrograde": inputs.settings}
        return self.about(text, [inputs.source], inputs.route.reference, Parameters=parameters, **more)

    def _write_regions(self, inputs: Any, mapped: MappedCells, record: Record) -> dict[str, Path]:
        locator, locations, examined, written = mapped.locator, mapped.locations, {}, {}
        for origin, path in _examined_by_origin(inputs).items() if locator.atlases else ():
            coverage = coarsen(nifti.read_volume(path), _EXAMINED_SPACING_MM)
            frame = mapped.to_template, locator.midline, inputs.hemisphere
            examined[origin] = retrograde.examined_regions(coverage, locator.atlases, *frame)
        about = {name: {"Description": text} for name, text in retrograde.COLUMNS.items()}
        about |= self._about(inputs, "Labelled cells by tracer and region. What was not examined is n/a.")
        for name, atlas in locator.atlases.items():
            rows, cortical = [], locator.cortical_areas[name].tolist()
            for tracer, placed in inputs.tracers.items():
                own, injection = mapped.cells.rows_of(tracer), mapped.injections.get(tracer)
                cells = retrograde.LabelledCells(
                    tracer,
                    areas=locations.areas[name][own],
                    hemispheres=locations.hemisphere[own],
                    layers=mapped.cells.columns["layer"][own],
                    injected=injection.region(name) if injection else None,
                )
                rows += retrograde.connectivity_rows(cells, atlas, cortical, examined[placed.origin][name])
            path = Output.RETROGRADE_REGIONS.path(inputs.names, space=inputs.route.space, atlas=name)
            written[name] = record.write_table(path, list(retrograde.COLUMNS), rows, about)
        return written


class MapCells(CountCellsByRegion):
    """Give each cell its area, depth and flat place in a template, and write the region tables and density maps."""

    version = 2

    class output_spec(CountCellsByRegion.output_spec):
        table = File()
        summary = Value(MappingSummary)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        mapped, space = self._map(inputs, flat=True), inputs.route.space
        locator = mapped.locator
        regions = self._write_regions(inputs, mapped, record)
        table = cell_tables.write_columns(
            record,
            Output.RETROGRADE_CELLS.path(inputs.names, space=space),
            mapped.cells.ordered_columns(locator.columns(mapped.locations)),
            self._about(inputs, "Retrogradely labelled cells.", Atlas=locator.main),
        )
        if centres := list(_injection_rows(inputs, mapped)):
            path = Output.RETROGRADE_INJECTIONS.path(inputs.names, space=space)
            about = self._about(
                inputs, "Each injection's centre. FLNe leaves out the injected_area.", Atlas=locator.main
            )
            cell_tables.write_columns(record, path, CellTable.join(centres).ordered_columns(), about)
        for origin, examined in _examined_by_origin(inputs).items():
            self._write_maps(inputs, mapped, origin, examined, record)
        warnings = list[str]()
        for tracer, injection in mapped.injections.items():
            warnings += tell.injected_area_warnings(tracer, injection, locator, space)
        warnings += tell.astray_warnings(mapped.locations, locator, space)
        return {"regions": regions, "table": table, "summary": MappingSummary.of(mapped), "warnings": warnings}

    def _write_maps(self, inputs: Any, mapped: MappedCells, origin: str, examined_file: Path, record: Record) -> None:
        """Those of the tracers of one origin, which share what was examined."""
        space, grid, pair = inputs.route.space, inputs.route.grid, mapped.to_template
        native = nifti.read_volume(examined_file)
        examined = resample(native, grid, pair.moving_to_fixed)
        flatmaps = [flatmap for flatmap in mapped.locator.flatmaps if inputs.hemisphere in ("both", flatmap.hemi)]
        stacks = [make_stacks({"examined": native}, flatmap, pair).values["examined"] for flatmap in flatmaps]
        for tracer, placed in inputs.tracers.items():
            if placed.origin != origin:
                continue
            names, own = tracer_names(inputs.names, tracer, len(inputs.tracers)), mapped.native.rows_of(tracer)
            about = self._about(inputs, f"The share of each voxel that was examined for {tracer}.")
            record.write_volume(Output.EXAMINED.path(names, space=space), examined, about)
            for flatmap, stack in zip(flatmaps, stacks, strict=True):
                record.write_volume(
                    Output.FLATMAP.path(names, hemi=flatmap.hemi, space=space, desc="examined"), stack, about
                )

            cells, locations = mapped.native.take(own), mapped.locations.take(own)
            keys, smoothing_mm = {"Units": "1/mm^3", "Tracer": tracer}, flatmap_smoothing_mm(placed.slab)
            for desc, rows in cells.layer_rows("retrograde").items():
                record.write_volume(
                    Output.CELL_DENSITY.path(names, space=space, desc=desc),
                    density_map(cells.points[rows], grid, placed.slab, pair.fixed_to_moving),
                    self._about(inputs, cell_tables.DENSITY, Cells=int(rows.sum()), **keys),
                )
                places = locations.take(rows).cortical
                for flatmap, stack in zip(flatmaps, stacks, strict=True):
                    record.write_volume(
                        Output.FLATMAP.path(names, hemi=flatmap.hemi, space=space, desc=f"{desc}Density"),
                        cell_density_stack(places, flatmap, coverage=stack, smoothing_mm=smoothing_mm),
                        self._about(
                            inputs, "Counted cells per mm³ of examined cortex.", SmoothingMm=smoothing_mm, **keys
                        ),
                    )


def _examined_by_origin(inputs: Any) -> dict[str, Path]:
    return {tracer.origin: tracer.examined for tracer in inputs.tracers.values()}


def _injection_rows(inputs: Any, mapped: MappedCells) -> Iterator[CellTable]:
    for tracer, injection in mapped.injections.items():
        if injection.centre is None or injection.location is None:
            continue
        stated = {
            "tracer": tracer,
            "stated_hemisphere": injection.native.hemisphere,
            "expert_area": injection.native.area,
            "injected_area": mapped.injected_area(tracer),
        }
        columns = mapped.locator.columns(injection.location) | {name: np.array([one]) for name, one in stated.items()}
        centre = injection.centre[None]
        yield CellTable(centre, columns | stereotaxic_columns(inputs.atlases.template, centre))
