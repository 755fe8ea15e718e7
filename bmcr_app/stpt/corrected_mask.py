"""A user's strokes on top of the tracer mask that a method has found, without running that method again."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.strokes import Stroke, paint
from bmcr_app.stpt import scan
from bmcr_app.stpt.detectors import Origin, Pixel
from bmcr_app.stpt.levels import TracerLevels
from bmcr_app.stpt.sums import SectionSums
from bmcr_app.stpt.windows import Box, Read

_SQUARE = 512
_WHOLLY_IMAGED = 0.999


def _squares(box: Box) -> Iterator[tuple[Origin, Box, Box]]:
    """The squares of a section that overlap a box: each one's first pixel, and the overlap in it and in the box."""
    spans = []
    for part in box:
        starts = range(part.start - part.start % _SQUARE, part.stop, _SQUARE)
        ends = [(start, max(start, part.start), min(start + _SQUARE, part.stop)) for start in starts]
        spans.append([(s, slice(a - s, b - s), slice(a - part.start, b - part.start)) for s, a, b in ends])
    for down, across in itertools.product(*spans):
        yield (down[0], across[0]), (down[1], across[1]), (down[2], across[2])


def _within(box: Box, part: Box) -> Box:
    rows, columns = (
        slice(whole.start + own.start, whole.start + own.stop) for whole, own in zip(box, part, strict=True)
    )
    return rows, columns


@dataclass(frozen=True)
class CorrectedMask:
    """The mask of one section with `strokes` on it. It serves as a `TracerSegmenter`.

    `stored` reads a box of the mask as it is, perhaps with earlier strokes. `beneath` has the method's own mask in
    the squares that those reached, as packed bits and by their first pixel.
    """

    stored: Callable[[Box], Array]
    beneath: Mapping[Origin, Array]
    strokes: Sequence[Stroke]

    def unedited(self, box: Box) -> Array:
        mask = self.stored(box) > 0
        for corner, in_square, in_box in _squares(box):
            if corner in self.beneath:
                mask[in_box] = np.unpackbits(self.beneath[corner], axis=1)[in_square]
        return mask

    def reached(self, box: Box) -> list[Box]:
        """The parts of a box that strokes reach, square by square."""
        near = [stroke for stroke in self.strokes if stroke.reaches(*box)]
        parts = (_within(box, in_box) for _, _, in_box in _squares(box))
        return [part for part in parts if any(stroke.reaches(*part) for stroke in near)]

    def kept_beneath(self, shape: Sequence[int]) -> dict[Origin, Array]:
        """What `beneath` must hold once the mask is stored with these strokes."""
        squares = self.reached((slice(0, shape[0]), slice(0, shape[1])))
        return {(box[0].start, box[1].start): np.packbits(self.unedited(box), axis=1) for box in squares}

    def read(self, box: Box) -> Array:
        mask, top, left = self.unedited(box), box[0].start, box[1].start
        for rows, columns in self.reached(box):
            part = mask[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]
            paint(part, self.strokes, (rows.start, columns.start))
        return mask

    def halo_at(self, pixel_mm: Pixel) -> float:
        return 0.0

    def __call__(self, tracer: Array, background: Array | None, pixel_mm: Pixel, origin: Origin = (0, 0)) -> Array:
        return self.read((slice(origin[0], origin[0] + len(tracer)), slice(origin[1], origin[1] + tracer.shape[1])))


def correct_section(
    read: Read,
    canvas: Grid,
    mask: CorrectedMask,
    levels: TracerLevels,
    sums: SectionSums,
    coverage: Array,
    dead: Array | None = None,
    *,
    has_background: bool = True,
) -> Iterator[Array]:
    """Strips of a corrected mask, as `scan.segment_section` gives them. Nothing is added where nothing was imaged.

    Parameters
    ----------
    read, canvas, levels, sums, dead, has_background
        As for `scan.segment_section`.
    mask
        The strokes, and what lies beneath them.
    coverage
        The share of each bin that was imaged. A method takes a pixel of 0 for one that was not, but a detector that
        counts photons gives many of those in tissue, and a stroke must not have holes there.
    """
    bins, top = scan.bins_of(canvas), 0
    is_imaged = (coverage > _WHOLLY_IMAGED) if dead is None else (coverage > _WHOLLY_IMAGED) & ~dead
    for strip in scan.segment_section(read, canvas, mask, levels, sums, dead, has_background=has_background):
        for rows, columns in mask.reached((slice(top, top + len(strip)), slice(0, canvas.shape[2]))):
            part = strip[rows.start - top : rows.stop - top, columns]
            is_black = mask.read((rows, columns)) & (part == 0)
            down, across = np.nonzero(is_black & is_imaged[np.ix_(bins.rows[rows], bins.columns[columns])])
            part[down, across] = 1
            sums.add_pixels(down + rows.start, across + columns.start, {scan.LAYERS.index("density"): 1.0})
        top += len(strip)
        yield strip
