"""Sums over an atlas's regions in each hemisphere, a block of voxels at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.ratios import ratio
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.resample import average_for
from bmcr_app.spaces.sampling import Box, Sampler, blocks_of, centres_of, slabs_of
from bmcr_app.spaces.transforms import Transform

_ON_MIDLINE_MM = 1e-9  # a voxel's centre there counts as right, whatever its rounding error


def _run_starts(*sequences: Array) -> Array:
    """Where any of them changes. Neighbours mostly share a region, so runs are far fewer than voxels."""
    changes = np.zeros(len(sequences[0]), bool)
    changes[:1] = True
    for values in sequences:
        changes[1:] |= values[1:] != values[:-1]
    return np.flatnonzero(changes)


class RegionNumbers:
    """Numbers each region of each hemisphere from 0, the background first, so that huge ids take no room."""

    def __init__(self, labels: Volume, midline: float) -> None:
        slabs = (labels.data[:, :, planes].ravel("K") for planes, _ in slabs_of(labels.grid))
        found = np.unique(np.concatenate([np.unique(slab[_run_starts(slab)]) for slab in slabs]))
        self.labels, self.ids = labels, np.r_[0, found[found != 0]]
        self.count, self._order, self._midline = 2 * len(self.ids), np.argsort(self.ids), midline

    def is_right(self, points: Array) -> Array:
        return points[0] >= self._midline - _ON_MIDLINE_MM

    def _numbers(self, ids: Array, right: Array) -> Array:
        return 2 * self._order[np.searchsorted(self.ids, ids, sorter=self._order)] + right

    def at(self, points: Array) -> Array:
        """The number of the region at each of the world points (n, 3)."""
        return self._numbers(Sampler(self.labels.grid, points.T).nearest(self.labels.data), self.is_right(points.T))

    def sum(self, ids: Array, right: Array, layers: Array) -> Array:
        """(layer, region), from values (layer, n) at points that have these ids and lie on these sides."""
        starts = _run_starts(ids, right)
        numbers, runs = self._numbers(ids[starts], right[starts]), np.add.reduceat(layers, starts, axis=1, dtype=float)
        return np.array([np.bincount(numbers, layer, self.count) for layer in runs])


def _by_grid(atlases: Sequence[RegionNumbers]) -> list[tuple[Grid, list[int]]]:
    """The atlases' grids, mostly one, each with the indices of those that lie on it."""
    groups: dict[tuple[object, ...], tuple[Grid, list[int]]] = {}
    for index, grid in enumerate(atlas.labels.grid for atlas in atlases):
        groups.setdefault((grid.shape, grid.affine.tobytes()), (grid, []))[1].append(index)
    return list(groups.values())


def sum_by_region(
    layers_in: Callable[[Box], Array], grid: Grid, atlases: Sequence[RegionNumbers], to_atlas: Transform
) -> list[Array]:
    """Sum maps by atlas region in their own space. A voxel belongs to the region to which its centre is mapped.

    Parameters
    ----------
    layers_in : callable
        Gives the values in a box of `grid`, with shape (layers, voxels) and the first axis running fastest.
    grid : Grid
        That of the maps.
    atlases : sequence of RegionNumbers
        The atlases of one template.
    to_atlas : Transform
        Maps points of `grid` to the template, in RAS mm.

    Returns
    -------
    list of ndarray, shape (layers, regions)
        One for each atlas.
    """
    count, groups = len(layers_in((slice(1),) * 3)), _by_grid(atlases)
    sums = [np.zeros((count, atlas.count)) for atlas in atlases]
    for box, block in blocks_of(grid):
        layers = layers_in(box)
        if not (used := layers.any(axis=1)).any():
            continue
        points, layers = to_atlas.map_grid(block), layers[used]
        for atlas_grid, members in groups:
            sampler, right = Sampler(atlas_grid, points), atlases[members[0]].is_right(points)
            for index in members:
                sums[index][used] += atlases[index].sum(sampler.nearest(atlases[index].labels.data), right, layers)
    return sums


def imaged_shares(coverage: Volume, atlases: Sequence[RegionNumbers], to_subject: Transform) -> list[Array]:
    """For each atlas, the imaged share of each region; NaN where it has no such region in that hemisphere."""
    sums = [np.zeros((2, atlas.count)) for atlas in atlases]
    for grid, members in _by_grid(atlases):
        averaged = average_for(coverage, grid, to_subject)
        for box, block in blocks_of(grid):
            if labelled := [index for index in members if atlases[index].labels.data[box].any()]:
                shares = Sampler(averaged.grid, to_subject.map_grid(block)).linear(averaged.data)
                layers, right = np.stack([shares, np.ones_like(shares)]), atlases[0].is_right(centres_of(block))
                for index in labelled:
                    sums[index] += atlases[index].sum(atlases[index].labels.data[box].ravel("F"), right, layers)
    return [ratio(*own) for own in sums]
