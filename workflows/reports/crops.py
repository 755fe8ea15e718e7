"""Choose the places in the stitched store that a report shows."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume
from bmcr_app.io.images.store import Pyramid, level_shapes
from bmcr_app.report.sections import Crop
from bmcr_app.workflows.jobs import TracerJob

_OVERVIEW_PIXELS = 1500
_CROP_PIXELS = 200


def _window(store: Pyramid, row: float, column: float, size: int) -> tuple[slice, ...]:
    starts = [
        int(np.clip(at - size // 2, 0, max(n - size, 0)))
        for at, n in zip((row, column), store.grid.shape[1:], strict=True)
    ]
    return tuple(slice(start, start + size) for start in starts)


def _crop(
    job: TracerJob, role: str, number: int, box: tuple[slice, ...], title: str, marks: Array | None = None
) -> Crop:
    pixels = job.store().level(0)[job.stack.roles.index(role), job.slots[number], *box]
    return Crop(title, pixels, np.multiply(pixels.shape, job.stack.pixel_mm), marks)


def _nearest_section(job: TracerJob, slot: float) -> int:
    return min(job.slots, key=lambda number: abs(job.slots[number] - slot))


def middle_section(job: TracerJob) -> tuple[int, Crop]:
    """The background channel of a section near the middle that has any pixels."""
    store, order = job.store(), sorted(job.slots, key=lambda number: abs(job.slots[number] - job.stack.slots / 2))
    number = next((number for number in order if store.shards(job.slots[number])), order[0])
    level = next(i for i, shape in enumerate(level_shapes(*store.grid.shape[1:])) if max(shape) <= _OVERVIEW_PIXELS)
    pixels = store.level(level)[job.stack.roles.index("background"), job.slots[number]]
    return number, Crop(f"Section {number}", pixels, store.grid.extent[1:])


def tile_corner(job: TracerJob, number: int, section: Crop, places: Array) -> Crop:
    """The brightest of the places where tiles meet."""
    store, shape = job.store(), np.array(job.stack.tile_shape)
    corners = np.clip(places + 0.06 * shape, 0, np.array(store.grid.shape[1:]) - 1)
    light = section.pixels[tuple((corners * section.pixels.shape / store.grid.shape[1:]).astype(int).T)]
    inner = (places > places.min(axis=0) + shape / 4).sum(axis=1)
    row, column = corners[np.lexsort((light, inner))[-1]]
    box = _window(store, row, column, int(min(shape.max() * 0.8, 500)))
    return _crop(job, "background", number, box, "Where tiles meet")


def tracer_crops(job: TracerJob, density: Volume, background: Volume, site: Volume | None) -> list[Crop]:
    """Dense, middling and sparse tracer outside the injection, and tissue in which none was found."""
    outside = np.where(site.data, 0, density.data) if site else density.data
    positive, chosen = np.argwhere(outside > 0), {}
    if len(positive):
        order = np.argsort(outside[tuple(positive.T)], kind="stable")
        ranks = {"Dense": 0.995, "Middling": 0.7, "Sparse": 0.05}
        chosen = {name: positive[order[int(rank * len(order))]] for name, rank in ranks.items()}
    clean = (
        np.argwhere(((background.data > tissue_threshold(background.data)) & (density.data == 0))[::3, ::3, ::3]) * 3
    )
    if len(clean):
        chosen["Elsewhere"] = clean[np.random.default_rng(0).integers(len(clean))]
    store, crops = job.store(), []
    for name, index in chosen.items():
        slot, row, column = store.grid.to_index(density.grid.to_world(index))
        number, box = _nearest_section(job, slot), _window(store, row, column, _CROP_PIXELS)
        mask = store.tracer_labels.level(0)[0, job.slots[number], *box] > 0
        crops.append(_crop(job, "tracer", number, box, f"{name}, section {number}", mask))
    return crops


def cell_crops(job: TracerJob, cells: Array) -> list[Crop]:
    """From the middle of the cloud of cells out to its last one."""
    store, crops = job.store(), []
    indices = store.grid.to_index(cells)
    order = np.argsort(np.linalg.norm(cells - np.median(cells, axis=0), axis=1))
    size = int(np.clip(0.4 / max(job.stack.pixel_mm), 48, 300))
    for name, rank in {"Centre": 0, "Flank": 0.5, "Edge": 0.9, "Farthest cell": 1}.items():
        slot, row, column = indices[order[round(rank * (len(order) - 1))]]
        number, box = _nearest_section(job, slot), _window(store, row, column, size)
        marks = indices[np.rint(indices[:, 0]) == job.slots[number], 1:] - [part.start for part in box]
        marks = marks[((marks > -0.5) & (marks < size - 0.5)).all(axis=1)]
        crops.append(_crop(job, "injection", number, box, f"{name}, section {number}", marks))
    return crops
