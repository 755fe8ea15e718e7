"""Resample images onto another grid: intensities are averaged first, labels are never interpolated."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.transforms import Transform

_IDENTITY = Transform()


def sample_linear(volume: Volume, points: Array) -> Array:
    """Interpolated values at world points of shape (..., 3); 0 beyond the volume's outer faces."""
    from scipy import ndimage  # here, so that looking up a point need not wait for it

    indices = np.ascontiguousarray(volume.grid.to_index(points.reshape(-1, 3)).T)
    values = ndimage.map_coordinates(volume.data, indices, output=np.float32, order=1, mode="nearest")
    values *= ((indices >= -0.5) & (indices <= np.array(volume.grid.shape)[:, None] - 0.5)).all(axis=0)
    return values.reshape(points.shape[:-1])


def sample_nearest(volume: Volume, points: Array) -> Array:
    """The value of the voxel that holds each world point, in the volume's own type; 0 beyond the volume."""
    indices = np.floor(volume.grid.to_index(points) + 0.5).astype(np.intp)
    inside = ((indices >= 0) & (indices < volume.grid.shape)).all(axis=-1)
    values = np.zeros(points.shape[:-1], volume.data.dtype)
    values[inside] = volume.data[tuple(indices[inside].T)]
    return values


def _footprint(source: Grid, grid: Grid, transform: Transform) -> Array:
    """How long a voxel of `grid` typically is along each axis of `source`, in mm."""
    probes = grid.crop(tuple(slice(n // 4, n - n // 4, max(1, n // 12)) for n in grid.shape)).points().reshape(-1, 3)
    start = source.to_index(transform.map_points(probes))
    edges = [source.to_index(transform.map_points(probes + edge)) - start for edge in grid.affine[:3, :3].T]
    return np.median(np.linalg.norm(edges, axis=0), axis=0) * source.spacing


def _average(volume: Volume, width_mm: Array) -> Volume:
    """Replace each voxel by the mean of a box around it, so that sampling at that width keeps totals."""
    from scipy import ndimage

    from bmcr_app.core.binning import coarsen

    if (width_mm > 4 * volume.grid.spacing).all():
        volume = coarsen(volume, float(width_mm.min()) / 4)
    data = volume.data.astype(np.float32, copy=False)
    for axis, width in enumerate(width_mm / volume.grid.spacing):
        if width > 1.1:
            offsets = np.arange(-np.ceil(width / 2), np.ceil(width / 2) + 1)
            kernel = np.clip(width / 2 + 0.5 - np.abs(offsets), 0, 1)
            data = ndimage.correlate1d(data, kernel / kernel.sum(), axis=axis, mode="reflect")
    return volume.with_data(data)


def average_for(volume: Volume, grid: Grid, transform: Transform = _IDENTITY) -> Volume:
    """The volume averaged over the size of `grid`'s voxels, ready to be sampled at their centres."""
    return _average(volume, _footprint(volume.grid, grid, transform))


def sample_onto(volumes: Sequence[Volume], grid: Grid, transform: Transform = _IDENTITY) -> list[Volume]:
    """Interpolate several volumes at the voxel centres of `grid`, which pass through the transform once."""
    results = [np.empty(grid.shape, np.float32) for _ in volumes]
    for rows, slab in grid.slabs():
        points = transform.map_points(slab.points())
        for result, volume in zip(results, volumes, strict=True):
            result[rows] = sample_linear(volume, points)
    return [Volume(result, grid.affine) for result in results]


def resample(volume: Volume, grid: Grid, transform: Transform = _IDENTITY) -> Volume:
    """Resample an intensity image: averaged over the new voxel size against aliasing, then interpolated linearly.

    Parameters
    ----------
    grid
        The grid of the result.
    transform
        Maps the grid's points to the volume's, in RAS mm.
    """
    return sample_onto([average_for(volume, grid, transform)], grid, transform)[0]


def resample_labels(volume: Volume, grid: Grid, transform: Transform = _IDENTITY) -> Volume:
    """A label image or mask on `grid`, with its ids and type unchanged."""
    result = np.empty(grid.shape, volume.data.dtype)
    for rows, slab in grid.slabs():
        result[rows] = sample_nearest(volume, transform.map_points(slab.points()))
    return Volume(result, grid.affine)


def resample_mask(mask: Volume, grid: Grid, transform: Transform = _IDENTITY) -> Volume:
    """Voxels that are half filled, or the fullest ones if the mask is smaller than that."""
    shares = resample(mask, grid, transform)
    return shares.with_data(shares.data > 0.4999 * min(1.0, float(shares.data.max())))


class Resampler:
    """Resamples the maps of a partly imaged volume, weighted by coverage so that gaps dilute nothing."""

    def __init__(self, coverage: Volume, grid: Grid, transform: Transform) -> None:
        self._weights = coverage.data
        self._grid = grid
        self._transform = transform
        self.coverage = resample(coverage, grid, transform)
        np.clip(self.coverage.data, 0, 1, out=self.coverage.data)

    def mean(self, volume: Volume) -> Volume:
        """Averages over what was imaged; 0 where nothing was."""
        sums = resample(volume.with_data(volume.data * self._weights), self._grid, self._transform)
        imaged = self.coverage.data > 1e-3
        means = np.divide(sums.data, self.coverage.data, out=np.zeros_like(sums.data), where=imaged)
        return sums.with_data(np.minimum(means, volume.data.max(), out=means))

    def mask(self, mask: Volume) -> Volume:
        return resample_mask(mask, self._grid, self._transform)
