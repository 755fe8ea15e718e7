"""The length and direction of axons within a section, from the centre lines of its tracer mask."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.pieces import Runs, counted_on, label_pixels, marked_pixels
from bmcr_app.core.volume import Volume
from bmcr_app.stpt.centre_lines import SMOOTHING_ROUNDS, trace_centre_lines
from bmcr_app.stpt.detectors import Pixel
from bmcr_app.stpt.thinning import thin

COARSEST_PIXEL_MM = 0.008
"""Past this, neighbouring axons share pixels and bends vanish within them."""

CROWDED = 0.3
"""Where tracer, with the pixels that touch it, fills more of its surroundings than this, too many axons merge."""

_UNRESOLVED_SHARE = 0.25
_THINNEST_CELL_MM = 0.005
_CELL_ASPECT = 2.5
_LEAST_FILL = 0.5  # of its ellipse: a cell may have a dark nucleus

# Each size is in mm, and at least so many pixels: the blur of a coarse image is wider than any axon.
_WIDEST_AXON = (0.010, 9)
_WIDEST_NECK = (0.006, 5)
_WIDEST_CELL = (0.030, 15)
_SURROUNDINGS = (0.030, 51)
_LONGEST_SPUR = (0.003, 3)
_BLUR = (0.0006, 0.6)  # thinning ends an axon about one σ of the blur short of its tip, at any threshold


@dataclass(frozen=True, eq=False)
class Axons:
    """Short segments of centre line, each with its (row, column) in `pixels` and its extent along both in `steps_mm`.

    `unresolved` marks the tracer that is too dense, or too coarsely imaged, for its length to be known.
    """

    pixels: Array
    steps_mm: Array
    unresolved: Array

    @property
    def lengths_mm(self) -> Array:
        return np.hypot(*self.steps_mm.T)


def too_coarse_for_length(pixel_mm: Sequence[float]) -> bool:
    return max(pixel_mm) > 1.01 * COARSEST_PIXEL_MM


def _window(size: tuple[float, int], pixel_mm: Pixel) -> tuple[int, int]:
    """An odd width and height in pixels, in OpenCV's order."""
    span_mm = max(size[0], size[1] * max(pixel_mm))
    return round(span_mm / pixel_mm[1]) | 1, round(span_mm / pixel_mm[0]) | 1


def _opening(mask: Array, window: tuple[int, int], grown: int = 0) -> Array:
    """The part of a mask that discs of this size cover, widened by `grown` pixels."""
    inscribed = np.ones([int(0.6 * side) | 1 for side in window[::-1]], np.uint8)
    if not cv2.erode(mask.view(np.uint8), inscribed).any():  # far faster than the disc, and usually the answer
        return np.zeros_like(mask)
    centres = cv2.erode(mask.view(np.uint8), cv2.getStructuringElement(cv2.MORPH_ELLIPSE, window))
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, [side + 2 * grown for side in window])
    return cv2.dilate(centres, disc).view(bool)


def _swellings(mask: Array, wide: Array, pixel_mm: Pixel) -> Array:
    """The wide patches that are small, and hang only on much thinner fibres. Others are parts of a thick fibre."""
    stout = _opening(mask, _window(_WIDEST_NECK, pixel_mm)) | wide
    marked, swellings = marked_pixels(stout), np.zeros_like(wide)
    members, extents = label_pixels(stout, *marked)
    swellings[marked] = wide[marked] & np.all(extents[members] < _window(_WIDEST_CELL, pixel_mm)[::-1], axis=1)
    return swellings


