"""From placed tiles to the stitched store and the 50 µm channels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.files import remove, sidecar_of
from bmcr_app.io.images.store import CHUNK, Pyramid, SectionWriter
from bmcr_app.io.tiles.pixels import read_bands
from bmcr_app.io.tiles.series import Section
from bmcr_app.stpt import alignment
from bmcr_app.stpt.blending import blend_section, blend_weights
from bmcr_app.stpt.sums import SectionSums, per_imaged_area, stack_sections
from bmcr_app.workflows.jobs import TracerJob
from bmcr_app.workflows.records import Record, fingerprint, stamps
from bmcr_app.workflows.steps.surveying import section_layout, shading_of, tile_or_gap, tile_places

_SAMPLE_PIXELS = 10_000
_SAMPLE_SECTIONS = 100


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
    load = partial(tile_or_gap, job, section, gaps=gaps)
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
        writer.abandon()
        store.erase(slot)
    record.write_arrays(
        coverage=sums.sums[0], sample=np.hstack(samples), **dict(zip(job.stack.roles, sums.sums[1:], strict=True))
    )
    record.save(bulk=store.shards(slot), Gaps=[gaps[tile] for tile in sorted(gaps)])


def stitch(job: TracerJob, numbers: Sequence[int]) -> None:
    store = job.store()
    shared = fingerprint(section_layout(job), store.grid.shape[1:], job.run.config.stitching.crop_um, shading_of(job))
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


def brightest_shown(job: TracerJob) -> list[float]:
    return [float(np.percentile(np.r_[values, 0], 99.8)) for values in pixel_sample(job).values()]


def seal_store(store: Pyramid, windows: Sequence[float], record: Record, about: dict[str, object]) -> None:
    """Finish a store for viewers, and write its sidecar."""
    store.seal(windows)
    geometry = {
        "Affine": store.grid.affine,
        "AffineDescription": "From the indices (z, y, x, 1) of the finest level to RAS millimetres.",
        "PixelSize": (store.grid.spacing[::-1] * 1000).round(6),
        "PixelSizeUnits": "um",
        "ChannelRoles": store.channels,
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
    seal_store(job.store(), brightest_shown(job), record, {**about, "AnatomicalOrientation": job.stack.orientation})
    record.save(Warnings=warnings)
