"""Tracer that needs no network to be seen. A network can fail on what it never met; these two rules cannot.

Both work on brightness in units of the unlabelled tissue's, less that of the background channel. Making a structure
brighter, with all else the same, never takes it out of either.
"""

from __future__ import annotations

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.pieces import label_pixels
from bmcr_app.nets.levels import Levels
from bmcr_app.nets.normalise import shrink

FIELD_OVER_TISSUE = 2.0
"""A dense field is tracer throughout where even its gaps add this much to the tissue's brightness."""
FIBRE_OVER_TISSUE, FIBRE_OVER_NOISE = 5.0, 12.0
"""A fibre is tracer where it rises this far above its surroundings, in units of the tissue and of the local noise."""

_BLOCK = 4
_NARROWEST_FIELD_MM, _FEWEST_BLOCKS = 0.055, 5  # wider than a cell body, and than a thick fibre
_WIDEST_FIBRE, _SHORTEST_FIBRE = 13, 40  # in pixels
_THIN_BELOW = 0.45  # the mean of 3 × 3 pixels over their peak, which is a third for a line of single pixels
_BLEED_AT_MOST = 0.25  # of a structure's rise; more than this in the background channel makes it autofluorescence


def _square(side: int) -> Array:
    return np.ones((side, side), np.uint8)


def _top_hat(image: Array) -> Array:
    return cv2.morphologyEx(image, cv2.MORPH_TOPHAT, _square(_WIDEST_FIBRE))


def dense_fields(relative: Array, pixel_mm: float) -> Array | None:
    """Where axons or an injection's glow fill the tissue. `relative` is (channel, row, column), and 1 in tissue."""
    gaps = shrink(cv2.erode(shrink(relative[0], 2), _square(3)), _BLOCK // 2)  # pairs of pixels tame the noise
    excess = gaps - (np.maximum(shrink(relative[1], _BLOCK), 1) if len(relative) > 1 else 1)
    bright = (excess > FIELD_OVER_TISSUE).view(np.uint8)
    if not bright.any():
        return None
    side = max(_FEWEST_BLOCKS, round(_NARROWEST_FIELD_MM / pixel_mm / _BLOCK) | 1)
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (side, side))
    filled = cv2.morphologyEx(cv2.medianBlur(bright, 3), cv2.MORPH_OPEN, disc)
    if not filled.any():
        return None
    size = relative.shape[:0:-1]
    near = cv2.resize(cv2.dilate(filled, _square(3)), size, interpolation=cv2.INTER_NEAREST_EXACT)
    inside = cv2.resize(filled, size, interpolation=cv2.INTER_NEAREST_EXACT)
    return inside.view(bool) | (near.view(bool) & (cv2.resize(excess, size) > FIELD_OVER_TISSUE))


def bright_fibres(relative: Array) -> Array | None:
    """Long, narrow structures far above tissue and noise, out to half their height."""
    tracer = relative[0]
    if tracer.max() <= FIBRE_OVER_TISSUE:
        return None
    rise = _top_hat(tracer)
    peaks = cv2.dilate(rise, _square(5))
    at = np.flatnonzero(peaks > FIBRE_OVER_TISSUE)  # all that follows concerns these few pixels
    if not at.size:
        return None
    peak, height = peaks.take(at), rise.take(at)
    # A fibre that is thinner than a pixel dims wherever it passes between two.
    thin = cv2.dilate(cv2.blur(rise, (3, 3)), _square(5)).take(at) < _THIN_BELOW * peak
    on_ridge = (height > peak / 2) | (thin & (height > peak / 5))
    # The least roughness nearby is the ground's own, however bright the fibres among it are.
    roughness = shrink(cv2.absdiff(tracer, cv2.blur(tracer, (3, 3))), 2 * _BLOCK)
    on_ridge &= peak > FIBRE_OVER_NOISE * cv2.resize(cv2.erode(roughness, _square(5)), tracer.shape[::-1]).take(at)
    if len(relative) > 1:
        on_ridge &= cv2.blur(_top_hat(relative[1]), (3, 3)).take(at) < _BLEED_AT_MOST * peak + 1
    ridge, marked = np.zeros(tracer.shape, bool), np.divmod(at[on_ridge], tracer.shape[1])
    ridge[marked] = True
    members, extents = label_pixels(cv2.dilate(ridge.view(np.uint8), _square(2)), *marked)
    ridge[marked] = (extents.max(axis=1) + 2 >= _SHORTEST_FIBRE)[members]  # with both ends, and the bridging pixel
    return ridge


def obvious_tracer(image: Array, levels: Levels, pixel_mm: float) -> Array | None:
    """True on dense fields and bright fibres, or None if there are none.

    Parameters
    ----------
    image : float32 array (1 or 2, rows, columns)
        The tracer channel and any background, less the dark levels of `levels`. Sides are multiples of 8.
    levels : Levels
        Before that subtraction.
    pixel_mm : float
        The width of a pixel.
    """
    relative = np.empty_like(image)
    for out, channel, level, dark in zip(
        relative, image, (levels.tracer, levels.background), levels.darks, strict=False
    ):
        assert level is not None
        # A dark level below zero only says that the tissue varies widely, so it counts for half.
        tissue = max(min(level - dark, level), (level - dark) / 2)
        np.multiply(channel, np.float32(1 / (tissue or 1)), out=out)
        out += np.float32(1 - (level - dark) / (tissue or 1))
    found = [mask for mask in (dense_fields(relative, pixel_mm), bright_fibres(relative)) if mask is not None]
    return np.logical_or.reduce(found) if found else None
