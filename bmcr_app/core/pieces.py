"""Connected pieces of a mask."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import bounding_box

_CACHED_PIXELS = 2**19
_WORD = 8
_ROW = 2**32  # more than any row has columns


def largest_piece(mask: Array, *, corners: bool = False) -> tuple[Array, Array]:
    """The largest piece, and the sizes of all. Voxels join at their faces, or with `corners` wherever they touch."""
    box, largest = bounding_box(mask), np.zeros_like(mask)
    pieces = ndimage.label(mask[box], np.ones((3,) * mask.ndim) if corners else None)[0]
    sizes = np.bincount(pieces[pieces > 0])
    largest[box] = pieces == sizes.argmax()
    return largest, sizes[1:]


def divided(indices: Array, width: int) -> tuple[Array, Array]:
    """The rows and columns of flat indices. `np.divmod` takes four times as long."""
    rows = indices // width
    return rows, indices - rows * width


def flat_indices(mask: Array) -> Array:
    """As `np.flatnonzero` for a mask that is mostly false, which is passed over eight pixels at a time."""
    flat = np.ascontiguousarray(mask).ravel().view(bool)
    whole = flat.size - flat.size % _WORD
    words = flat[:whole].view(np.uint64)
    occupied = np.flatnonzero(words != 0)
    among = np.flatnonzero(words.take(occupied).view(bool))
    found = (_WORD * (occupied - np.arange(len(occupied)))).take(among // _WORD) + among
    return np.append(found, whole + np.flatnonzero(flat[whole:])) if flat[whole:].any() else found


def marked_pixels(mask: Array) -> tuple[Array, Array]:
    """The rows and columns of a 2D mask's true pixels, in a small part of the time of `np.nonzero`."""
    return divided(flat_indices(mask), mask.shape[1])


def counted_on(starts: Array, counts: Array) -> Array:
    """So many consecutive numbers from each start, one run after the other."""
    ends = np.cumsum(counts)
    return np.repeat(starts - (ends - counts), counts) + np.arange(ends[-1] if len(ends) else 0)


@dataclass(frozen=True, eq=False)
class Runs:
    """The unbroken stretches of true pixels along the rows of a 2D mask: their rows, first columns and lengths.

    A tracer mask has some hundred pixels for each run, so its components are found sooner from these.
    """

    rows: Array
    columns: Array
    lengths: Array

    @classmethod
    def of(cls, mask: Array) -> Runs:
        mask, width = mask.view(bool), mask.shape[1] + 1
        edges, height = [], max(1, _CACHED_PIXELS // width)
        for top in range(0, len(mask), height):
            band = mask[top : top + height]
            changes = np.empty((len(band), width), bool)
            changes[:, 0], changes[:, -1] = band[:, 0], band[:, -1]
            np.not_equal(band[:, 1:], band[:, :-1], out=changes[:, 1:-1])
            edges.append(flat_indices(changes) + top * width)
        starts, stops = np.concatenate(edges).reshape(-1, 2).T
        rows, columns = divided(starts, width)
        return cls(rows, columns, stops - starts)

    @classmethod
    def of_pixels(cls, rows: Array, columns: Array) -> Runs:
        """Of pixels that are listed row by row, from left to right."""
        begins = np.ones(len(rows), bool)
        begins[1:] = (columns[1:] != columns[:-1] + 1) | (rows[1:] != rows[:-1])
        first = np.flatnonzero(begins)
        return cls(rows[first], columns[first], np.diff(first, append=len(rows)))

    @property
    def keys(self) -> Array:
        """Numbers that rise in the order of the runs."""
        return self.rows * _ROW + self.columns

    def components(self) -> tuple[int, Array]:
        """How many connected components there are, and each run's. Pixels join wherever they touch."""
        starts = self.keys
        stops = starts + self.lengths
        first, last = np.searchsorted(stops, starts + _ROW), np.searchsorted(starts, stops + _ROW, side="right")
        below = counted_on(first, last - first)
        links = np.ones(len(below)), below, np.r_[0, np.cumsum(last - first)]
        return connected_components(sparse.csr_array(links, shape=(len(starts),) * 2), directed=False)


def label_pixels(joined: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Which connected component of a 2D mask each of some of its true pixels lies in, and their extent in each.

    The pixels are listed row by row, as `marked_pixels` gives them. The extent is (component, 2): from their first
    row to their last, and from their first column to their last.
    """
    runs, own = Runs.of(joined), Runs.of_pixels(rows, columns)
    count, components = runs.components()
    members = components[np.searchsorted(runs.keys, own.keys, side="right") - 1].astype(np.intp)
    extents = np.zeros((count, 2), np.intp)
    for axis, (starts, ends) in enumerate([(own.rows, own.rows), (own.columns, own.columns + own.lengths - 1)]):
        first, last = np.full(count, max(joined.shape)), np.zeros(count, np.intp)
        np.minimum.at(first, members, starts)
        np.maximum.at(last, members, ends)
        extents[:, axis] = np.maximum(last - first, 0)
    return members.repeat(own.lengths), extents
