"""Tracer that needs no network to be seen. A network can fail on what it never met; these two rules cannot.

Both work on brightness in units of the unlabelled tissue's, less that of the background channel. Making a structure
brighter, with all else the same, never takes it out of either.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array
from bmcr_app.core.pieces import divided, flat_indices, label_pixels
from bmcr_app.core.volume import bounding_box
from bmcr_app.nets.levels import Levels
from bmcr_app.nets.normalise import BLOCK, roughness, shrink

FIELD_OVER_TISSUE = 2.0
"""A dense field is tracer throughout where even its gaps add this much to the tissue's brightness."""
FIBRE_OVER_TISSUE, FIBRE_OVER_NOISE = 5.0, 12.0
"""A fibre is tracer where it rises this far above its surroundings, in units of the tissue and of the local noise."""

_BLOCK = 4
_NARROWEST_FIELD_MM, _FEWEST_BLOCKS = 0.055, 5  # wider than a cell body, and than a thick fibre
_WIDEST_FIBRE, _SHORTEST_FIBRE = 13, 40  # in pixels
_LOOKS_ROUND = 4  # in blocks: all that decides whether a pixel is on a ridge
_SMALLEST_WORTH_APART = 800  # in blocks: what working on one more box costs
_THIN_BELOW = 0.45  # the mean of 3 × 3 pixels over their peak, which is a third for a line of single pixels
_BLEED_AT_MOST = 0.25  # of a structure's rise; more than this in the background channel makes it autofluorescence


@dataclass(frozen=True, eq=False)
class _Channel:
    """`pixels` above the dark level. Unlabelled tissue has `level` of them, and a brightness of 1 `tissue`."""

    pixels: Array
    level: float
    tissue: float

    def relative(self, values: Array) -> Array:
        """In units of the tissue, in which it is 1."""
        return (values - np.float32(self.level)) / np.float32(self.tissue) + 1

    def cut(self, box: tuple[slice, ...]) -> _Channel:
        return replace(self, pixels=self.pixels[box])


def _square(side: int) -> Array:
    return np.ones((side, side), np.uint8)


def _top_hat(image: Array) -> Array:
    return cv2.morphologyEx(image, cv2.MORPH_TOPHAT, _square(_WIDEST_FIBRE))


