"""Find the sections on a slide that holds several."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial import KDTree

from bmcr_app.core.geometry import Array
from bmcr_app.histology.masks import find_tissue

_ONE_SECTION_MM = 0.5  # pieces nearer than this are never taken for two sections
_MARGIN_MM = 0.6


def _grouped(pieces: Array, count: int, pixel_mm: float, most: int) -> Array:
    """A group for each piece. The nearest are joined first: two poles, or a cerebellum and its brainstem."""
    if count == 1:
        return np.ones(1, int)
    rim = pieces * (ndimage.minimum_filter(pieces, 3, mode="constant") != pieces)
    edges = [np.argwhere(rim == label) * pixel_mm for label in range(1, count + 1)]
    gaps = [KDTree(one).query(other)[0].min() for i, one in enumerate(edges) for other in edges[i + 1 :]]
    tree = linkage(gaps, "single")
    return min(fcluster(tree, most, "maxclust"), fcluster(tree, _ONE_SECTION_MM, "distance"), key=np.max)


def _reading_order(boxes: Array) -> Array:
    """Line by line along the first axis. A new line starts where a section lies wholly past the last one's middle."""
    middles, lines = boxes.mean(axis=1), np.zeros(len(boxes), int)
    order = np.argsort(middles[:, 0])
    lines[order[1:]] = np.cumsum(boxes[order[1:], 0, 0] > middles[order[:-1], 0])
    return np.lexsort((middles[:, 1], lines))


def find_sections(image: Array, pixel_mm: float, most: int, *, by_columns: bool, fluorescent: bool) -> Array:
    """Find the sections on a slide, by single-linkage clustering of its pieces of tissue.

    Parameters
    ----------
    image : ndarray, shape (channels, rows, columns)
    pixel_mm : float
    most : int
        How many sections the slide holds at most.
    by_columns : bool
        Whether they follow one another down the columns, and not along the rows.
    fluorescent : bool

    Returns
    -------
    ndarray, shape (sections, 2, 2)
        In reading order, each box's low and high (row, column), in pixels.
    """
    pieces, count = ndimage.label(find_tissue(image, fluorescent=fluorescent)[1])
    if not count:
        return np.zeros((0, 2, 2))
    groups = np.r_[0, _grouped(pieces, count, pixel_mm, most)][pieces]
    boxes = np.array([[[s.start for s in box], [s.stop for s in box]] for box in ndimage.find_objects(groups)])
    boxes = boxes[_reading_order(boxes[..., ::-1] if by_columns else boxes)]
    return np.clip(boxes + np.array([[-1], [1]]) * _MARGIN_MM / pixel_mm, 0, pieces.shape)
