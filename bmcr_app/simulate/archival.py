"""A brain from a lab's archive: Nissl slides, and the plotted cells of a retrograde injection, ready to import."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.simulate.histology import Cutting, Microtome
from bmcr_app.simulate.phantom import Phantom
from bmcr_app.simulate.projection import Projection

SLIDES, CELLS, INJECTIONS = "nissl", "cells.tsv", "injections.tsv"
_TRACER = "DY"
_CELLS_A_SECTION = 60


def cutting_for(anatomy: Phantom) -> Cutting:
    """About 35 sections, for a brain of any size."""
    size = float(anatomy.brain.grid.extent.max())
    return Cutting(round(size / 150, 3), round(size / 40, 2), shrinkage=0.92, shift_mm=size / 40, bend_mm=size / 250)


def _labelled(anatomy: Phantom, projection: Projection) -> Volume:
    """Cortex projects back from where the axons of `projection` end."""
    points, cortex = anatomy.cortex.grid.to_world(np.argwhere(anatomy.cortex.data)), anatomy.cortex.data.copy()
    distances = [np.linalg.norm(points - place, axis=1) for place in (projection.centre, *projection.targets)]
    cortex[anatomy.cortex.data] = np.min(distances, axis=0) < 2.5 * projection.radius_mm
    return anatomy.cortex.with_data(cortex)


def _nearest_pixel(microtome: Microtome, place: Array) -> tuple[int, ...]:
    """Section, row and column."""
    found = []
    for number in microtome.numbers:
        pixels = np.argwhere(np.ones(microtome.shape(number), bool))
        distances = np.linalg.norm(microtome.locate(number, pixels) - place, axis=1)
        found.append((distances.min(), number, *pixels[distances.argmin()].tolist()))
    return min(found)[1:]


def write_archival(folder: Path, anatomy: Phantom, projection: Projection, seed: int) -> Array:
    """The tracer is injected where `projection` starts. Returns the cells' true places in the template."""
    microtome, light = Microtome(anatomy.brain, cutting_for(anatomy), seed), anatomy.autofluorescence
    microtome.write(folder / SLIDES, microtome.numbers, light.with_data(np.clip((light.data - 0.5) / 0.7, 0, 1)))
    region = _labelled(anatomy, projection)
    cells = {number: microtome.cells(number, region, _CELLS_A_SECTION) for number in microtome.numbers}
    rows = [(_TRACER, number, *pixel) for number, pixels in cells.items() for pixel in pixels]
    write_table(folder / CELLS, ("tracer", "section", "row", "column"), rows)
    site = (_TRACER, "LR"[int(projection.centre[0] > anatomy.midline)], *_nearest_pixel(microtome, projection.centre))
    write_table(folder / INJECTIONS, ("tracer", "hemisphere", "section", "row", "column"), [site])
    return np.concatenate([microtome.locate(number, pixels) for number, pixels in cells.items()])
