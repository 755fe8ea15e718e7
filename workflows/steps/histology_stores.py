"""Mounted sections at full resolution, for the viewer: in the native space, and cut coronally in each output space."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import cv2
import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.histology.placement import SectionMap
from bmcr_app.histology.planes import mapped_grid, to_pixels
from bmcr_app.histology.volumes import stage_positions
from bmcr_app.io.images.raster import read_header
from bmcr_app.io.images.slides import read_reduced
from bmcr_app.io.images.store import CHUNK, Pyramid, SectionWriter
from bmcr_app.spaces.sections import coronal_grid
from bmcr_app.workflows.histology_jobs import HistologyJob
from bmcr_app.workflows.jobs import Space
from bmcr_app.workflows.records import Record, stamps
from bmcr_app.workflows.steps.full_resolution import PLANES_AT_ONCE, write_planes
from bmcr_app.workflows.steps.histology_placing import picture_map, stage_grid
from bmcr_app.workflows.steps.histology_volumes import shown_sections, usual_gap
from bmcr_app.workflows.steps.stitching import reopen, seal_store

_BLOCK_COLUMNS = 2048


def pixel_mm(job: HistologyJob, stain: str) -> float:
    own = min(next(iter(job.sections[stain].values())).pixel_mm)
    return max(own, job.run.config.full_resolution.pixel_um / 1000)


def space_grid(job: HistologyJob, stain: str, space: Space) -> Grid:
    spacing = max(job.run.config.full_resolution.spacing_um / 1000, usual_gap(job, stain))
    return coronal_grid(space.template.grid, pixel_mm(job, stain), spacing)


def _channels(job: HistologyJob, stain: str) -> tuple[str, ...]:
    if stain == "retrograde":
        return job.roles(stain)
    return ("red", "green", "blue") if read_header(next(iter(job.sections[stain].values())).path).rgb else (stain,)


def _native(job: HistologyJob, stain: str) -> tuple[Pyramid, list[int | None]]:
    """The store, and the section that each of its evenly spaced planes shows: the nearest, if one is near."""
    (numbers, depths), gap, pixel = shown_sections(job, stain), usual_gap(job, stain), pixel_mm(job, stain)
    grid = stage_grid(job)
    shape = (round(np.ptp(depths) / gap) + 1, *np.ceil(grid.extent[1:] / pixel - 1e-4))
    middles = [positions.mean() for positions in stage_positions(grid, job.orientation)[1:]]
    start = depths[0] + np.median((depths - depths[0] + gap / 2) % gap - gap / 2)
    first = (start, *(middles - pixel * (np.array(shape[1:]) - 1) / 2))
    grid = Grid.of_sections(shape, (gap, pixel, pixel), first, job.orientation)
    distances = np.abs(stage_positions(grid, job.orientation)[0][:, None] - depths)
    shown = [numbers[row.argmin()] if row.min() < 0.75 * gap else None for row in distances]
    return Pyramid(job.path("store", stain), grid, _channels(job, stain)), shown


def _block(image: Array, where: SectionMap, rows_mm: Array, columns_mm: Array) -> Array:
    """OpenCV warps only images of less than 32,768 pixels a side, so the part that is needed is cut out."""
    rows, columns = mapped_grid(where, rows_mm, columns_mm)
    top, left = (max(0, int(along.min()) - 1) for along in (rows, columns))
    part = image[:, top : max(0, int(rows.max()) + 3), left : max(0, int(columns.max()) + 3)]
    if not part.size:
        return np.zeros((len(image), *rows.shape), image.dtype)
    return np.array([cv2.remap(channel, columns - left, rows - top, cv2.INTER_LINEAR) for channel in part])


def _write_section(job: HistologyJob, stain: str, number: int, store: Pyramid, slot: int) -> None:
    section, where = job.sections[stain][number], picture_map(job, stain, number)
    extent = np.multiply(section.shape, section.pixel_mm)
    shape = np.clip(np.rint(extent / pixel_mm(job, stain)), 1, section.shape).astype(int)
    image = read_reduced(section.path, tuple(shape.tolist()))
    if image.dtype.kind == "f":
        image = np.clip(image * (255 if image.max() <= 1 else 1), 0, 65535).astype(np.uint16)
    image = image[np.arange(len(store.channels)) % len(image)]  # a repaired image may be grey among coloured ones
    where, writer = replace(where, matrix=to_pixels(shape, extent / shape) @ where.matrix), SectionWriter(store, slot)
    _, rows, columns = stage_positions(store.grid, job.orientation)
    for band in np.split(rows, range(CHUNK, len(rows), CHUNK)):
        parts = np.split(columns, range(_BLOCK_COLUMNS, len(columns), _BLOCK_COLUMNS))
        writer.push(np.concatenate([_block(image, where, band, part) for part in parts], axis=2).astype(np.uint16))


def _seal(store: Pyramid, record: Record, about: dict[str, object]) -> None:
    smallest = store.level(store.levels - 1)[:, :: max(1, store.grid.shape[0] // 8)]
    seal_store(store, [float(np.percentile(channel, 99.9)) for channel in smallest], record, about)
    record.save()


def write_native(job: HistologyJob, stain: str) -> None:
    (store, shown), record = _native(job, stain), job.record(f"store-{stain}")
    files = [stamps([job.sections[stain][number].path]) if number is not None else None for number in shown]
    store.prepare()
    planes = [job.record(f"store-{stain}", slot) for slot in range(len(shown))]
    for slot, (number, own) in enumerate(zip(shown, planes, strict=True)):
        if not own.is_current(job.digests(f"place-{stain}"), files[slot], store.grid, store.channels):
            reopen(store)
            if number is None:
                store.erase(slot)
            else:
                _write_section(job, stain, number, store, slot)
            own.save(bulk=store.shards(slot))
    if not record.is_current([own.digest for own in planes]):
        text = "The aligned sections. Each plane shows the one nearest to it."
        about = job.about(text, [], job.path("image", stain), Sections=shown, AnatomicalOrientation=job.orientation)
        _seal(store, record, about)


def _in_space(job: HistologyJob, stain: str, space: Space) -> Pyramid:
    return Pyramid(job.path("store", stain, space.name), space_grid(job, stain, space), _channels(job, stain))


def prepare(job: HistologyJob, stain: str, space: Space) -> None:
    _in_space(job, stain, space).prepare()


def resample_planes(job: HistologyJob, stain: str, space: Space, planes: range) -> None:
    source, target = _native(job, stain)[0], _in_space(job, stain, space)
    pixels = [job.record(f"store-{stain}", slot).digest for slot in range(source.grid.shape[0])]
    transforms = cache(lambda: job.transforms(space))
    for start in planes[::PLANES_AT_ONCE]:
        record = job.record(f"store-{stain}-{space.name}", start)
        if not record.is_current(pixels, source.grid, job.journey(space), target.grid):
            group = range(start, min(start + PLANES_AT_ONCE, planes.stop))
            reopen(target)
            write_planes([source], [target], transforms().moving_to_fixed, group)
            record.save(bulk=[shard for plane in group for shard in target.shards(plane)])


def finish(job: HistologyJob, stain: str, space: Space) -> None:
    record, target = job.record(f"store-{stain}-{space.name}"), _in_space(job, stain, space)
    if not record.is_current(target.grid):
        sources = [job.path("store", stain), (job.tracer or job).names.xfm(job.space_name, space.name)]
        about = job.about("Coronal sections.", sources, space.template.reference, AnatomicalOrientation="RIP")
        _seal(target, record, about)
