"""From tiles to the stitched store and the 50 µm channels: survey, align, canvas, stitch, assemble."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.files import remove, sidecar_of
from bmcr_app.io.pixels import read_bands, read_tile
from bmcr_app.io.series import Section
from bmcr_app.io.store import CHUNK, Pyramid, SectionWriter
from bmcr_app.stpt import alignment
from bmcr_app.stpt.blending import blend_section, blend_weights
from bmcr_app.stpt.shading import Shading
from bmcr_app.stpt.sums import SectionSums, per_imaged_area, stack_sections
from bmcr_app.stpt.survey import choose_patches, survey_tiles
from bmcr_app.workflows.jobs import TracerJob
from bmcr_app.workflows.records import Record, fingerprint, stamps

_SAMPLE_PIXELS = 10_000
_SAMPLE_SECTIONS = 100


def _tile_or_gap(
    job: TracerJob, section: Section, tile: int, gaps: dict[int, str], roles: tuple[str, ...] | None = None
) -> list[Array] | None:
    try:
        return read_tile(job.stack, section, tile, roles)
    except UnreadableError as error:
        gaps[tile] = str(error).replace(f"{job.run.bids_dir}/", "")
        return None


def _layout(job: TracerJob) -> object:
    """What of the stack matters to a single section."""
    return replace(job.stack, slots=0, first_z_mm=0, orientation="")


def survey(job: TracerJob) -> None:
    stack, config, record = job.stack, job.run.config, job.record("survey")
    numbers = list(job.slots)
    patches = choose_patches([job.section(n).positions_mm for n in numbers], config.shading.sample_tiles)
    sections = {patch.section: job.section(numbers[patch.section]) for patch in patches}
    sampled = stamps(file for patch in patches for tile in patch.tiles for file in sections[patch.section].files[tile])
    if record.is_current(sampled, patches, _layout(job), config.shading, replace(config.stitching, crop_um=0)):
        return
    found = survey_tiles(
        lambda section, tile: _tile_or_gap(job, sections[section], tile, {}),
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


def shading_of(job: TracerJob) -> list[Shading | None]:
    record = job.record("survey")
    dark = record.facts.get("DarkLevels", {})
    layers = {role: record.array(role) for role in dark}
    return [
        Shading(layers[role][0], dark[role], *layers[role][1:]) if role in dark else None for role in job.stack.roles
    ]


def _stage_positions(job: TracerJob, section: Section) -> Array:
    return section.positions_mm @ job.record("survey").facts.get("Arrangement", np.eye(2)) / job.stack.pixel_mm


def _background_tile(job: TracerJob, section: Section, tile: int) -> Array | None:
    channels = _tile_or_gap(job, section, tile, {}, ("background",))
    return channels[0] if channels else None


def align(job: TracerJob, numbers: Sequence[int]) -> None:
    if not job.record("survey").facts["Refined"]:
        return
    shape, reach = job.stack.tile_shape, job.run.config.stitching.max_shift_um / 1000 / np.array(job.stack.pixel_mm)
    for number in numbers:
        section, record = job.section(number), job.record("align", number)
        stage = _stage_positions(job, section)
        if not record.is_current(stamps(section.sources), stage, reach, _layout(job)):
            matches = alignment.match_tiles(partial(_background_tile, job, section), stage, shape, reach)
            positions, misfit = alignment.fit_positions(stage, matches, shape)
            record.write_arrays(positions=positions)
            record.save(Matches=len(matches), MisfitPixels=float(np.median(misfit)) if matches else None)


def _positions(job: TracerJob, section: Section) -> Array:
    """Tiles lie on whole pixels: interpolating them would blur axons that are one pixel wide."""
    refined = job.stack.tiled and job.record("survey").facts["Refined"]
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
    if not record.is_current(stack, list(positions.items()), names):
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


def drop_leftovers(job: TracerJob) -> None:
    """Results of a channel that is gone must not pass for this run's."""
    gone = ["site"] * (not job.has_site) + ["maps"] * (not job.has("tracer"))
    if not job.has("tracer"):
        gone += [f"{step}-{space.name}" for space in job.spaces for step in ("regions", "flatmaps")]
    for step in gone:
        job.record(step).discard()


def reopen(store: Pyramid) -> None:
    """Before a finished store is changed, it must stop looking finished."""
    remove(sidecar_of(store.path))
    store.unseal()


def _bands(job: TracerJob, section: Section, canvas: Grid, gaps: dict[int, str]) -> Iterator[tuple[Array, Array]]:
    stack, places = job.stack, tile_places(job, section)
    if not stack.tiled and canvas.shape[1:] == stack.tile_shape:
        return ((band, np.ones(band.shape[1:], bool)) for band in read_bands(stack, section, CHUNK))
    crop = job.run.config.stitching.crop_um / 1000 / np.array(stack.pixel_mm)
    weights = blend_weights(stack.tile_shape, alignment.overlap_width(places, stack.tile_shape), crop)
    load = partial(_tile_or_gap, job, section, gaps=gaps)
    return blend_section(load, places, weights, shading_of(job), canvas.shape[1:], CHUNK)


