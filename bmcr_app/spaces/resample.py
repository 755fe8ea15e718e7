"""Resample images onto another grid: intensities are averaged first, labels are never interpolated."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.spaces.sampling import AT_ONCE, TIE, Sampler, blocks_of, slabs_of
from bmcr_app.spaces.transforms import Transform

_IDENTITY = Transform()
_LEAST_COVERAGE = 1e-3


def sample_linear(volume: Volume, points: Array) -> Array:
    """Interpolated values at world points of shape (..., 3); 0 beyond the volume's outer faces."""
    flat = np.asarray(points, np.float64).reshape(-1, 3)
    values = np.empty(len(flat), np.float32)
    for start in range(0, len(flat), AT_ONCE):
        values[start : start + AT_ONCE] = Sampler(volume.grid, flat[start : start + AT_ONCE].T).linear(volume.data)
    return values.reshape(points.shape[:-1])


def sample_nearest(volume: Volume, points: Array) -> Array:
    """The value of the voxel that holds each world point, in the volume's own type; 0 beyond the volume."""
    indices = np.floor(volume.grid.to_index(points) + (0.5 + TIE)).astype(np.intp)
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
    if data.min() == data.max():  # as the coverage of a brain without gaps
        return volume.with_data(data)
    for axis, width in enumerate(width_mm / volume.grid.spacing):
        if width > 1.1:
            offsets = np.arange(-np.ceil(width / 2), np.ceil(width / 2) + 1)
            kernel = np.clip(width / 2 + 0.5 - np.abs(offsets), 0, 1)
            smooth = np.empty_like(data) if data is volume.data else data  # only the caller's array must not change
            data = ndimage.correlate1d(data, kernel / kernel.sum(), axis=axis, output=smooth, mode="reflect")
    return volume.with_data(data)


def average_for(volume: Volume, grid: Grid, transform: Transform = _IDENTITY) -> Volume:
    """The volume averaged over the size of `grid`'s voxels, ready to be sampled at their centres."""
    return _average(volume, _footprint(volume.grid, grid, transform))


def sample_slabs(volumes: Sequence[Volume], grid: Grid, transform: Transform) -> Iterator[tuple[slice, list[Array]]]:
    """Interpolate several volumes at the voxel centres of `grid`, which pass through the transform once.

    Yields runs of the grid's last axis, each with the values of every volume there.
    """
    sources = [(volume.grid.shape, volume.affine.tobytes()) for volume in volumes]
    grids = {source: volume.grid for source, volume in zip(sources, volumes, strict=True)}
    for planes, slab in slabs_of(grid):
        results = [np.empty(slab.shape, np.float32, order="F") for _ in volumes]
        for box, block in blocks_of(slab):
            points = transform.map_grid(block)
            samplers = {source: Sampler(own, points) for source, own in grids.items()}
            for result, source, volume in zip(results, sources, volumes, strict=True):
                result[box] = samplers[source].linear(volume.data).reshape(block.shape, order="F")
        yield planes, results


def sample_onto(volumes: Sequence[Volume], grid: Grid, transform: Transform = _IDENTITY) -> list[Volume]:
    """The same as `sample_slabs`, as whole volumes."""
    results = [np.empty(grid.shape, np.float32) for _ in volumes]
    for planes, slabs in sample_slabs(volumes, grid, transform):
        for result, slab in zip(results, slabs, strict=True):
            result[:, :, planes] = slab
    return [Volume(result, grid.affine) for result in results]


def resample(volume: Volume, grid: Grid, transform: Transform = _IDENTITY) -> Volume:
    """Resample an intensity image, with a box filter against aliasing and then trilinear interpolation.

    Parameters
    ----------
    volume
        A 3D image.
    grid
        The grid of the result.
    transform
        Maps the grid's points to the volume's, in RAS mm.

    Returns
    -------
    The image in single precision, and 0 beyond the original's extent.
    """
    return sample_onto([average_for(volume, grid, transform)], grid, transform)[0]


def resample_labels(volume: Volume, grid: Grid, transform: Transform = _IDENTITY) -> Volume:
    """Resample a label image or a mask by nearest neighbour, keeping its ids and its type."""
    if not transform.steps and volume.grid.matches(grid):
        return Volume(volume.data.copy(order="K"), grid.affine)
    result = np.empty(grid.shape, volume.data.dtype)
    for box, block in blocks_of(grid):
        found = Sampler(volume.grid, transform.map_grid(block)).nearest(volume.data)
        result[box] = found.reshape(block.shape, order="F")
    return Volume(result, grid.affine)


def resample_mask(mask: Volume, grid: Grid, transform: Transform = _IDENTITY) -> Volume:
    """Resample a mask: a voxel is set if half of it is filled, or half as much as the fullest voxel for a tiny mask."""
    filled, fullest = np.zeros(grid.shape, bool, order="F"), 0.0
    if not mask.data.any():
        return Volume(filled, grid.affine)
    # Only the mask's own box is averaged, with room for the widest kernel.
    width_mm = _footprint(mask.grid, grid, transform)
    shares = _average(mask.crop(bounding_box(mask.data, np.ceil(width_mm / mask.grid.spacing) + 1)), width_mm)
    touched = []
    for box, block in blocks_of(grid):
        values = Sampler(shares.grid, transform.map_grid(block)).linear(shares.data)
        if values.any():
            touched.append((box, values.reshape(block.shape, order="F")))
            fullest = max(fullest, float(values.max()))
    for box, values in touched:
        filled[box] = values > 0.4999 * min(1.0, fullest)
    return Volume(filled, grid.affine)


class Resampler:
    """Resamples the maps of a partly imaged volume, weighted by coverage so that gaps dilute nothing."""

    def __init__(self, coverage: Volume, grid: Grid, transform: Transform) -> None:
        self._weights = coverage
        self._grid = grid
        self._transform = transform

    @cached_property
    def coverage(self) -> Volume:
        shares = resample(self._weights, self._grid, self._transform)
        np.clip(shares.data, 0, 1, out=shares.data)
        return shares

    def slabs(self, volumes: Iterable[Volume]) -> Iterator[tuple[slice, Array, list[Array]]]:
        """Runs of the grid's last axis, each with its coverage and with the `mean` of every volume there.

        The volumes are used up, so that no second copy of any is held: those in single precision are overwritten.
        """
        width_mm, sums, tops = _footprint(self._weights.grid, self._grid, self._transform), [], []
        for volume in volumes:
            tops.append(volume.data.max())
            weighted = volume.data.astype(np.float32, copy=False)
            weighted *= self._weights.data
            sums.append(_average(volume.with_data(weighted), width_mm))
            del volume, weighted
        sources = [_average(self._weights, width_mm), *sums]
        for planes, (coverage, *means) in sample_slabs(sources, self._grid, self._transform):
            coverage.clip(0, 1, out=coverage)
            divisor = np.where(coverage > _LEAST_COVERAGE, coverage, np.float32(np.inf))
            for mean, top in zip(means, tops, strict=True):
                mean /= divisor
                mean.clip(None, top, out=mean)
            yield planes, coverage, means

    def mean(self, volume: Volume) -> Volume:
        """Averages over what was imaged; 0 where nothing was."""
        result = np.empty(self._grid.shape, np.float32, order="F")
        for planes, _, (means,) in self.slabs([volume.with_data(volume.data.astype(np.float32))]):
            result[:, :, planes] = means
        return Volume(result, self._grid.affine)

    def mask(self, mask: Volume) -> Volume:
        return resample_mask(mask, self._grid, self._transform)
