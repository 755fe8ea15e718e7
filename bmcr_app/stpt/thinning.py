"""Guo–Hall thinning that visits only the marked pixels, which in a tracer mask are few."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.pieces import flat_indices

_NEIGHBOURS = ((0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0), (1, 1))  # anticlockwise from the east


def _deletion_tables() -> tuple[Array, Array]:
    """For each of the two subiterations, whether a pixel goes, by the byte that its eight neighbours spell."""
    x = [(np.arange(256) >> bit & 1).astype(bool) for bit in (*range(8), 0)]
    sides = range(0, 8, 2)
    crossings = sum((~x[i] & (x[i + 1] | x[i + 2])).astype(int) for i in sides)
    pairs = np.array([[x[i + shift] | x[i + shift + 1] for i in sides] for shift in (0, 1)]).sum(axis=1).min(axis=0)
    simple = (crossings == 1) & (pairs >= 2) & (pairs <= 3)
    return simple & ~((x[1] | x[2] | ~x[7]) & x[0]), simple & ~((x[5] | x[6] | ~x[3]) & x[4])


_DELETE = _deletion_tables()


def thin(mask: Array, iterations: int) -> Array:
    """Thin a mask to centre lines one pixel wide, keeping its topology.

    The cost follows the number of marked pixels. That of `skimage.morphology.thin`, which gives the same lines,
    follows the image's size, and exceeds the network's.

    Parameters
    ----------
    mask : (rows, columns) bool array
    iterations : int
        The most layers to peel off. A pixel's fate depends on nothing more than twice as many pixels away.

    Returns
    -------
    (rows, columns) bool array

    References
    ----------
    Guo Z, Hall RW (1989). Parallel thinning with two-subiteration algorithms. Communications of the ACM 32: 359–373.
    """
    padded = np.pad(mask, 1)
    flat, marked = padded.ravel().view(np.uint8), flat_indices(padded)
    steps = [row * padded.shape[1] + column for row, column in _NEIGHBOURS]
    codes = np.zeros_like(flat)
    codes[marked] = sum(flat.take(marked + step) << bit for bit, step in enumerate(steps))
    for _ in range(iterations):
        before = len(marked)
        for table in _DELETE:
            goes = table.take(codes.take(marked))
            if (deleted := marked.compress(goes)).size:
                flat[deleted], marked = 0, marked.compress(~goes)
                for bit, step in enumerate(steps):  # only their neighbours' bytes change
                    codes[deleted - step] &= 0xFF ^ (1 << bit)
        if len(marked) == before:
            break
    return padded[1:-1, 1:-1]
