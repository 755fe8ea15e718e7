"""The cells of a `cells` channel in a template: their table, counts by region and depth, density and flatmaps."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.connectivity import cell_counts, retrograde
from bmcr_app.core.binning import coarsen
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.cell_depths import cell_depth_profiles
from bmcr_app.cortex.cells import cell_density_stack
from bmcr_app.cortex.files import store
from bmcr_app.cortex.stacks import make_stacks
from bmcr_app.histology.retrograde.density import density_map, flatmap_smoothing_mm
from bmcr_app.histology.retrograde.mapping import MappedCells, NativeInjection, map_cells
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.report import histology_warnings
from bmcr_app.report.retrograde_summary import MappingSummary
from bmcr_app.spaces.resample import resample, sample_nearest
from bmcr_app.workflows import cell_tables
from bmcr_app.workflows.cell_atlases import CellAtlases, load_locator
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value
from bmcr_app.workflows.registration import Route
from bmcr_app.workflows.tracer.cell_counting import COLUMN_KEYS, COVERAGE, CountedCells
from bmcr_app.workflows.tracer.section_sums import OWN_SPACE

_EXAMINED_SPACING_MM = 0.1
_MANY_OUTSIDE = 0.1
_NO_REACH = 0.0
"""No cell is moved into the cortex, as plotted ones are: a whole brain has cells beneath it too."""


class CountLabelledCells(ResumableInterface):
    """Count a channel's cells in the regions of a template's atlases. A space that is only linked gets no more."""

    version = 1

    class input_spec(Inputs):
        cells = Value(CountedCells)
        centre = Value(Array | None, desc="of the injection site, if there is one")
        route = Value(Route)
        atlases = Value(CellAtlases)
        names = Value(Names)

    class output_spec(Results):
        counts = Value(dict[str, Path], desc="by atlas")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        coverage = nifti.read_volume(inputs.cells.coverage)
        return {"counts": self._write_counts(inputs, record, self._map(inputs, flat=False), coverage)}

    def _map(self, inputs: Any, *, flat: bool) -> MappedCells:
        sites = {} if inputs.centre is None else {inputs.cells.channel: NativeInjection(tuple(inputs.centre))}
        locator = load_locator(inputs.atlases.template, _NO_REACH, flat=flat)
        return map_cells(cell_tables.read_cells(inputs.cells.arrays), sites, inputs.route.pair(), locator)

    def _about(self, inputs: Any, text: str, **more: Any) -> dict[str, Any]:
        sources = [inputs.cells.table, inputs.names.xfm(OWN_SPACE, inputs.route.space)]
        return self.about(text, sources, inputs.route.reference, **inputs.cells.keys, **more)

    def _write_counts(self, inputs: Any, record: Record, mapped: MappedCells, coverage: Volume) -> dict[str, Path]:
        locator, locations, channel = mapped.locator, mapped.locations, inputs.cells.channel
        if not locator.atlases:
            return {}
        coarse = coarsen(coverage, _EXAMINED_SPACING_MM)
        examined = retrograde.examined_regions(coarse, locator.atlases, mapped.to_template, locator.midline)
        no_layers, injection = np.full(len(mapped.cells), ""), mapped.injections.get(channel)
        in_site = mapped.cells.columns.get("in_site", no_layers) == "yes"
        keys = {name: {"Description": text} for name, text in cell_counts.COLUMNS.items()}
        text = "Labelled cells by region, with volumes measured in the subject's own space. What was not imaged is n/a."
        about, written = self._about(inputs, text, **keys, **_site_keys(mapped)), {}
        for name, atlas in locator.atlases.items():
            injected = injection.region(name) if injection else None
            cells = retrograde.LabelledCells(channel, locations.areas[name], locations.hemisphere, no_layers, injected)
            cortical = locator.cortical_areas[name].tolist()
            rows = cell_counts.count_rows(cells, in_site, atlas, cortical, examined[name], inputs.cells.sampling)
            path = Output.LABELLED_COUNTS.path(inputs.names, space=inputs.route.space, atlas=name)
            written[name] = record.write_table(path, list(cell_counts.COLUMNS), rows, about)
        return written


def _site_keys(mapped: MappedCells) -> dict[str, Any]:
    """By which the group level knows the cells for those of a retrograde injection."""
    site = next(iter(mapped.injections.values()), None)
    return {"InjectionCentre": site.centre, "Hemisphere": site.hemisphere} if site else {}


class MapLabelledCells(CountLabelledCells):
    """Give each cell its region, depth and flat place in a template, and write the tables, maps and flatmaps."""

    version = 1

    class output_spec(CountLabelledCells.output_spec):
        table = File()
        profiles = Value(dict[str, Path], desc="by atlas")
        summary = Value(MappingSummary)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        mapped, coverage = self._map(inputs, flat=True), nifti.read_volume(inputs.cells.coverage)
        locator, route = mapped.locator, inputs.route
        table = cell_tables.write_columns(
            record,
            Output.LABELLED_CELLS.path(inputs.names, space=route.space),
            mapped.cells.ordered_columns(locator.columns(mapped.locations)),
            self._about(inputs, "Labelled cells.", Atlas=locator.main, **COLUMN_KEYS, **_site_keys(mapped)),
        )
        searched = record.write_volume(
            Output.LABELLED_COVERAGE.path(inputs.names, space=route.space),
            resample(coverage, route.grid, mapped.to_template.moving_to_fixed),
            self._about(inputs, COVERAGE, Units="fraction"),
        )
        record.write_volume(
            Output.LABELLED_DENSITY.path(inputs.names, space=route.space),
            density_map(mapped.native.points, route.grid, inputs.cells.slab, mapped.to_template.fixed_to_moving),
            self._about(inputs, cell_tables.DENSITY, Units="1/mm^3", Cells=len(mapped.cells), Coverage=searched.name),
        )
        stacks = self._write_stacks(inputs, record, mapped, coverage)
        return {
            "counts": self._write_counts(inputs, record, mapped, coverage),
            "table": table,
            "profiles": self._write_profiles(inputs, record, mapped, stacks),
            "summary": MappingSummary.of(mapped),
            "warnings": _warnings(inputs, mapped),
        }

    def _write_stacks(self, inputs: Any, record: Record, mapped: MappedCells, coverage: Volume) -> dict[str, Volume]:
        """Returns the stacks of the coverage, by hemisphere."""
        smoothing_mm, stacks = flatmap_smoothing_mm(inputs.cells.slab), {}
        for flatmap in mapped.locator.flatmaps:
            stack = make_stacks({"coverage": coverage}, flatmap, mapped.to_template).values["coverage"]
            searched, density = (
                Output.FLATMAP.path(inputs.names, hemi=flatmap.hemi, space=inputs.route.space, desc=desc)
                for desc in ("labelledCoverage", "labelledDensity")
            )
            record.write_volume(searched, stack, self._about(inputs, COVERAGE, Units="fraction"))
            keys = {"Units": "1/mm^3", "SmoothingMm": smoothing_mm, "Coverage": searched.name}
            record.write_volume(
                density,
                cell_density_stack(mapped.locations.cortical, flatmap, coverage=stack, smoothing_mm=smoothing_mm),
                self._about(inputs, "Counted cells per mm³ of the template's imaged cortex.", **keys),
            )
            stacks[flatmap.hemi] = stack
        return stacks

    def _write_profiles(
        self, inputs: Any, record: Record, mapped: MappedCells, coverage: Mapping[str, Volume]
    ) -> dict[str, Path]:
        template, places, written = inputs.atlases.template, mapped.locations.cortical, {}
        text = "Cells by cortical area and depth, from 0 at the pia. Their density is per mm³ of the template."
        for name, atlas in mapped.locator.atlases.items():
            sides = [
                cell_depth_profiles(places, store.load_atlas_stack(template, name, one.hemi), one, coverage[one.hemi])
                for one in mapped.locator.flatmaps
            ]
            if rows := [row for side in sides for row in side.rows(atlas.names)]:
                path = Output.LABELLED_PROFILES.path(inputs.names, space=inputs.route.space, atlas=name)
                written[name] = record.write_table(path, sides[0].header, rows, self._about(inputs, text))
        return written


def _warnings(inputs: Any, mapped: MappedCells) -> list[str]:
    space, warnings = inputs.route.space, list[str]()
    for channel, injection in mapped.injections.items():
        warnings += histology_warnings.injected_area_warnings(channel, injection, mapped.locator, space)
    if brain := inputs.atlases.template.mask():
        outside = int((~sample_nearest(brain, mapped.cells.points)).sum())
        if outside > _MANY_OUTSIDE * len(mapped.cells):
            warnings.append(
                f"{outside:,} of the {len(mapped.cells):,} cells of the channel {inputs.cells.channel!r} lie outside "
                f"the brain of {space}. Check the registration, and whether they are specks on its surface."
            )
    return warnings
