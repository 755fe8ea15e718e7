"""A run's maps on another grid."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.resample import average_for, sample_linear, sample_nearest, sample_onto
from bmcr_app.spaces.transforms import Transform


class StatmapResampler:
    """Resamples maps that are 0 outside a mask, without letting those zeros dilute its edge.

    Parameters
    ----------
    mean, mask : Volume
        The run's mean volume and the voxels that were analysed. Both are attributes too, on the new grid.
    grid : Grid
    transform : Transform
        From the points of `grid` to those of the run.
    """

    def __init__(self, mean: Volume, mask: Volume, grid: Grid, transform: Transform) -> None:
        self._grid = grid
        self._transform = transform
        averaged = [average_for(volume, grid, transform) for volume in (mean, mask)]
        self.mean, shares = sample_onto(averaged, grid, transform)
        self.mask = shares.with_data(shares.data > 0.5)
        self._shares = shares.data[self.mask.data]
        self._points = transform.map_points(grid.to_world(np.argwhere(self.mask.data)))

    def _unmask(self, values: Array) -> Volume:
        data = np.zeros(self._grid.shape, np.float32)
        data[self.mask.data] = values
        return self.mask.with_data(data)

    def linear(self, statmap: Volume) -> Volume:
        averaged = average_for(statmap, self._grid, self._transform)
        return self._unmask(sample_linear(averaged, self._points) / self._shares)

    def nearest(self, statmap: Volume) -> Volume:
        """For a thresholded map, which must gain no value under its threshold."""
        return self._unmask(sample_nearest(statmap, self._points))
