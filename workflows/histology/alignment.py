"""The steps that give every mounted section its place: in a reconstruction, or on a plane of a known volume."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.histology.alignment import AlignedSeries, match_series, partners_from, reconstruct_series
from bmcr_app.histology.reference import sectioned_reference
from bmcr_app.histology.settings import AlignmentSettings, HistologySettings
from bmcr_app.histology.thumbnails import MaskedSeries
from bmcr_app.io.bids.histology_outputs import StainNames
from bmcr_app.io.bids.section_edits import COLUMNS
from bmcr_app.io.images import nifti
from bmcr_app.io.tiles.series import number_ranges
from bmcr_app.report.histology_warnings import alignment_warnings
from bmcr_app.workflows.engine import File, Inputs, Record, ReleasedRecord, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.histology import released
from bmcr_app.workflows.histology.files import AlignedFiles, MaskedFiles, TemplateFiles, read_placement


class _AlignmentInputs(Inputs):
    masked = Value(MaskedFiles)
    blank = Value(list[int])
    edits = Value(dict[int, tuple[object, ...]], desc="the cells of the user's table, which ours repeats")
    edits_table = Value(Path | None, nohash=True, desc="only named")
    settings = Value(AlignmentSettings)
    hemisphere = traits.Str(mandatory=True)
    names = Value(StainNames)
    parameters = Value(HistologySettings, nohash=True, desc="the whole table, for the sidecar")


class _AlignSeries(ResumableInterface):
    """What both kinds of alignment check and write."""

    class output_spec(Results):
        aligned = Value(AlignedFiles)
        table = File()
        to_template = Value(Array | None, desc="the affine fit that a reconstruction has found")

    def align(self, inputs: Any, masked: MaskedSeries) -> AlignedSeries:
        raise NotImplementedError

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        masked = inputs.masked.open()
        _check_corrections(masked, inputs.names.stain, inputs.edits_table)
        aligned = self.align(inputs, masked)
        placement = record.write_arrays(**aligned.placement.to_arrays())
        self._write_table(inputs, aligned, record)
        warnings = alignment_warnings(inputs.names.stain, aligned, masked.series.orientation, inputs.hemisphere)
        return {
            "aligned": AlignedFiles(placement, list(aligned.shown.items()), aligned.grid),
            "table": inputs.names.table,
            "to_template": aligned.to_template,
            "warnings": [*_blank_warnings(inputs), *warnings],
        }

    def _write_table(self, inputs: Any, aligned: AlignedSeries, record: Record) -> None:
        """Each section's result, beside the columns in which it can be corrected."""
        toward = aligned.placement.orientation[2]
        results = {
            "depth": {"Description": f"The plane along the cutting axis, toward {toward}.", "Units": "mm"},
            "turned": {
                "Description": "The clockwise rotation that was found, in addition to `rotate`.",
                "Units": "degrees",
            },
            "score": {"Description": "The squared local cross-correlation of the section with its target."},
            "flags": {"Description": "Reasons to look at the section."},
        }
        unedited = (None,) * len(COLUMNS)
        rows = [
            (number, inputs.names.stain, *inputs.edits.get(number, unedited), *_result_cells(aligned, number))
            for number in inputs.masked.series.images
        ]
        about = self.about("How each section was placed.", [], Parameters={"histology": inputs.parameters}) | results
        record.write_table(inputs.names.table, ("section", "stain", *COLUMNS, *results), rows, about)

    def _adopted(self, inputs: Any, old: ReleasedRecord, target: object, grid: Grid) -> Mapping[str, Any] | None:
        if not released.placement_is_current(inputs, old, target):
            return None
        to_template = old.facts["ToTemplate"]
        return {
            "aligned": AlignedFiles(old.path.with_suffix(".npz"), list(map(tuple, old.facts["Shown"])), grid),
            "table": inputs.names.table,
            "to_template": np.array(to_template) if to_template else None,
            "warnings": [*_blank_warnings(inputs), *old.facts["Warnings"]],
        }


def _check_corrections(masked: MaskedSeries, stain: str, table: Path | None) -> None:
    if not (aligned := masked.aligned_numbers):
        raise DataError(f"{table} leaves no {stain} section with tissue. Keep some.")
    for number, correction in masked.series.corrections.items():
        if correction.substitute not in (None, *aligned) and not correction.exclude:
            raise DataError(
                f"{table}: section {number} takes {correction.substitute}, on which no tissue was found. "
                "Choose another."
            )


def _blank_warnings(inputs: Any) -> Iterator[str]:
    if blank := [number for number in inputs.blank if not inputs.masked.series.correction(number).exclude]:
        stain = inputs.names.stain
        yield f"No tissue was found on the {stain} section(s) {number_ranges(blank)}, which are left out."


def _result_cells(aligned: AlignedSeries, number: int) -> tuple[object, ...]:
    if (where := aligned.placement.maps.get(number)) is None:
        return None, None, None, "left out"
    if (quality := aligned.qualities.get(number)) is None:
        return where.depth_mm, None, None, "substituted"
    return where.depth_mm, round(quality.degrees, 1), round(quality.score, 3), ", ".join(quality.flags)


class ReconstructSeries(_AlignSeries):
    """Reconstruct a brain from its sections, guided by a template if there is one."""

    version = 1

    class input_spec(_AlignmentInputs):
        template = Value(TemplateFiles | None)

    def align(self, inputs: Any, masked: MaskedSeries) -> AlignedSeries:
        template = inputs.template.read() if inputs.template else None
        return reconstruct_series(masked, inputs.settings, template, inputs.hemisphere)

    def from_release(self, inputs: Any, old: ReleasedRecord) -> Mapping[str, Any] | None:
        if not old.facts["Grid"]:
            return None
        templates = [released.template(inputs.template, inputs.hemisphere)] if inputs.template else []
        return self._adopted(inputs, old, [inputs.hemisphere, templates], Grid.from_json(old.facts["Grid"]))


class MatchSeries(_AlignSeries):
    """Register each section to its plane of the two-photon volume, or of another stain's reconstruction."""

    version = 1

    class input_spec(_AlignmentInputs):
        image = File()
        mask = File(mandatory=False, desc="of a reconstruction, between whose planes these sections were cut")
        tracer = File(mandatory=False, desc="the volume's tracer channel, if the sections have one too")
        grid = Value(Grid)
        orientation = traits.Str(mandatory=True)
        partners = Value(tuple[MaskedFiles, Path] | None, desc="other images of the same sections, and their placement")

    def align(self, inputs: Any, masked: MaskedSeries) -> AlignedSeries:
        pixels_across = inputs.settings.pixels_across
        reference = sectioned_reference(
            nifti.read_volume(inputs.image),
            inputs.grid,
            pixels_across,
            mask=nifti.read_mask(inputs.mask) if inputs.mask else None,
            tracer=nifti.read_volume(inputs.tracer) if inputs.tracer else None,
        )
        partners = None
        if inputs.partners:
            images, placement = inputs.partners
            partners = partners_from(images.open(), read_placement(placement), pixels_across)
        grid, orientation, between = inputs.grid, inputs.orientation, inputs.mask is not None
        return match_series(masked, reference, grid, orientation, inputs.settings, partners, between_planes=between)

    def from_release(self, inputs: Any, old: ReleasedRecord) -> Mapping[str, Any] | None:
        return self._adopted(inputs, old, released.matched_to(inputs, old), inputs.grid)
