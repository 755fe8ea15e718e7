"""Run a detector over a section block by block, so that memory does not depend on the section's size."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.pieces import marked_pixels
from bmcr_app.stpt.detectors import CellDetector, TracerSegmenter
from bmcr_app.stpt.intensity import saturated
from bmcr_app.stpt.levels import TracerLevels
from bmcr_app.stpt.sums import SectionSums, native_grid
from bmcr_app.stpt.windows import Bins, Box, Read

BLOCK = 4096
_BAND = 1024  # rows whose marked pixels are listed at once, which in an injection's core are all
LAYERS = ("density", "intensity", "saturated")
"""What segmenting sums in each bin: positive pixels, their tracer brightness, and those that are saturated."""


def _widen(box: Box, halo_mm: float, canvas: Grid) -> tuple[Box, Box]:
    """The box with its halo, and the box's place in that."""
    outer, inner = [], []
    for part, size, pixel in zip(box, canvas.shape[1:], canvas.spacing[1:], strict=True):
        halo = math.ceil(halo_mm / pixel)
        outer.append(slice(max(part.start - halo, 0), min(part.stop + halo, size)))
        inner.append(slice(part.start - outer[-1].start, part.stop - outer[-1].start))
    return (outer[0], outer[1]), (inner[0], inner[1])


def _split(span: slice, block: int) -> list[slice]:
    return [slice(start, min(start + block, span.stop)) for start in range(span.start, span.stop, block)]


def _pixel_mm(canvas: Grid) -> tuple[float, float]:
    return float(canvas.spacing[1]), float(canvas.spacing[2])


def bins_of(canvas: Grid) -> Bins:
    """The bin of the native grid that each pixel of a section lies in."""
    native = native_grid(canvas)
    return Bins.centred(canvas.shape[1:], native.shape[1:], (native.spacing / canvas.spacing)[1:].tolist())


def segment_section(
    read: Read,
    canvas: Grid,
    segmenter: TracerSegmenter,
    levels: TracerLevels,
    sums: SectionSums,
    dead: Array | None = None,
    block: int = BLOCK,
    *,
    has_background: bool = True,
) -> Iterator[Array]:
    """Segment the tracer of a stitched section block by block, and sum it in 50 µm bins.

    Parameters
    ----------
    read : callable
        ``read(role, (rows, columns))`` gives a channel's pixels in a box of the section.
    canvas : Grid
        That of the stitched sections, indexed (section, row, column).
    segmenter : TracerSegmenter
    levels : TracerLevels
        For the autofluorescence that is subtracted from the intensity.
    sums : SectionSums
        The `LAYERS` are added to it.
    dead : ndarray of bool, optional
        The bins without signal, in which nothing is marked.
    block : int
        The side of a block, in pixels.
    has_background : bool
        Whether there is a background channel to read.

    Yields
    ------
    ndarray of uint8, shape (up to block, columns)
        Strips of the mask from the top down, with 1 at tracer.
    """
    bins = bins_of(canvas)
    for rows in _split(slice(0, canvas.shape[1]), block):
        strip = np.zeros((rows.stop - rows.start, canvas.shape[2]), np.uint8)
        for columns in _split(slice(0, canvas.shape[2]), block):
            outer, inner = _widen((rows, columns), segmenter.halo_at(_pixel_mm(canvas)), canvas)
            tracer = read("tracer", outer)
            if not tracer.max():
                continue
            background = read("background", outer) if has_background else None
            mask = segmenter(tracer, background, _pixel_mm(canvas), (outer[0].start, outer[1].start))[inner]
            clipped = saturated(tracer[inner], levels.subtracted) if mask.any() else mask
            for band in _split(slice(0, len(mask)), _BAND):
                down, across = marked_pixels(mask[band])
                down += band.start
                at = (down + inner[0].start) * tracer.shape[1] + across + inner[1].start
                alive = tracer.take(at) > 0  # what was not imaged is exactly 0
                if dead is not None:
                    alive &= ~dead[bins.rows[rows][down], bins.columns[columns][across]]
                if not alive.all():
                    down, across, at = down[alive], across[alive], at[alive]
                signal = levels.signal(tracer.take(at), None if background is None else background.take(at))
                values = 1.0, signal, clipped.take(down * mask.shape[1] + across)
                across += columns.start
                strip.ravel()[down * strip.shape[1] + across] = 1
                sums.add_pixels(down + rows.start, across, dict(enumerate(values)))
        yield strip


def detect_in_box(
    read: Callable[[Box], Array], canvas: Grid, box: Box, detector: CellDetector, block: int = BLOCK
) -> Array:
    """Detect cells in a part of a stitched section, block by block.

    Parameters
    ----------
    read : callable
        Gives one channel's pixels in a box of the section.
    canvas : Grid
        That of the stitched sections, indexed (section, row, column).
    box : (slice, slice)
        The rows and columns to search.
    detector : CellDetector
    block : int
        The side of a block, in pixels.

    Returns
    -------
    ndarray, shape (n, 3 or more)
        The detector's rows, which begin with the row and column in the section.
    """
    found = []
    for rows in _split(box[0], block):
        for columns in _split(box[1], block):
            outer, _ = _widen((rows, columns), detector.halo_at(_pixel_mm(canvas)), canvas)
            origin = (outer[0].start, outer[1].start)
            cells = detector(read(outer), _pixel_mm(canvas), origin)
            cells[:, :2] += origin
            pixels = np.floor(cells[:, :2] + 0.5)
            found.append(cells[((pixels >= (rows.start, columns.start)) & (pixels < (rows.stop, columns.stop))).all(1)])
    return np.concatenate(found)
