"""A brain from a lab's archive: Nissl slides, and the plotted cells of a retrograde injection, ready to import."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.simulate.histology import Cutting, Microtome
from bmcr_app.simulate.layers import layer_names, relative_depth, source_cortex
from bmcr_app.simulate.phantom import Phantom
from bmcr_app.simulate.projection import Projection

SLIDES, CELLS, INJECTIONS = "nissl", "cells.tsv", "injections.tsv"
_TRACER = "DY"
_CELLS_A_SECTION = 60


def cutting_for(anatomy: Phantom) -> Cutting:
    """About 35 sections, for a brain of any size."""
    size = float(anatomy.brain.grid.extent.max())
    return Cutting(round(size / 150, 3), round(size / 40, 2), shrinkage=0.92, shift_mm=size / 40, bend_mm=size / 250)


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
    depth = relative_depth(anatomy)
    region = source_cortex(anatomy, projection, depth)
    cells = {number: microtome.cells(number, region, _CELLS_A_SECTION) for number in microtome.numbers}
    places = np.concatenate([microtome.locate(number, pixels) for number, pixels in cells.items()])
    plotted = [(_TRACER, number, *pixel) for number, pixels in cells.items() for pixel in pixels]
    rows = [(*row, layer) for row, layer in zip(plotted, layer_names(depth, places), strict=True)]
    write_table(folder / CELLS, ("tracer", "section", "row", "column", "layer"), rows)
    site = (_TRACER, "LR"[int(projection.centre[0] > anatomy.midline)], *_nearest_pixel(microtome, projection.centre))
    write_table(folder / INJECTIONS, ("tracer", "hemisphere", "section", "row", "column"), [site])
    return places
