"""Cells per mm³. Every map keeps the total: its sum times the voxel's volume is the number of cells on its grid."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.histology.placement import Placement, stage_axes
from bmcr_app.histology.series import MountedSeries
from bmcr_app.spaces.transforms import Transform

_IDENTITY = Transform()
_MOST_SAMPLES = 40
_SAMPLES_PER_PLANE = 8
_LEAST_SMOOTHING_MM = 0.1


def density_map(points: Array, grid: Grid, slab: Array | None = None, to_grid: Transform = _IDENTITY) -> Volume:
    """Count cells into voxels.

    Parameters
    ----------
    points : ndarray, shape (n, 3)
        RAS mm.
    grid : Grid
    slab : ndarray, shape (3,), optional
        The vector across the tissue that one section stands for, in mm. Each cell is spread along it, so that a map
        finer than the cutting has no stripes.
    to_grid : Transform
        Takes the points, and their slabs with them, to the grid's space.

    Returns
    -------
    Volume
        Cells per mm³.
    """
    slab = np.zeros(3) if slab is None else slab
    samples = int(np.clip(np.ceil(4 * np.linalg.norm(slab) / grid.spacing.min()), 1, _MOST_SAMPLES))
    density = np.zeros(grid.shape, np.float32)
    for offset in (np.arange(samples) + 0.5) / samples - 0.5:
        voxels = np.floor(grid.to_index(to_grid.map_points(points + offset * slab)) + 0.5).astype(np.intp)
        inside = ((voxels >= 0) & (voxels < grid.shape)).all(axis=1)
        hit, counts = np.unique(np.ravel_multi_index(tuple(voxels[inside].T), grid.shape), return_counts=True)
        density.ravel()[hit] += counts / (samples * grid.voxel_volume)
    return Volume(density, grid.affine)


def section_slab(series: MountedSeries, orientation: str) -> Array:
    """The RAS vector across the tissue that one section stands for, on a stage of that orientation."""
    depths = np.sort(list(series.depths_mm.values()))
    thickness_mm = float(np.median(np.diff(depths))) if len(depths) > 1 else series.spacing_mm
    return thickness_mm * stage_axes(orientation)[:, 0]


def flatmap_smoothing_mm(slab: Array) -> float:
    """Half the distance between sections hides their stripes."""
    return max(_LEAST_SMOOTHING_MM, float(np.linalg.norm(slab)) / 2)


def examined_part(coverage: Volume, placement: Placement, searched: Collection[int]) -> Volume:
    """The part of a series' coverage that the sections stand for that were searched for cells."""
    depths = {number: where.depth_mm for number, where in placement.maps.items()}
    if set(searched) >= set(depths):
        return coverage
    return only_sections(coverage, stage_axes(placement.orientation)[:, 0], depths, searched)


def only_sections(coverage: Volume, normal: Array, depths_mm: Mapping[int, float], chosen: Collection[int]) -> Volume:
    """The part of a stack's coverage that is nearest to the chosen sections. One of its axes runs along `normal`."""
    steps = normal @ coverage.affine[:3, :3]
    axis = int(np.abs(steps).argmax())
    within = (np.arange(_SAMPLES_PER_PLANE) + 0.5) / _SAMPLES_PER_PLANE - 0.5
    depths = normal @ coverage.affine[:3, 3] + steps[axis] * (np.arange(coverage.grid.shape[axis])[:, None] + within)
    nearest = np.abs(depths[..., None] - np.array(list(depths_mm.values()))).argmin(axis=2)
    shares = np.isin(np.array(list(depths_mm))[nearest], list(chosen)).mean(axis=1, dtype=np.float32)
    return coverage.with_data(coverage.data * np.expand_dims(shares, [i for i in range(3) if i != axis]))
