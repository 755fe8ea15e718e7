"""The cells of a `cells` channel in the series' own space: found in each section, then merged across them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.channels import BACKGROUND, TRACER
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.histology.retrograde.cell_table import CellTable
from bmcr_app.histology.retrograde.density import density_map
from bmcr_app.io.bids.annotations import read_cell_edits
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.plots import cell_counter
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.stpt import corrections, scan
from bmcr_app.stpt.calibration import SectionLevels
from bmcr_app.stpt.cell_merging import CELL, Sampling, sampling_of
from bmcr_app.stpt.classical import whole_section_threshold
from bmcr_app.stpt.settings import CellSettings
from bmcr_app.stpt.unmixing import Unmixing
from bmcr_app.workflows import cell_tables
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
from bmcr_app.workflows.tracer.injection import merge_sections
from bmcr_app.workflows.tracer.section_sums import OWN_SPACE, CountedSections, dead_bins, section_reader

_WHOLE = 0.995  # a sampled share that rounds to 100%
_COLUMNS = {
    "tracer": "The channel's name.",
    "section": "The number of the section nearest to the cell's centre.",
    **dict.fromkeys(("row", "column"), "In the stitched sections, counted from 0."),
    "planes": "The number of planes in which the cell was found; 0 for one that was added by hand.",
    "score": "The network's highest confidence, or 0 for a spot that it missed; or the Hessian filter's response.",
    "brightness": "The cell's height above its surroundings in its brightest plane, in the microscope's units.",
    "in_site": "Whether the cell lies in an injection site.",
}
COLUMN_KEYS = {name: {"Description": text} for name, text in _COLUMNS.items()}
COVERAGE = "The share of each voxel that was searched for cells. Where it is 0, their density means nothing."


@dataclass(frozen=True)
class CountedCells:
    """A channel's cells in their own space: as a `table`, with all digits as `arrays`, and where they were sought.

    `slab` is the RAS vector from one plane to the next.
    """

    channel: str
    table: Path
    arrays: Path
    coverage: Path
    sampling: Sampling
    slab: Array

    @property
    def keys(self) -> dict[str, Any]:
        """For the sidecars of all that is made from them."""
        return {"Channel": self.channel, "SampledShare": self.sampling.share}


class FindProfiles(SectionInterface):
    """Find the profiles of labelled cells in a batch of whole sections."""

    version = 1
    title = "Finding cells"

    class input_spec(SectionInputs):
        store = Directory(nohash=True)
        canvas = Value(Grid, nohash=True)
        roles = Value(tuple[str, ...])
        pixel_mm = Value(tuple[float, float])
        slot = PerSection(int, nohash=True)
        digest = PerSection(str, desc="of the section's pixels")
        levels = PerSection(SectionLevels, desc="None for a dead section")
        unmixing = PerSection(Unmixing)
        gaps = File(nohash=True)
        gap_digest = PerSection(str)
        model = File(mandatory=False, desc="None for the classical detector")
        adds_spots = traits.Bool(desc="whether the classical detector adds the bright spots that the model misses")
        scale_um = traits.Float(mandatory=True)
        threshold = Value(float | None, desc="the classical detector's, unless it adapts")

    class output_spec(Results):
        profiles = PerSection(Path)

    @cached_property
    def _method(self) -> CellMethod:
        shared = self.shared
        return CellMethod(shared.scale_um, shared.model, self.device, integers=True, adds_spots=bool(shared.adds_spots))

    def skips(self, inputs: Any) -> bool:
        return not (inputs.levels and inputs.levels.tracer)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        canvas, fit, threshold = inputs.canvas, inputs.levels.tracer, inputs.threshold
        if threshold is None:
            threshold = whole_section_threshold(fit, inputs.scale_um / 1000, inputs.pixel_mm)
        read = section_reader(inputs.store, canvas, inputs.roles, inputs.slot, inputs.unmixing)
        background = partial(read, BACKGROUND) if BACKGROUND in inputs.roles else None
        detector = self._method.for_whole_section(fit, threshold, background)
        whole = slice(0, canvas.shape[1]), slice(0, canvas.shape[2])
        profiles = scan.detect_in_box(partial(read, TRACER), canvas, whole, detector)
        with np.load(inputs.gaps) as gaps:
            dead = dead_bins(gaps, inputs.section, TRACER)
        if dead is not None:
            bins, (rows, columns) = scan.bins_of(canvas), np.floor(profiles[:, :2] + 0.5).astype(int).T
            profiles = profiles[~dead[bins.rows[rows], bins.columns[columns]]]
        return {"profiles": record.write_arrays(cells=profiles)}


def _nearest_sections(slots: Mapping[int, int], places: Array) -> Array:
    numbers = np.array(sorted(slots, key=slots.__getitem__))
    ordered = np.sort(list(slots.values()))
    return numbers[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, places)]


def _warnings(channel: str, cells: int, searched: int, sampling: Sampling, settings: CellSettings) -> list[str]:
    if not searched:
        return [f"The channel {channel!r} is dark in every section, so no cells were sought in it."]
    warnings = [] if cells else [f"No cell was found in the channel {channel!r}."]
    if sampling.share < _WHOLE:
        warnings.append(
            f"The counts of the channel {channel!r} are a sample: its planes show about {sampling.share:.0%} of the "
            f"cells, if a cell is visible through {settings.depth_um:g} µm ([cells] depth_um). To compare brains with "
            "different section spacings, use corrected_density."
        )
    return warnings


class MergeCells(ResumableInterface):
    """Merge the sections' profiles into cells, and write their table, their density and their Cell Counter files."""

    version = 2
    title = "Merging cells across planes"

    class input_spec(Inputs):
        profiles = Value(dict[int, Path])
        counted = Value(CountedSections)
        coverage = File()
        site = File(mandatory=False)
        edits = File(mandatory=False, desc="the user's cells to add and to delete")
        channel = traits.Str(mandatory=True, desc="its name")
        detector = traits.Str(mandatory=True, desc="unet or classical")
        has_background = traits.Bool(mandatory=True)
        settings = Value(CellSettings)
        names = Value(Names)

    class output_spec(Results):
        cells = Value(CountedCells)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        counted, names, canvas = inputs.counted, inputs.names, inputs.counted.canvas
        profiles = {number: inputs.profiles[number] for number in counted.among(inputs.profiles)}
        coverage = nifti.read_volume(inputs.coverage)
        if not profiles:
            coverage.data[:] = 0
        merged = merge_sections(profiles, counted.slots, canvas, inputs.settings)
        edits = read_cell_edits(inputs.edits)
        merged, of_edits = corrections.edit_cells(merged, *edits, canvas, coverage, inputs.edits)
        cells, slab = self._tabulate(inputs, merged), canvas.affine[:3, 0]
        sampling = sampling_of(counted.slots.values(), canvas.spacing[0], inputs.settings.depth_um / 1000)
        table = Output.LABELLED_CELLS.path(names, space=OWN_SPACE)
        searched = Output.LABELLED_COVERAGE.path(names, space=OWN_SPACE)
        found = CountedCells(inputs.channel, table, cell_tables.keep_cells(record, cells), searched, sampling, slab)

        def about(text: str, **more: Any) -> dict[str, Any]:
            kinds = Output.STITCHED_SECTIONS, Output.BACKGROUND_CHANNEL
            store, reference = (kind.path(names, space=OWN_SPACE) for kind in kinds)
            return self.about(text, [store], reference, Parameters={"cells": inputs.settings}, **found.keys, **more)

        text = "Labelled cells, each once however many planes show it."
        keys = about(text, CellDetector=inputs.detector, BackgroundChannel=inputs.has_background, **COLUMN_KEYS)
        keys["Backend"] = self.workspace.backend if inputs.detector == "unet" else "cpu"
        cell_tables.write_columns(record, table, cells.ordered_columns(), keys)
        record.write_volume(searched, coverage, about(COVERAGE, Units="fraction"))
        record.write_volume(
            Output.LABELLED_DENSITY.path(names, space=OWN_SPACE),
            density_map(cells.points, coverage.grid, slab),
            about(cell_tables.DENSITY, Units="1/mm^3", Cells=len(cells), Coverage=searched.name),
        )
        self._write_markers(inputs, record, merged[:, :3])
        warnings = _warnings(inputs.channel, len(cells), len(profiles), sampling, inputs.settings)
        return {"cells": found, "warnings": [*warnings, *of_edits]}

    def _tabulate(self, inputs: Any, merged: Array) -> CellTable:
        values = dict(zip(CELL, merged.T, strict=True))
        points = inputs.counted.canvas.to_world(merged[:, :3])
        columns = {
            "tracer": np.full(len(merged), inputs.channel),
            "section": _nearest_sections(inputs.counted.slots, values["slot"]),
            "row": values["row"].round(2),
            "column": values["column"].round(2),
            "planes": np.nan_to_num(values["planes"]).astype(int),
            "score": values["score"],
            "brightness": values["height"],
        }
        if inputs.site and (site := nifti.read_mask(inputs.site, allow_empty=True)).data.any():
            columns["in_site"] = np.where(sample_nearest(site, points), "yes", "no")
        return CellTable(points, columns)

    def _write_markers(self, inputs: Any, record: Record, pixels: Array) -> None:
        kinds = Output.STITCHED_SECTIONS, Output.LABELLED_MARKERS, Output.LABELLED_FIJI_MARKERS
        store, for_napari, for_fiji = (kind.path(inputs.names, space=OWN_SPACE) for kind in kinds)
        cell_counter.write_for_napari(for_napari, pixels)
        cell_counter.write_for_fiji(for_fiji, pixels, store.name, inputs.channel)
        record.keep(for_napari, for_fiji)
