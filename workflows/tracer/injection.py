"""The infected cells around the rough injection sites, and from them the final mask."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.strokes import Stroke
from bmcr_app.core.volume import Volume
from bmcr_app.io.arrays import read_layers
from bmcr_app.io.bids.annotations import read_cell_edits
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.stpt import corrections, injection, scan
from bmcr_app.stpt.cell_merging import merge_profiles, sampling_of
from bmcr_app.stpt.settings import CellSettings, InjectionSettings
from bmcr_app.stpt.unmixing import Unmixing
from bmcr_app.workflows.engine import (
    Directory,
    File,
    Inputs,
    PerSection,
    Record,
    Results,
    ResumableInterface,
    SectionInputs,
    SectionInterface,
    Value,
    traits,
)
from bmcr_app.workflows.tracer.detectors import CellMethod
from bmcr_app.workflows.tracer.section_sums import OWN_SPACE, section_reader
from bmcr_app.workflows.tracer.site_location import CellSearch
from bmcr_app.workflows.tracer.site_table import list_sites, write_sites
from bmcr_app.workflows.tracer.site_warnings import SiteDoubts

CELL_COLUMNS = ("x", "y", "z", "section", "row", "column", "score", "source", "planes")


class DetectCells(SectionInterface):
    """Find the infected cells near the site."""

    version = 3
    title = "Finding infected cells"

    class input_spec(SectionInputs):
        store = Directory(nohash=True)
        canvas = Value(Grid, nohash=True)
        roles = Value(tuple[str, ...])
        slot = PerSection(int, nohash=True)
        digest = PerSection(str, desc="of the section's pixels")
        search = PerSection(CellSearch)
        unmixing = PerSection(Unmixing)
        pixel_mm = Value(tuple[float, float])
        model = File(mandatory=False, desc="None for the classical detector")
        scale_um = traits.Float(mandatory=True)

    class output_spec(Results):
        cells = PerSection(Path)

    @cached_property
    def _method(self) -> CellMethod:
        return CellMethod(self.shared.scale_um, self.shared.model, self.device)

    def skips(self, inputs: Any) -> bool:
        return inputs.search is None

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        search, read = (
            inputs.search,
            section_reader(inputs.store, inputs.canvas, inputs.roles, inputs.slot, inputs.unmixing),
        )
        detector = self._method.for_section(search.levels, search.threshold)
        box = slice(*search.rows), slice(*search.columns)
        cells = scan.detect_in_box(partial(read, "injection"), inputs.canvas, box, detector)
        return {"cells": record.write_arrays(cells=cells)}


def merge_sections(
    profiles: Mapping[int, Path], slots: Mapping[int, int], canvas: Grid, settings: CellSettings
) -> Array:
    """Cells with the columns `CELL`, from the files of the sections' profiles, by number."""
    files = {slots[number]: path for number, path in profiles.items()}
    depth_mm = settings.depth_um / 1000
    return merge_profiles(files, lambda slot: read_layers(files[slot], "cells")[0], canvas.spacing, depth_mm)


def _read_numbers(path: Path) -> Volume:
    sites = nifti.read_volume(path)
    return sites.with_data(sites.data.astype(np.uint8))


def _refined(inputs: Any, rough: Volume, points: Array) -> Volume | None:
    """Each site as its own cells outline it, where they can. None if they can for none."""
    valid, smoothing_mm = nifti.read_mask(inputs.valid, allow_empty=True).data, inputs.settings.smoothing_um / 1000
    nearest, numbers, is_refined = injection.nearest_site(rough, points), np.zeros_like(rough.data), False
    for number, site in enumerate(injection.each_site(rough), start=1):
        outlined = injection.site_from_cells(points[nearest == number], site, valid, smoothing_mm=smoothing_mm)
        numbers[(outlined or site).data & (numbers == 0)] = number
        is_refined |= outlined is not None
    return rough.with_data(numbers) if is_refined else None


