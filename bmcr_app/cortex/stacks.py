"""Images into flatmap stacks, and back."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.borders import on_side
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.cortex.lattice import interpolate, lengths, transposed
from bmcr_app.spaces.resample import average_for, sample_nearest
from bmcr_app.spaces.sampling import AT_ONCE, Samplers
from bmcr_app.spaces.transforms import IDENTITY, TransformPair

_LEAST_COVERAGE = 0.01


@dataclass(frozen=True, eq=False)
class Stacks:
    """Stacks by name, and the share of each voxel that was imaged. Where that is 0, a value means nothing."""

    values: dict[str, Volume]
    coverage: Volume


def _sample_points(flatmap: Flatmap, pair: TransformPair) -> Iterator[tuple[slice, Array]]:
    """Runs of columns, and where their voxels lie in the moving space."""
    columns = max(1, AT_ONCE // flatmap.grid.shape[2])
    for first in range(0, len(flatmap.positions), columns):
        rows = slice(first, first + columns)
        yield rows, pair.moving_to_fixed.map_points(flatmap.positions[rows])


def _sample(volume: Volume, samplers: Samplers, layers: int) -> Array:
    """(columns, layers). A mask is not interpolated."""
    sampler = samplers.on(volume.grid)
    return (sampler.nearest if volume.data.dtype == bool else sampler.linear)(volume.data).reshape(-1, layers)


def _voxel_sized_grid(flatmap: Flatmap) -> Grid:
    """A grid over the hemisphere whose voxels are as wide as the stack's pixels."""
    middle = flatmap.middles
    affine = np.diag([*[flatmap.grid.spacing[0]] * 3, 1])
    affine[:3, 3] = middle.min(axis=0)
    return Grid(tuple(int(n) + 1 for n in np.ptp(middle, axis=0) / affine[0, 0]), affine)


def make_stacks(
    volumes: Mapping[str, Volume], flatmap: Flatmap, pair: TransformPair = IDENTITY, coverage: Volume | None = None
) -> Stacks:
    """Project images to flatmap stacks. Each is averaged over a pixel's width and then interpolated once.

    Parameters
    ----------
    volumes
        Images in one space, by name. A boolean mask is not interpolated.
    flatmap
        One hemisphere's mapping.
    pair
        The transforms with that space as the moving one, and the flatmap's template as the fixed one.
    coverage
        The imaged fraction of each voxel, on the images' grid. Only what was imaged enters the average.

    Returns
    -------
    The stacks, indexed (flat x, flat y, depth), and the imaged fraction of each of their voxels.
    """
    grid = _voxel_sized_grid(flatmap)
    transform = pair.moving_to_fixed
    sources = {}
    for name, volume in volumes.items():
        if volume.data.dtype != bool:
            if coverage is not None and not coverage.grid.matches(volume.grid):
                raise ValueError(f"the coverage and {name} lie on different grids")
            weighted = volume if coverage is None else volume.with_data(volume.data * coverage.data)
            volume = average_for(weighted, grid, transform)
        sources[name] = volume
    weights = None if coverage is None else average_for(coverage, grid, transform)
    extent = next(iter(volumes.values())).grid
    shape = flatmap.positions.shape[:2]
    values = {name: np.empty(shape, volume.data.dtype) for name, volume in sources.items()}
    imaged = np.empty(shape, np.float32)
    for rows, points in _sample_points(flatmap, pair):
        samplers = Samplers(points.reshape(-1, 3).T)
        if weights is None:
            indices = extent.to_index(points) + 0.5
            imaged[rows] = ((indices >= 0) & (indices <= extent.shape)).all(axis=-1)
        else:
            imaged[rows] = _sample(weights, samplers, shape[1])
        for name, source in sources.items():
            values[name][rows] = _sample(source, samplers, shape[1])
    imaged[imaged < _LEAST_COVERAGE] = 0
    for data in values.values():
        if weights is not None and data.dtype != bool:
            data *= (imaged > 0) / np.maximum(imaged, _LEAST_COVERAGE)
    return Stacks({name: flatmap.fill(data) for name, data in values.items()}, flatmap.fill(imaged))


def label_stack(labels: Volume, flatmap: Flatmap, pair: TransformPair = IDENTITY) -> Volume:
    """A stack in which each voxel has the id of the voxel that holds its centre."""
    return flatmap.fill(np.concatenate([sample_nearest(labels, points) for _, points in _sample_points(flatmap, pair)]))


def _averaged_like(stack: Volume, flatmap: Flatmap, width_mm: float) -> Array:
    """The stack averaged within the map, over about `width_mm` of the template."""
    sigma = np.sqrt(np.maximum((width_mm / flatmap.typical_voxel_mm) ** 2 - 1, 0) / 12)
    inside = flatmap.inside[:, :, None].astype(np.float32)
    total = ndimage.gaussian_filter(stack.data.astype(np.float32) * inside, sigma, mode="nearest")
    return total / np.maximum(ndimage.gaussian_filter(inside, sigma, mode="nearest"), 1e-6)


def unstack(stack: Volume, flatmap: Flatmap, inverse: Volume, cortex: Volume, *, labels: bool = False) -> Volume:
    """Project a flatmap stack back into the template.

    Parameters
    ----------
    stack
        Indexed (flat x, flat y, depth).
    flatmap
        The hemisphere's mapping.
    inverse
        Its `inverse_field`.
    cortex
        The template's cortex mask, whose grid the result takes.
    labels
        Whether to sample by nearest neighbour, without averaging.

    Returns
    -------
    The image, which is 0 outside this hemisphere's flattened cortex.
    """
    data = stack.data if labels else _averaged_like(stack, flatmap, float(cortex.grid.spacing.mean()))
    outside, nearest = ndimage.distance_transform_edt(~flatmap.inside, return_indices=True)
    data = data[tuple(nearest)]
    field = np.ascontiguousarray(inverse.data)
    mask = transposed(cortex)
    result = np.zeros(mask.grid.shape, data.dtype)
    for rows, slab in mask.grid.slabs():
        voxels = np.argwhere(mask.data[rows])
        points = slab.to_world(voxels)
        own = on_side(points, flatmap.hemi, flatmap.midline_mm)
        voxels, indices = voxels[own], inverse.grid.to_index(points[own]).clip(0, np.array(field.shape[:3]) - 1)
        blocky = field[tuple(np.rint(indices).astype(int).T)]
        smooth = interpolate(field, indices)
        # Across a sulcus or a cut the field jumps, and a blend of its two sides would lie on neither.
        flat = np.where((lengths(smooth - blocky) < 2 * inverse.grid.spacing[0])[:, None], smooth, blocky)
        known = np.isfinite(flat).all(axis=1)
        at = flatmap.grid.to_index(flat[known]).clip(0, np.array(data.shape) - 1)
        values = ndimage.map_coordinates(data, at.T, order=1) if not labels else data[tuple(np.rint(at).astype(int).T)]
        result[rows][tuple(voxels[known].T)] = values * (outside[tuple(np.rint(at[:, :2]).astype(int).T)] < 2)
    return cortex.with_data(result.T)
