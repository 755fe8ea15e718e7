"""The injection site: roughly from the injection channel, then its cells, and from them the final mask."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.channels import BACKGROUND
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.annotations import Annotations
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.stpt import corrections, injection, scan
from bmcr_app.stpt.calibration import SectionLevels
from bmcr_app.stpt.cell_merging import CELL, merge_profiles, sampling_of
from bmcr_app.stpt.classical import cell_threshold
from bmcr_app.stpt.intensity import drift_factors
from bmcr_app.stpt.levels import ChannelLevels
from bmcr_app.stpt.settings import CellSettings, InjectionSettings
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
from bmcr_app.workflows.tracer.calibration import LevelledChannels, read_drawn_mask, read_well_imaged
from bmcr_app.workflows.tracer.detectors import CellMethod
from bmcr_app.workflows.tracer.section_sums import OWN_SPACE, read_layers, section_reader

CELL_COLUMNS = ("x", "y", "z", "section", "row", "column", "score", "source", "planes")


@dataclass(frozen=True)
class CellSearch:
    """Where in a section cells are sought, and how much brighter than its tissue they must be."""

    rows: tuple[int, int]
    columns: tuple[int, int]
    levels: ChannelLevels
    threshold: float


class LocateInjection(ResumableInterface):
    """Find the rough injection site, and where and how keenly to look for its cells."""

    version = 2
    title = "Locating the injection"

    class input_spec(Inputs):
        channels = Value(LevelledChannels)
        injection = File(mandatory=False, desc="the channel as it was imaged, for a fixed threshold")
        imaged = File()
        levels = Value(dict[int, SectionLevels])
        drawn = File(mandatory=False, desc="the user's mask of the site")
        settings = Value(InjectionSettings)
        cells = Value(CellSettings | None, desc="None if no cells are sought")

    class output_spec(Results):
        site = File()
        valid = File(desc="the voxels in which a site could be seen")
        searches = Value(dict[int, CellSearch])

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        valid, channel, warnings = read_well_imaged(inputs.imaged), None, list[str]()
        if inputs.injection:
            channel, alive = inputs.channels.read("injection")
            np.logical_and(valid.data, alive, out=valid.data)
        if inputs.drawn:
            site = read_drawn_mask(inputs.drawn, inputs.channels.counted.canvas)
        else:
            site, warnings = self._brightest(inputs, channel, valid.data)
        seen = site.data & valid.data
        sought = channel and inputs.cells and seen.any()
        return {
            "site": record.write_volume(record.own_file(".nii.gz"), site),
            "valid": record.write_volume(record.own_file(".valid.nii.gz"), valid),
            "searches": self._searches(inputs, site, float(channel.data[seen].mean())) if channel and sought else {},
            "warnings": warnings,
        }

    def _brightest(self, inputs: Any, levelled: Any, valid: Array) -> tuple[Volume, list[str]]:
        settings, warnings = inputs.settings, []
        site = injection.locate_injection(
            levelled if settings.threshold is None else nifti.read_volume(inputs.injection),
            inputs.channels.read(BACKGROUND)[0],
            valid,
            smoothing_mm=settings.smoothing_um / 1000,
            threshold=settings.threshold,
        )
        if not site.mask.data.any():
            warnings.append("No injection site stands out in the injection channel, so its mask is empty.")
        if site.rivals:
            warnings.append(f"{site.rivals} more bright region(s) come near the injection site's size. Check the site.")
        return site.mask, warnings

    def _searches(self, inputs: Any, site: Volume, brightness: float) -> dict[int, CellSearch]:
        """`brightness` is the site's above the dark level, in a typical section."""
        counted, searches = inputs.channels.counted, {}
        slots, rows, columns = injection.search_box(site, counted.canvas, inputs.settings.margin_um / 1000)
        scale = inputs.cells.scale_um / 1000 / counted.canvas.spacing[1:].max()
        factors = drift_factors(counted.gains["injection"])
        for number in counted.among(inputs.levels):
            if slots.start <= counted.slots[number] < slots.stop and (fit := inputs.levels[number].injection):
                glow = brightness * factors[number] + counted.darks["injection"][number] - fit.tissue
                threshold = inputs.cells.threshold
                searches[number] = CellSearch(
                    (rows.start, rows.stop),
                    (columns.start, columns.stop),
                    ChannelLevels(fit.dark, fit.tissue, fit.noise),
                    cell_threshold(fit, glow, scale) if threshold is None else threshold,
                )
        return searches


