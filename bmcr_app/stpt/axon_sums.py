"""Axon length and direction in the 50 µm bins of one section."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.pieces import marked_pixels
from bmcr_app.stpt.axon_length import Axons, halo_px, measure_axons
from bmcr_app.stpt.detectors import Pixel
from bmcr_app.stpt.sums import SectionSums
from bmcr_app.stpt.windows import Box, squares

LAYERS = ("length", "cosine", "sine", "unresolved")
"""The sums of `sum_axons`: length; length times the cosine and sine of twice the angle from the column axis
towards the row axis; and the area of tracer in which axons cannot be told apart."""

_LENGTH, _COSINE, _SINE, _UNRESOLVED = range(len(LAYERS))
_TILE = 1366  # a third of a block
_BLOCK = 4096  # what is read at once


def _add_tile(sums: SectionSums, axons: Axons, inner: Box, corner: Array, pixel_mm: Pixel) -> None:
    """Add what lies in `inner`, the tile without its halo. `corner` is the halo's first pixel in the section."""
    rows, columns = axons.pixels.T
    own = (rows >= inner[0].start) & (rows < inner[0].stop) & (columns >= inner[1].start) & (columns < inner[1].stop)
    down, right = (along.compress(own) for along in axons.steps_mm.T)
    length, area = np.sqrt(down**2 + right**2), math.prod(pixel_mm)
    scale = 1 / np.maximum(length * area, np.finfo(float).tiny)  # the doubled angle needs no trigonometry
    values = {_LENGTH: length / area, _COSINE: (right**2 - down**2) * scale, _SINE: 2 * down * right * scale}
    sums.add_pixels(rows.compress(own) + corner[0], columns.compress(own) + corner[1], values)
    rows, columns = marked_pixels(axons.unresolved[inner])
    top, left = corner + [part.start for part in inner]
    sums.add_pixels(rows + top, columns + left, {_UNRESOLVED: 1.0})


def sum_axons(read: Callable[[Box], Array], canvas: Grid, tile: int = _TILE) -> Array:
    """Gather a section's axons into the bins of the native grid, in tiles that leave no seams.

    Parameters
    ----------
    read : callable
        Gives the tracer mask in some rows and columns of the section.
    canvas : Grid
        Of the stitched sections, indexed (section, row, column).
    tile : int
        Side of the squares that are measured at once. Those without tracer cost nothing.

    Returns
    -------
    (layers, rows, columns) float32 array
        Each of the `LAYERS` over the area of a whole bin: lengths in mm per mm², areas as shares.
    """
    pixel_mm, shape = (float(canvas.spacing[1]), float(canvas.spacing[2])), canvas.shape[1:]
    sums, halo = SectionSums(canvas, len(LAYERS)), halo_px(pixel_mm)
    for block, core in squares(shape, (slice(0, shape[0]), slice(0, shape[1])), _BLOCK, halo):
        mask = read(block) > 0
        for outer, inner in squares(mask.shape, core, tile, halo):
            if mask[outer][inner].any():
                corner = np.array([block[axis].start + outer[axis].start for axis in (0, 1)])
                _add_tile(sums, measure_axons(np.ascontiguousarray(mask[outer]), pixel_mm), inner, corner, pixel_mm)
    return sums.sums
