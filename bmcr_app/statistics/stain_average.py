"""The population average of a stain, such as Nissl, in a symmetric template."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.resample import average_for, resample, sample_onto
from bmcr_app.spaces.transforms import Transform, mirroring


class StainAverage:
    """The mean over the brains that have tissue at a voxel, and over their mirror images. One is held at a time.

    Parameters
    ----------
    grid : Grid
        The template's.
    midline : float
        The x of the plane between its hemispheres, in mm.
    """

    def __init__(self, grid: Grid, midline: float) -> None:
        self._grid, self._midline = grid, midline
        self._signal, self._tissue = np.zeros((2, *grid.shape), np.float32)

    def add(self, image: Volume, mask: Volume, transform: Transform) -> None:
        """Add a brain, scaled so that its median tissue is 1. `transform` maps the template's points to its own."""
        scaled = image.with_data(image.data * mask.data / np.median(image.data[mask.data]))
        smoothed = [average_for(layer, self._grid, transform) for layer in (scaled, mask)]
        signal, tissue = sample_onto(smoothed, self._grid, transform)
        self._signal += signal.data
        self._tissue += tissue.data

    def mean(self) -> Volume:
        signal, tissue = (
            total + resample(Volume(total, self._grid.affine), self._grid, mirroring(self._midline)).data
            for total in (self._signal, self._tissue)
        )
        return Volume(signal / np.maximum(tissue, 1), self._grid.affine)