def _dense_fields(tracer: _Channel, background: _Channel | None, pixel_mm: float) -> Array | None:
    """Where axons or an injection's glow fill the tissue."""
    halved = shrink(tracer.pixels, 2)  # pairs of pixels tame the noise
    excess = tracer.relative(shrink(cv2.erode(halved, _square(3)), _BLOCK // 2))
    if excess.max() <= 1 + FIELD_OVER_TISSUE:
        return None
    excess -= np.maximum(background.relative(shrink(background.pixels, _BLOCK)), 1) if background else 1
    bright = (excess > FIELD_OVER_TISSUE).view(np.uint8)
    if not bright.any():
        return None
    side = max(_FEWEST_BLOCKS, round(_NARROWEST_FIELD_MM / pixel_mm / _BLOCK) | 1)
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (side, side))
    filled = cv2.morphologyEx(cv2.medianBlur(bright, 3), cv2.MORPH_OPEN, disc)
    if not filled.any():
        return None
    size = tracer.pixels.shape[::-1]
    near = cv2.resize(cv2.dilate(filled, _square(3)), size, interpolation=cv2.INTER_NEAREST_EXACT)
    inside = cv2.resize(filled, size, interpolation=cv2.INTER_NEAREST_EXACT)
    return inside.view(bool) | (near.view(bool) & (cv2.resize(excess, size) > FIELD_OVER_TISSUE))


def _bleeds_little(background: _Channel, at: Array, peak: Array) -> Array:
    """Whether the background rises but little at some pixels, where the tracer rises by `peak` times the tissue."""
    most = (_BLEED_AT_MOST * peak + 1) * np.float32(background.tissue)
    # Nothing rises by more than its own brightness, and that nearly always settles it.
    little = cv2.blur(background.pixels, (3, 3)).take(at) < most
    if not little.all():
        rows, columns = divided(at[~little], background.pixels.shape[1])
        top, left = max(rows.min() - _WIDEST_FIBRE, 0), max(columns.min() - _WIDEST_FIBRE, 0)
        around = background.pixels[top : rows.max() + _WIDEST_FIBRE + 1, left : columns.max() + _WIDEST_FIBRE + 1]
        little[~little] = cv2.blur(_top_hat(around), (3, 3))[rows - top, columns - left] < most[~little]
    return little


def _may_hold_fibres(tracer: _Channel) -> list[tuple[tuple[slice, ...], Array]]:
    """Boxes of blocks, each with the mask of those in it that a bright fibre may cross. No others can hold one.

    Nothing rises by more than its own brightness. So every pixel of a fibre has a bright one within two pixels, and
    the blocks with such pixels form an unbroken chain.
    """
    bright = cv2.compare(tracer.pixels, FIBRE_OVER_TISSUE * tracer.tissue * (1 - 1e-6), cv2.CMP_GT)
    blocks = bright.view(np.uint64).reshape(len(bright) // BLOCK, BLOCK, -1).max(axis=1) > 0
    _, chains, extents, _ = cv2.connectedComponentsWithStats(blocks.view(np.uint8))
    is_long = extents[:, 2:4].max(axis=1) >= _SHORTEST_FIBRE // BLOCK
    is_long[0] = False
    if not is_long.any():
        return []
    crossed = cv2.dilate(is_long[chains].view(np.uint8), _square(3))
    regions = ndimage.label(cv2.dilate(crossed, _square(2 * _LOOKS_ROUND + 1)))[0]
    apart = [
        (box, (regions[box] == number) & crossed[box]) for number, box in enumerate(ndimage.find_objects(regions), 1)
    ]
    whole = bounding_box(regions > 0)
    if sum(own.size + _SMALLEST_WORTH_APART for _, own in apart) < crossed[whole].size:
        return apart
    return [(whole, crossed[whole])]


def _bright_fibres(tracer: _Channel, background: _Channel | None) -> Array | None:
    """Long, narrow structures far above tissue and noise, out to half their height."""
    if tracer.relative(tracer.pixels.max()) <= FIBRE_OVER_TISSUE:
        return None
    fibres = np.zeros(tracer.pixels.shape, bool)
    for blocks, crossed in _may_hold_fibres(tracer):
        box = tuple(slice(BLOCK * part.start, BLOCK * part.stop) for part in blocks)
        fibres[box] |= _long_ridges(tracer.cut(box), background and background.cut(box), crossed)
    return fibres


def _long_ridges(tracer: _Channel, background: _Channel | None, crossed: Array) -> Array:
    """The bright fibres in those blocks that are `crossed`."""
    pixels = tracer.pixels
    rise = _top_hat(pixels)
    peaks = cv2.dilate(rise, _square(5))
    high = peaks > FIBRE_OVER_TISSUE * tracer.tissue
    by_block = high.view(np.uint64).reshape(len(crossed), BLOCK, -1)
    by_block *= crossed[:, None]
    at = flat_indices(high)  # all that follows concerns these few pixels
    peak, height = peaks.take(at), rise.take(at)
    # A fibre that is thinner than a pixel dims wherever it passes between two.
    thin = cv2.dilate(cv2.blur(rise, (3, 3), peaks), _square(5), rise).take(at) < _THIN_BELOW * peak
    on_ridge = (height > peak / 2) | (thin & (height > peak / 5))
    # The least roughness nearby is the ground's own, however bright the fibres among it are.
    noise = cv2.resize(cv2.erode(roughness(pixels), _square(5)), pixels.shape[::-1], rise)
    on_ridge &= peak > FIBRE_OVER_NOISE * noise.take(at)
    at, peak = at.compress(on_ridge), peak.compress(on_ridge)
    if background:
        at = at[_bleeds_little(background, at, peak / np.float32(tracer.tissue))]
    ridge = np.zeros(pixels.shape, bool)
    ridge.ravel()[at] = True
    members, extents = label_pixels(cv2.dilate(ridge.view(np.uint8), _square(2)), *divided(at, pixels.shape[1]))
    ridge.ravel()[at] = (extents.max(axis=1) + 2 >= _SHORTEST_FIBRE)[members]  # with both ends and the bridging pixel
    return ridge


def obvious_tracer(image: Sequence[Array] | Array, levels: Levels, pixel_mm: float) -> Array | None:
    """True on dense fields and bright fibres, or None if there are none.

    Parameters
    ----------
    image : one or two (rows, columns) float32 arrays
        The tracer channel and any background, less the dark levels of `levels`. Sides are multiples of 8.
    levels : Levels
        Before that subtraction.
    pixel_mm : float
        The width of a pixel.
    """
    channels = []
    for pixels, level, dark in zip(image, (levels.tracer, levels.background), levels.darks, strict=False):
        assert level is not None
        # A dark level below zero only says that the tissue varies widely, so it counts for half.
        channels.append(_Channel(pixels, level - dark, max(min(level - dark, level), (level - dark) / 2) or 1))
    tracer, background = channels[0], channels[1] if len(channels) > 1 else None
    fields, fibres = _dense_fields(tracer, background, pixel_mm), _bright_fibres(tracer, background)
    if fields is None or fibres is None:
        return fibres if fields is None else fields
    return fields | fibres