class OutlineSite(ResumableInterface):
    """Write the cloud of cells with the user's edits, and the final injection mask."""

    version = 5
    title = "Outlining the injection site"

    class input_spec(Inputs):
        rough = File(desc="the sites, numbered from 1")
        valid = File()
        imaged = File()
        cells = Value(dict[int, Path], desc="those of each section that was searched")
        canvas = Value(Grid)
        slots = Value(dict[int, int])
        drawn = File(mandatory=False)
        strokes = Value(tuple[Stroke, ...] | None, desc="on top of the site that was found or drawn")
        doubts = Value(SiteDoubts | None, desc="about the sites that were found, if there are strokes")
        edits = File(mandatory=False, desc="the user's cells to add and to delete")
        injection = File(mandatory=False, nohash=True, desc="the channel, if there is one")
        tracer = File(mandatory=False, nohash=True, desc="the channel in which the sites were sought without it")
        detector = Value(str | None, desc="unet or classical; None if no cells were sought")
        settings = Value(InjectionSettings)
        cell_settings = Value(CellSettings)
        names = Value(Names)

    class output_spec(Results):
        mask = File()
        table = File(mandatory=False, desc="of the cells")
        counted_cells = File(mandatory=False, desc="the same, unless an empty table means that none were sought")
        basis = traits.Str()
        centre = Value(Array | None)
        volume_mm3 = traits.Float()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        sites, basis = _read_numbers(inputs.rough), "brightness" if inputs.injection else "the tracer channel"
        has_cells, canvas = inputs.injection or inputs.edits, inputs.canvas
        cells, warnings = self._edited_cells(inputs, sites) if has_cells else (np.zeros((0, 3)), [])
        points = canvas.to_world(cells[:, :3])
        if inputs.drawn or (inputs.strokes and not sites.data.any()):
            basis = "annotation"
        elif inputs.injection and inputs.settings.from_cells and (refined := _refined(inputs, sites, points)):
            sites, basis = refined, "cell density"
        if inputs.strokes:  # last, so that the site stays as the user saw it wherever they did not draw
            sites = corrections.redraw_sites(sites, inputs.strokes, canvas, inputs.slots)
            cells, warnings = self._edited_cells(inputs, sites) if has_cells else (cells, warnings)
            points = canvas.to_world(cells[:, :3])
            warnings += inputs.doubts.warnings(_read_numbers(inputs.rough).data, sites.data) if inputs.doubts else []
        table = self._write_cells(inputs, record, cells) if has_cells else None
        site, counted = sites.with_data(sites.data > 0), bool(len(points) or inputs.detector)
        listed = list_sites(sites, points if counted else None)
        centre, volume = listed[0]["Centre"] if listed else None, sum((one["VolumeMm3"] for one in listed), 0.0)
        about = self.about(
            "The injection sites. Centre is the main one's.",
            list(filter(None, [inputs.drawn or inputs.injection or inputs.tracer])),
            Output.BACKGROUND_CHANNEL.path(inputs.names, space=OWN_SPACE),
            Parameters={"injection": inputs.settings},
            Type="ROI",
            Basis=basis,
            **({"Strokes": len(inputs.strokes)} if inputs.strokes else {}),
            Centre=centre,
            VolumeMm3=volume,
            Cells=len(points),
            Counted=counted,
            CellDetector=inputs.detector,
            Backend=self.workspace.backend if inputs.detector == "unet" else "cpu",
            Sites=listed,
        )
        write_sites(record, Output.INJECTION_SITES.path(inputs.names, space=OWN_SPACE), listed, about)
        return {
            "mask": record.write_volume(Output.INJECTION_MASK.path(inputs.names, space=OWN_SPACE), site, about),
            "table": table,
            "counted_cells": table if counted else None,
            "basis": basis,
            "centre": centre,
            "volume_mm3": volume,
            "warnings": warnings,
        }

    def _edited_cells(self, inputs: Any, sites: Volume) -> tuple[Array, list[str]]:
        """With the columns `CELL`. A cell that the user added has only its place."""
        canvas, imaged = inputs.canvas, nifti.read_volume(inputs.imaged)
        cells = merge_sections(inputs.cells, inputs.slots, canvas, inputs.cell_settings)
        # Before the site chooses among them, or the deletion of a cell that it leaves out would take a neighbour.
        cells, warnings = corrections.edit_cells(cells, *read_cell_edits(inputs.edits), canvas, imaged, inputs.edits)
        is_near = injection.near_a_site(sites, canvas, cells[:, :3], inputs.settings.margin_um / 1000)
        return cells[is_near | np.isnan(cells[:, 3])], warnings

    def _write_cells(self, inputs: Any, record: Record, cells: Array) -> Path:
        names, number_at = inputs.names, {slot: number for number, slot in inputs.slots.items()}
        depth_mm = inputs.cell_settings.depth_um / 1000
        points, sources = (
            inputs.canvas.to_world(cells[:, :3]),
            np.where(np.isnan(cells[:, 3]), "annotation", "detector"),
        )
        rows = (
            (*point, number_at.get(round(slot)), round(row, 2), round(column, 2), score, source, planes)
            for point, (slot, row, column, score, _, planes), source in zip(points, cells, sources, strict=True)
        )
        about = self.about(
            "Infected cells near the injection site, merged across planes: x, y, z in RAS mm; row and column in the "
            "stitched section.",
            [Output.STITCHED_SECTIONS.path(names, space=OWN_SPACE), *filter(None, [inputs.edits])],
            Output.BACKGROUND_CHANNEL.path(names, space=OWN_SPACE),
            Units="mm",
            SampledShare=sampling_of(inputs.slots.values(), inputs.canvas.spacing[0], depth_mm).share,
            Parameters={"cells": inputs.cell_settings, "injection": inputs.settings},
        )
        return record.write_table(Output.INJECTION_CELLS.path(names, space=OWN_SPACE), CELL_COLUMNS, rows, about)