def _stitch_section(job: TracerJob, section: Section, store: Pyramid, record: Record) -> None:
    canvas, slot, layers = store.grid, job.slots[section.number], 1 + len(job.stack.roles)
    writer, sums = SectionWriter(store, slot), SectionSums(canvas, layers)
    stride = max(1, int(np.sqrt(canvas.shape[1] * canvas.shape[2] / _SAMPLE_PIXELS)))
    samples, gaps = [np.zeros((layers - 1, 0), np.uint16)], dict[int, str]()
    try:
        for number, (band, imaged) in enumerate(_bands(job, section, canvas, gaps)):
            top = number * CHUNK
            writer.push(band)
            sums.add(top, 0, (imaged, *band))
            sparse = (slice(-top % stride, None, stride), slice(None, None, stride))
            samples.append(band[:, *sparse][:, imaged[sparse]])
    except UnreadableError as error:  # a whole section, which may break off anywhere
        gaps[0], sums, samples = (
            str(error).replace(f"{job.run.bids_dir}/", ""),
            SectionSums(canvas, layers),
            samples[:1],
        )
        store.erase(slot)
    record.write_arrays(
        coverage=sums.sums[0], sample=np.hstack(samples), **dict(zip(job.stack.roles, sums.sums[1:], strict=True))
    )
    record.save(bulk=store.shards(slot), Gaps=[gaps[tile] for tile in sorted(gaps)])


def stitch(job: TracerJob, numbers: Sequence[int]) -> None:
    store = job.store()
    shared = fingerprint(_layout(job), store.grid.shape[1:], job.run.config.stitching.crop_um, shading_of(job))
    for number in numbers:
        section, record = job.section(number), job.record("stitch", number)
        own = [stamps(section.sources), section.plane, job.slots[number], tile_places(job, section)]
        if not record.is_current(shared, own):
            reopen(store)
            _stitch_section(job, section, store, record)


def stacked(job: TracerJob, step: str, layer: str, without: Sequence[int] = ()) -> Volume:
    """A volume from the sums that a step left for each section."""
    sections = ((slot, job.record(step, n).array(layer)) for n, slot in job.slots.items() if n not in without)
    return stack_sections(job.canvas(), sections)


def pixel_sample(job: TracerJob) -> dict[str, Array]:
    """The same imaged pixels of each channel, from all through the brain."""
    numbers = list(job.slots)[:: -(-len(job.slots) // _SAMPLE_SECTIONS)]
    sample = np.hstack([job.record("stitch", number).array("sample") for number in numbers])
    return dict(zip(job.stack.roles, sample, strict=True))


def seal_store(job: TracerJob, store: Pyramid, record: Record, about: dict[str, object]) -> None:
    """Finish a store for viewers, and write its sidecar."""
    store.seal([float(np.percentile(np.r_[values, 0], 99.8)) for values in pixel_sample(job).values()])
    geometry = {
        "Affine": store.grid.affine,
        "AffineDescription": "From the indices (z, y, x, 1) of the finest level to RAS millimetres.",
        "PixelSize": (store.grid.spacing[::-1] * 1000).round(6),
        "PixelSizeUnits": "um",
        "ChannelRoles": job.stack.roles,
    }
    record.describe(store.path, {**about, **geometry})
    record.keep(store.path / "zarr.json")


def assemble(job: TracerJob) -> None:
    """Every channel as a 50 µm volume."""
    record, sections = job.record("assemble"), {n: job.record("stitch", n) for n in job.slots}
    if record.is_current(job.digests("canvas"), [own.digest for own in sections.values()]):
        return
    gaps = {number: own.facts["Gaps"] for number, own in sections.items() if own.facts["Gaps"]}
    imaged, reference = stacked(job, "stitch", "coverage"), job.path("background")
    if not imaged.data.any():
        raise DataError(f"No image of {job.source} can be read: {next(iter(gaps.values()))[0]} Copy them again.")
    warnings = [f"Section {n} has a gap, left out of densities: {' '.join(why)}" for n, why in gaps.items()]
    for role in job.stack.roles:
        about = job.about(f"The {role} channel, averaged over the imaged area.", [job.path("store")], reference)
        channel = per_imaged_area(stacked(job, "stitch", role), imaged)
        record.write_volume(job.path(role), channel, {**about, "Units": "arbitrary"})
        if not channel.data.any():
            warnings.append(f"The {role} channel is entirely black.")
    about = job.about("Stitched sections.", [job.source], reference, Parameters=("shading", "stitching"), Gaps=gaps)
    seal_store(job, job.store(), record, {**about, "AnatomicalOrientation": job.stack.orientation})
    record.save(Warnings=warnings)
