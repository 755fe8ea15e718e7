"""Cells that a network found on the retrograde sections. A detection is a section, a row, a column and a score."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.histology.placement import Placement
from bmcr_app.histology.retrograde.cell_table import CellTable
from bmcr_app.histology.series import ImageGeometry
from bmcr_app.histology.volumes import with_margin


def on_tissue(pixels: Array, mask: Array, image: ImageGeometry) -> Array:
    """Tell cells from specks on the glass.

    Parameters
    ----------
    pixels : ndarray, shape (n, 2)
        (row, column) in the full image.
    mask : ndarray of bool
        The tissue, on the image's thumbnail.
    image : ImageGeometry

    Returns
    -------
    ndarray of bool, shape (n,)
        Which lie on the tissue, or within the margin that counts as examined.
    """
    indices = ((pixels + 0.5) * mask.shape / image.shape).astype(int)
    rows, columns = np.clip(indices, 0, np.array(mask.shape) - 1).T
    return with_margin(mask, float(image.thumbnail_pixel_mm.mean()))[rows, columns] > 0


def place_detections(detections: Array, placement: Placement, tracer: str) -> CellTable:
    """Detections (n, 4) as a tracer's cells in native RAS mm. Those on a section without a place are at NaN."""
    sections = detections[:, 0].astype(np.int64)
    points = np.empty((len(detections), 3))
    for number in np.unique(sections).tolist():
        rows = sections == number
        points[rows] = placement.place(number, detections[rows, 1:3])
    shared = {"tracer": tracer, "layer": "", "origin": "detected"}
    columns = {name: np.full(len(detections), value) for name, value in shared.items()}
    return CellTable(points, {**columns, "section": sections, "score": detections[:, 3]})
