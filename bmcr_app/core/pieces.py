"""Connected pieces of a mask."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import bounding_box


def largest_piece(mask: Array, *, corners: bool = False) -> tuple[Array, Array]:
    """The largest piece, and the sizes of all. Voxels join at their faces, or with `corners` wherever they touch."""
    box, largest = bounding_box(mask), np.zeros_like(mask)
    pieces = ndimage.label(mask[box], np.ones((3,) * mask.ndim) if corners else None)[0]
    sizes = np.bincount(pieces[pieces > 0])
    largest[box] = pieces == sizes.argmax()
    return largest, sizes[1:]


def marked_pixels(mask: Array) -> tuple[Array, Array]:
    """The rows and columns of a 2D mask's true pixels, in a tenth of the time of `np.nonzero`."""
    return np.divmod(np.flatnonzero(mask), mask.shape[1])


def label_pixels(joined: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Which connected component of a 2D mask each of some of its true pixels lies in, and their extent in each.

    The extent is (component, 2): from the first row to the last, and from the first column to the last. OpenCV's own
    statistics visit every pixel of the image, which takes five times as long as finding the components.
    """
    import cv2

    count, components = cv2.connectedComponents(joined.view(np.uint8), connectivity=8)
    members, extents = components[rows, columns].astype(np.intp), np.zeros((count, 2), np.intp)
    for axis, places in enumerate((rows, columns)):
        first, last = np.full(count, max(joined.shape)), np.zeros(count, np.intp)
        np.minimum.at(first, members, places)
        np.maximum.at(last, members, places)
        extents[:, axis] = np.maximum(last - first, 0)
    return members, extents
