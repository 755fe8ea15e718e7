"""Centre lines as short straight segments, free of the pixel staircase and of the spurs that thinning leaves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bmcr_app.core.geometry import Array
from bmcr_app.core.pieces import divided, flat_indices

SMOOTHING_ROUNDS = 6
"""Enough to bring the staircase's excess length, up to 8% by direction, under 1%."""


@dataclass(frozen=True, eq=False)
class Segments:
    """`pixels` is the (row, column) at which each starts, and `steps` its extent along both, in pixels."""

    pixels: Array
    steps: Array


def _links(skeleton: Array) -> tuple[Array, Array]:
    """The marked pixels, and pairs of their numbers that are m-adjacent: no diagonal cuts a marked corner."""
    padded = np.pad(skeleton, 1)
    flat, width = padded.ravel(), padded.shape[1]
    marked = flat_indices(flat)
    right, below, left = flat[marked + 1], flat[marked + width], flat[marked - 1]
    linked = {
        1: right,
        width: below,
        width + 1: flat[marked + width + 1] & ~right & ~below,
        width - 1: flat[marked + width - 1] & ~left & ~below,
    }
    pairs = [[np.flatnonzero(has), np.searchsorted(marked, marked[has] + step)] for step, has in linked.items()]
    return np.column_stack(divided(marked, width)) - 1, np.hstack(pairs)


def _degrees(links: Array, count: int) -> Array:
    return np.bincount(links.ravel(), minlength=count)


def _without_spurs(links: Array, count: int, longest: int) -> Array:
    """Drop the side branches of up to `longest` links."""
    degrees = _degrees(links, count)
    others = np.bincount(links.ravel(), links[::-1].ravel(), count).astype(int)  # the sum of each pixel's neighbours
    tips = np.flatnonzero(degrees == 1)
    walked, here = [tips], others[tips]
    in_spur = np.zeros(count, bool)
    for _ in range(longest):
        for pixels in walked:
            in_spur[pixels[degrees[here] > 2]] = True
        onward = degrees[here] == 2
        walked = [pixels[onward] for pixels in (*walked, here)]
        here = others[walked[-1]] - walked[-2]
    return links.compress(~in_spur[links].any(axis=0), axis=1)


def _smoothed(pixels: Array, links: Array) -> Array:
    """Laplacian smoothing along the lines. Their ends stay, so that they do not shrink."""
    degrees = _degrees(links, len(pixels))
    pull = np.where(degrees > 1, 0.5 / np.maximum(degrees, 1), 0)
    own, other = links.ravel(), links[::-1].ravel()
    towards, kept = sparse.coo_array((pull[own], (own, other)), shape=(len(pixels),) * 2), 1 - pull * degrees
    places = pixels.T.astype(float, order="C")
    for along in places:
        for _ in range(SMOOTHING_ROUNDS):
            along[:] = kept * along + towards @ along
    return places.T


def trace_centre_lines(skeleton: Array, longest_spur: int, overhang: float) -> Segments:
    """Turn a skeleton into segments whose lengths add up to that of the curves, whatever their direction.

    Parameters
    ----------
    skeleton : (rows, columns) bool array
        Lines one pixel wide.
    longest_spur : int
        Side branches of up to so many pixels come from a rough outline, and are pruned.
    overhang : float
        How many pixels each free end is lengthened by.

    Returns
    -------
    Segments
        One for each pair of neighbouring pixels.
    """
    pixels, links = _links(skeleton)
    links = _without_spurs(links, len(pixels), longest_spur)
    places = _smoothed(pixels, links)
    steps = places.take(links[1], axis=0) - places.take(links[0], axis=0)
    free_ends = (_degrees(links, len(pixels))[links] == 1).sum(axis=0)
    stretch = 1 + free_ends * overhang / np.maximum(np.hypot(*steps.T), 0.5)
    return Segments(pixels.take(links[0], axis=0), steps * stretch[:, None])
