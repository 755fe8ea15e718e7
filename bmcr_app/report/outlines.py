"""The borders between the regions of a label image, as lines."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from bmcr_app.core.geometry import Array

_ROUNDS = 12
_MOST_MOVE = 0.45
"""In pixels. No corner gets as far as a pixel's centre, so every centre stays in its own region."""


def _edges(labels: Array) -> Array:
    """The corners (edges, 2, 2) at the ends of each edge between unlike pixels."""
    ends = ([(1, 0), (1, 1)], [(0, 1), (1, 1)])
    return np.concatenate([np.argwhere(np.diff(labels, axis=axis) != 0)[:, None] + ends[axis] for axis in (0, 1)])


def _smoothed(corners: Array, links: sparse.csr_array) -> Array:
    """Laplacian smoothing. The ends of lines stay on the image's edge."""
    neighbours = links.sum(axis=1)[:, None]
    moved = corners.astype(float)
    for _ in range(_ROUNDS):
        mean = np.where(neighbours > 1, links @ moved / neighbours, moved)
        moved = ((moved + mean) / 2).clip(corners - _MOST_MOVE, corners + _MOST_MOVE)
    return moved


def _chains(links: sparse.csr_array) -> list[int]:
    """Every link once, in runs of corners with -1 after each. A drawing program then sees few, whole lines."""
    left = [row.tolist() for row in np.split(links.indices, links.indptr[1:-1])]
    order = []
    for start in np.argsort(np.diff(links.indptr) == 2, kind="stable").tolist():
        while left[start]:
            order.append(corner := start)
            while left[corner]:
                following = left[corner].pop()
                left[following].remove(corner)
                order.append(corner := following)
            order.append(-1)
    return order


def border_lines(labels: Array, *, smooth: bool = True) -> Array:
    """Points (n, 2) along all borders, with NaN between lines. The first pixel's outer corner is at (0, 0)."""
    edges, shape = _edges(labels), np.add(labels.shape, 1)
    if not len(edges):
        return np.empty((0, 2))
    numbers, ends = np.unique(np.ravel_multi_index(tuple(edges.reshape(-1, 2).T), shape), return_inverse=True)
    corners, (first, second) = np.column_stack(np.unravel_index(numbers, shape)), ends.reshape(-1, 2).T
    links = sparse.csr_array((np.ones(2 * len(first)), (np.r_[first, second], np.r_[second, first])))
    return np.vstack([_smoothed(corners, links) if smooth else corners, [np.nan, np.nan]])[_chains(links)]
