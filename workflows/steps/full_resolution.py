"""Every channel and the tracer mask as coronal sections in an output space."""

from __future__ import annotations

from functools import cache
from typing import Any

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.io.images.store import CHUNK, Pyramid, SectionWriter
from bmcr_app.spaces.sections import Layer, coronal_grid, pyramid_level, resample_sections
from bmcr_app.spaces.transforms import Transform
from bmcr_app.workflows.jobs import Space, TracerJob
from bmcr_app.workflows.records import fingerprint
from bmcr_app.workflows.steps.stitching import brightest_shown, reopen, seal_store

PLANES_AT_ONCE = 4


def sections_grid(job: TracerJob, space: Space) -> Grid:
    settings, stack = job.run.config.full_resolution, job.stack
    pixel = max(settings.pixel_um / 1000, min(stack.pixel_mm))
    return coronal_grid(space.template.grid, pixel, max(settings.spacing_um / 1000, stack.spacing_mm))


def _target(job: TracerJob, space: Space) -> Pyramid:
    return Pyramid(job.path("store", space.name), sections_grid(job, space), job.stack.roles)


def _with_labels(job: TracerJob, store: Pyramid) -> list[Pyramid]:
    return [store, store.tracer_labels] if job.has("tracer") else [store]


def prepare(job: TracerJob, space: Space) -> None:
    for pyramid in _with_labels(job, _target(job, space)):
        pyramid.prepare()


def _layer(source: Pyramid, grid: Grid) -> Layer:
    # The pyramid thickens labels so that they show from afar, which would inflate densities.
    level = 0 if source.labels else pyramid_level(source.grid, grid, source.levels)
    pixels: Any = source.level(level)

    def read(slot: int, rows: slice, columns: slice) -> Array:
        return pixels[:, slot, rows, columns]

    return Layer(read, len(source.channels), level, source.labels)


def write_planes(sources: list[Pyramid], targets: list[Pyramid], transform: Transform, planes: range) -> None:
    canvas, grid = sources[0].grid, targets[0].grid
    writers = [[SectionWriter(target, plane) for plane in planes] for target in targets]
    for bands in resample_sections([_layer(one, grid) for one in sources], canvas, grid, transform, planes, CHUNK):
        for own_writers, own_bands in zip(writers, bands, strict=True):
            for writer, band in zip(own_writers, own_bands, strict=True):
                writer.push(band)


def resample_planes(job: TracerJob, space: Space, planes: range) -> None:
    target = _target(job, space)
    sources, targets = _with_labels(job, job.store()), _with_labels(job, target)
    labels = [job.record("segment", number).digest for number in job.slots] if job.has("tracer") else None
    pixels = [job.record("stitch", number).digest for number in job.slots]
    shared = fingerprint(job.digests("canvas"), pixels, labels, job.journey(space), target.grid)
    transforms = cache(lambda: job.transforms(space))
    for start in planes[::PLANES_AT_ONCE]:
        record, group = (
            job.record(f"sections-{space.name}", start),
            range(start, min(start + PLANES_AT_ONCE, planes.stop)),
        )
        if not record.is_current(shared):
            reopen(target)
            write_planes(sources, targets, transforms().moving_to_fixed, group)
            record.save(bulk=[shard for one in targets for plane in group for shard in one.shards(plane)])


def finish(job: TracerJob, space: Space) -> None:
    record, target = job.record(f"sealed-{space.name}"), _target(job, space)
    if job.has("tracer"):
        target.tracer_labels.seal()
    if not record.is_current(job.digests("assemble"), target.grid):
        sources = [job.path("store"), job.names.xfm(job.own, space.name)]
        about = job.about("Coronal sections.", sources, space.template.reference, Parameters=("full_resolution",))
        seal_store(target, brightest_shown(job), record, {**about, "AnatomicalOrientation": "RIP"})
        record.save()
