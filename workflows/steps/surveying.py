"""Where the tiles go and how they are shaded: survey, align, canvas."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bmcr_app.core.errors import UnreadableError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.io.tiles.pixel_scale import UNSCALED
from bmcr_app.io.tiles.pixels import read_tile
from bmcr_app.io.tiles.series import Section
from bmcr_app.io.tiles.stack import SectionStack
from bmcr_app.stpt import alignment
from bmcr_app.stpt.shading import Shading
from bmcr_app.stpt.survey import choose_patches, survey_tiles
from bmcr_app.workflows.jobs import TracerJob
from bmcr_app.workflows.records import fingerprint, stamps


def tile_or_gap(
    job: TracerJob, section: Section, tile: int, gaps: dict[int, str], roles: tuple[str, ...] | None = None
) -> list[Array] | None:
    try:
        return read_tile(job.stack, section, tile, roles)
    except UnreadableError as error:
        gaps[tile] = str(error).replace(f"{job.run.bids_dir}/", "")
        return None


def _fields(stack: SectionStack) -> dict[str, Any]:
    """Without a scale that changes nothing, so that the records of 0.1.0 still hold."""
    return {name: value for name, value in vars(stack).items() if value != UNSCALED}


def section_layout(job: TracerJob) -> object:
    """What of the stack matters to a single section."""
    return _fields(replace(job.stack, slots=0, first_z_mm=0, orientation=""))


def survey(job: TracerJob) -> None:
    stack, config, record = job.stack, job.run.config, job.record("survey")
    numbers = list(job.slots)
    patches = choose_patches([job.section(n).positions_mm for n in numbers], config.shading.sample_tiles)
    sections = {patch.section: job.section(numbers[patch.section]) for patch in patches}
    sampled = stamps(file for patch in patches for tile in patch.tiles for file in sections[patch.section].files[tile])
    if record.is_current(sampled, patches, section_layout(job), config.shading, replace(config.stitching, crop_um=0)):
        return
    found = survey_tiles(
        lambda section, tile: tile_or_gap(job, sections[section], tile, {}),
        patches,
        shape=stack.tile_shape,
        pixel_mm=stack.pixel_mm,
        roles=stack.roles,
        stage_known=stack.stage_known,
        stitching=config.stitching,
        correction=config.shading,
    )
    fields = {role: shading for role, shading in zip(stack.roles, found.fields, strict=True) if shading}
    layers = {role: [own.field] if own.stray is None else [own.field, own.stray] for role, own in fields.items()}
    record.write_arrays(**layers)
    warnings = [
        f"The {role} channel has too few tiles with light in tissue to estimate its shading, so it is uncorrected."
        for role in stack.roles
        if role in config.shading.channels and role not in fields
    ]
    if not found.arrangement_found:
        warnings.append(
            "The overlaps do not clearly show how the stage's axes lie, so tiles may be in the wrong order. "
            "Check the seams, and state StageAxes in tissuecyte.json if they are wrong."
        )
    record.save(
        Arrangement=found.arrangement,
        DriftPixels=found.drift,
        Refined=found.refine,
        DarkLevels={role: shading.dark for role, shading in fields.items()},
        Warnings=warnings,
    )


def _findings(job: TracerJob) -> dict[str, Any]:
    """Whole sections are not surveyed, but the tiles that they replace may have been."""
    return job.record("survey").facts if job.stack.tiled else {}


def shading_of(job: TracerJob) -> list[Shading | None]:
    record, dark = job.record("survey"), _findings(job).get("DarkLevels", {})
    layers = {role: record.array(role) for role in dark}
    return [
        Shading(layers[role][0], dark[role], *layers[role][1:]) if role in dark else None for role in job.stack.roles
    ]


def _stage_positions(job: TracerJob, section: Section) -> Array:
    return section.positions_mm @ _findings(job).get("Arrangement", np.eye(2)) / job.stack.pixel_mm


def _background_tile(job: TracerJob, section: Section, tile: int) -> Array | None:
    channels = tile_or_gap(job, section, tile, {}, ("background",))
    return channels[0] if channels else None


def align(job: TracerJob, numbers: Sequence[int]) -> None:
    if not job.record("survey").facts["Refined"]:
        return
    shape, reach = job.stack.tile_shape, job.run.config.stitching.max_shift_um / 1000 / np.array(job.stack.pixel_mm)
    for number in numbers:
        section, record = job.section(number), job.record("align", number)
        stage = _stage_positions(job, section)
        if not record.is_current(stamps(section.sources), stage, reach, section_layout(job)):
            matches = alignment.match_tiles(partial(_background_tile, job, section), stage, shape, reach)
            positions, misfit = alignment.fit_positions(stage, matches, shape)
            record.write_arrays(positions=positions)
            record.save(Matches=len(matches), MisfitPixels=float(np.median(misfit)) if matches else None)


def _positions(job: TracerJob, section: Section) -> Array:
    """Tiles lie on whole pixels: interpolating them would blur axons that are one pixel wide."""
    refined = _findings(job).get("Refined")
    exact = job.record("align", section.number).array("positions") if refined else _stage_positions(job, section)
    return np.floor(exact + 0.5 + 1e-6).astype(int)


def tile_places(job: TracerJob, section: Section) -> Array:
    """(row, column) of each tile on the canvas."""
    return _positions(job, section) - job.record("canvas").facts["Origin"]


def lay_canvas(job: TracerJob) -> None:
    """One canvas for all sections, the table of tile places, and the empty arrays."""
    stack, record = job.stack, job.record("canvas")
    positions = {number: _positions(job, job.section(number)) for number in job.slots}
    names = [fingerprint(job.section(number).names) for number in job.slots]
    if not record.is_current(_fields(stack), list(positions.items()), names):
        every = np.concatenate(list(positions.values()))
        origin = every.min(axis=0)
        canvas = Grid.of_sections(
            (stack.slots, *(every.max(axis=0) - origin + stack.tile_shape)),
            (stack.spacing_mm, *stack.pixel_mm),
            (stack.first_z_mm, *(origin * stack.pixel_mm)),
            stack.orientation,
        )
        rows = (
            (number, name, column, row)
            for number, own in positions.items()
            for name, (row, column) in zip(job.section(number).names, (own - origin).tolist(), strict=True)
        )
        about = job.about("Where each tile's first pixel lies in the stitched sections.", [job.source], Units="pixel")
        record.write_table(
            job.names.micr("tiles.tsv", desc="stitched"), ("section", "tile", "column", "row"), rows, about
        )
        record.save(Canvas=canvas.to_json(), Origin=origin)
    store = job.store()
    store.prepare()
    for slot in set(range(stack.slots)) - set(job.slots.values()):
        store.erase(slot)
        store.tracer_labels.erase(slot)