def _lone_cells(mask: Array, pixel_mm: Pixel) -> Array:
    """Connected components whose inertia ellipse is a cell body's. In coarse pixels these are no wider than axons."""
    runs = Runs.of(mask)
    count, own = runs.components()
    sizes = np.bincount(own, runs.lengths, count)

    def mean(values: Array) -> Array:
        return np.bincount(own, values * runs.lengths, count) / sizes

    rows, columns = runs.rows, runs.columns + (runs.lengths - 1) / 2
    down, right = (rows - mean(rows)[own]) * pixel_mm[0], (columns - mean(columns)[own]) * pixel_mm[1]
    vertical = mean(down**2) + pixel_mm[0] ** 2 / 12
    horizontal = mean(right**2 + (runs.lengths * pixel_mm[1]) ** 2 / 12)
    spread = np.hypot((vertical - horizontal) / 2, mean(down * right))
    major, minor = (4 * np.sqrt((vertical + horizontal) / 2 + sign * spread) for sign in (1, -1))
    filled = sizes * pixel_mm[0] * pixel_mm[1] > _LEAST_FILL * np.pi / 4 * major * minor
    is_cell = filled & (major < _WIDEST_CELL[0]) & (minor > _THINNEST_CELL_MM) & (major < _CELL_ASPECT * minor)
    cells = np.zeros(mask.shape, bool)
    starts, in_cell = runs.rows * mask.shape[1] + runs.columns, is_cell[own]
    cells.ravel()[counted_on(starts[in_cell], runs.lengths[in_cell])] = True
    return cells


def halo_px(pixel_mm: Pixel) -> int:
    """How much of its surroundings a block needs to give what the whole section would."""
    cell, spur = (max(_window(size, pixel_mm)) for size in (_WIDEST_CELL, _LONGEST_SPUR))
    return 2 * cell + max(spur + SMOOTHING_ROUNDS, max(_window(_SURROUNDINGS, pixel_mm)) // 2) + 4


def measure_axons(mask: Array, pixel_mm: Pixel) -> Axons:
    """Measure the axons of a tracer mask along their centre lines.

    The mask is thinned, and the lines are smoothed, so that length depends neither on the axons' direction and
    width nor on the pixels' shape. Cell bodies and solid fields, such as a saturated core, add no length. A bundle
    counts as one axon. Fields, bundles and crowded places are marked as unresolved: there, length is a lower bound.

    Parameters
    ----------
    mask : (rows, columns) bool array
        True at tracer.
    pixel_mm : (float, float)
        A pixel's height and width.

    Returns
    -------
    Axons

    Examples
    --------
    >>> mask = np.zeros((20, 101), bool)
    >>> mask[10] = True
    >>> round(float(measure_axons(mask, (0.001, 0.001)).lengths_mm.sum()), 3)
    0.101
    """
    cell, spur = _window(_WIDEST_CELL, pixel_mm), max(_window(_LONGEST_SPUR, pixel_mm))
    wide = _opening(mask, _window(_WIDEST_AXON, pixel_mm))
    cells, fields = _lone_cells(mask, pixel_mm), wide
    if wide.any():
        cells |= _swellings(mask, wide, pixel_mm)
        fields = _opening(mask, cell, grown=2)
    skeleton = thin(mask & ~fields, iterations=max(cell) // 2 + 1)
    segments = trace_centre_lines(skeleton, spur, overhang=max(_BLUR[0] / max(pixel_mm), _BLUR[1]))
    in_axon = np.flatnonzero(~cells[tuple(segments.pixels.T)])

    fibres = mask & ~cells
    touched = cv2.dilate(fibres.view(np.uint8), np.ones((3, 3), np.uint8))
    filled = cv2.blur(touched * np.uint8(255), _window(_SURROUNDINGS, pixel_mm))
    unresolved = mask if too_coarse_for_length(pixel_mm) else fibres & (wide | (filled > round(255 * CROWDED)))
    return Axons(segments.pixels.take(in_axon, axis=0), segments.steps.take(in_axon, axis=0) * pixel_mm, unresolved)


def unresolved_voxels(unresolved: Volume, density: Volume) -> Volume:
    """The mask of voxels in which a fair part of the tracer is unresolved. Both maps are shares of the imaged area."""
    return density.with_data((unresolved.data > _UNRESOLVED_SHARE * density.data) & (density.data > 0))