class DetectCells(SectionInterface):
    """Find the infected cells near the site."""

    version = 3
    title = "Finding cells"

    class input_spec(SectionInputs):
        store = Directory(nohash=True)
        canvas = Value(Grid, nohash=True)
        roles = Value(tuple[str, ...])
        slot = PerSection(int, nohash=True)
        digest = PerSection(str, desc="of the section's pixels")
        search = PerSection(CellSearch)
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
        search, read = inputs.search, section_reader(inputs.store, inputs.canvas, inputs.roles, inputs.slot)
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


class OutlineSite(ResumableInterface):
    """Write the cloud of cells with the user's edits, and the final injection mask."""

    version = 3
    title = "Outlining the site"

    class input_spec(Inputs):
        rough = File()
        valid = File()
        imaged = File()
        cells = Value(dict[int, Path], desc="those of each section that was searched")
        canvas = Value(Grid)
        slots = Value(dict[int, int])
        drawn = File(mandatory=False)
        edits = File(mandatory=False, desc="the user's cells to add and to delete")
        injection = File(mandatory=False, nohash=True, desc="the channel, if there is one")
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
        site, basis = nifti.read_mask(inputs.rough, allow_empty=True), "annotation" if inputs.drawn else "brightness"
        table, points, warnings = None, np.zeros((0, 3)), list[str]()
        if inputs.injection or inputs.edits:
            cells, warnings = self._edited_cells(inputs)
            table, points = self._write_cells(inputs, record, cells), inputs.canvas.to_world(cells[:, :3])
        if not inputs.drawn and inputs.settings.from_cells:
            valid, smoothing_mm = nifti.read_mask(inputs.valid, allow_empty=True), inputs.settings.smoothing_um / 1000
            if refined := injection.site_from_cells(points, site, valid.data, smoothing_mm=smoothing_mm):
                site, basis = refined, "cell density"
        centre = injection.centre_of(site) if site.data.any() else None
        volume, counted = float(site.data.sum() * site.grid.voxel_volume), bool(len(points) or inputs.detector)
        about = self.about(
            "The injection site.",
            [inputs.drawn or inputs.injection],
            Output.BACKGROUND_CHANNEL.path(inputs.names, space=OWN_SPACE),
            Parameters={"injection": inputs.settings},
            Type="ROI",
            Basis=basis,
            Centre=centre,
            VolumeMm3=volume,
            Cells=len(points),
            Counted=counted,
            CellDetector=inputs.detector,
        )
        return {
            "mask": record.write_volume(Output.INJECTION_MASK.path(inputs.names, space=OWN_SPACE), site, about),
            "table": table,
            "counted_cells": table if counted else None,
            "basis": basis,
            "centre": centre,
            "volume_mm3": volume,
            "warnings": warnings,
        }

    def _edited_cells(self, inputs: Any) -> tuple[Array, list[str]]:
        """With the columns `CELL`. A cell that the user added has only its place."""
        canvas = inputs.canvas
        cells = merge_sections(inputs.cells, inputs.slots, canvas, inputs.cell_settings)
        cells = cells[sample_nearest(nifti.read_volume(inputs.imaged), canvas.to_world(cells[:, :3])) > 0]
        added, deleted = Annotations({"cells": inputs.edits} if inputs.edits else {}).cell_edits()
        corrections.check_inside(canvas, np.concatenate([added, deleted]), inputs.edits)
        keep, missed = corrections.cells_to_keep(canvas.to_world(cells[:, :3]), deleted)
        text = f"{missed} of the cells to delete have no detected cell within 50 µm, so nothing was deleted."
        by_hand = np.column_stack([canvas.to_index(added), np.full((len(added), len(CELL) - 3), np.nan)])
        return np.concatenate([cells[keep], by_hand]), [text] if missed else []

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
