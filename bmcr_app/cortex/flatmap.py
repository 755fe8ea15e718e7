"""The mapping from a flatmap stack to a hemisphere.

A stack's world has x and y on the flat map, in mm, and depth as z: 0 at the white matter, 1 at the pia.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.lattice import lengths
from bmcr_app.cortex.mesh import FlatSurface
from bmcr_app.cortex.paths import CHUNK, LaplaceField, columns
from bmcr_app.cortex.settings import FlatmapSettings

_BORDER_PIXELS = 2


@dataclass(frozen=True, eq=False)
class Flatmap:
    """`inside` marks the pixels that have a column. `positions` (columns, layers, 3) says where their voxels lie.

    Columns are numbered in the order of `np.argwhere(inside)`. Positions are in the template, in RAS mm.
    """

    hemi: str
    midline_mm: float
    grid: Grid
    inside: Array
    positions: Array

    @cached_property
    def pixels(self) -> Array:
        return np.argwhere(self.inside)

    @cached_property
    def places(self) -> Array:
        """Each column's x and y on the flat map, in mm."""
        return self.grid.to_world(np.pad(self.pixels, [(0, 0), (0, 1)]))[:, :2]

    @property
    def middles(self) -> Array:
        """Each column's point in the template at half its depth."""
        return self.positions[:, self.grid.shape[2] // 2]

    @cached_property
    def _numbers(self) -> Array:
        numbers = np.full(self.inside.shape, -1, np.int32)
        numbers[self.inside] = np.arange(len(self.positions))
        return np.pad(numbers, 1, constant_values=-1)

    @property
    def depths(self) -> Array:
        """The depth of each layer's centre."""
        return (np.arange(self.grid.shape[2]) + 0.5) / self.grid.shape[2]

    @property
    def mask(self) -> Volume:
        """The stack that is true on the map."""
        return Volume(np.broadcast_to(self.inside[:, :, None], self.grid.shape), self.grid.affine)

    def column_at(self, pixels: Array) -> Array:
        """The column at whole pixel indices (..., 2), or -1."""
        i, j = np.moveaxis((pixels + 1).clip(0, np.array(self._numbers.shape) - 1), -1, 0)
        return self._numbers[i, j]

    def fill(self, values: Array) -> Volume:
        """A stack from values (columns, layers), with zeros around the map."""
        data = np.zeros(self.grid.shape, values.dtype)
        data[self.inside] = values
        return Volume(data, self.grid.affine)

    def tangents(self, column: Array, layer: Array) -> Array:
        """How far one step along each axis of the stack moves in the template: (..., axis, 3)."""
        flat = self.positions.reshape(-1, 3)
        layers = self.grid.shape[2]
        pairs = []
        for step in ([1, 0], [0, 1]):
            ahead = self.column_at(self.pixels[column] + step)
            behind = self.column_at(self.pixels[column] - step)
            ends = [np.where(other < 0, column, other) * layers + layer for other in (ahead, behind)]
            pairs.append((*ends, np.maximum((ahead >= 0) * 1 + (behind >= 0), 1)))
        above = np.minimum(layer + 1, layers - 1)
        below = np.maximum(layer - 1, 0)
        pairs.append((column * layers + above, column * layers + below, above - below))
        steps = [(flat.take(a, axis=0) - flat.take(b, axis=0)) / span[..., None].astype("f4") for a, b, span in pairs]
        return np.stack(steps, axis=-2)

    @cached_property
    def voxel_volumes(self) -> Array:
        """The mm³ of the template that each voxel (columns, layers) stands for; negative where the stack is folded."""
        volumes = np.empty(self.positions.shape[:2], np.float32)
        for first in range(0, len(volumes), CHUNK // 8):
            chosen = np.arange(first, min(first + CHUNK // 8, len(volumes)))
            u, v, w = np.moveaxis(self.tangents(chosen[:, None], np.arange(self.grid.shape[2])), -2, 0)
            volumes[chosen] = np.einsum("...i,...i->...", np.cross(u, v), w)
        return volumes * np.sign(volumes.sum())

    @cached_property
    def typical_voxel_mm(self) -> Array:
        """About how much of the template a voxel spans along each axis."""
        sample = self.positions[:: max(1, len(self.positions) // 2000)]
        return np.r_[self.grid.spacing[:2], np.median(lengths(np.diff(sample, axis=1)).mean(axis=1))]

    def to_template(self, flat_points: Array) -> Array:
        """Where points (n, 3) of the stack's world lie in the template; NaN beyond the map."""
        indices = self.grid.to_index(np.nan_to_num(flat_points))
        nearest = np.rint(indices.clip(-2, max(self.grid.shape) + 1)).astype(int)
        nearest[:, 2] = nearest[:, 2].clip(0, self.grid.shape[2] - 1)
        column = self.column_at(nearest[:, :2])
        known = (column >= 0) & np.isfinite(flat_points).all(axis=1) & (np.abs(flat_points[:, 2] - 0.5) <= 0.5 + 1e-6)
        at = column[known], nearest[known, 2]
        points = np.full(flat_points.shape, np.nan)
        points[known] = self.positions[at] + np.einsum("na,nai->ni", (indices - nearest)[known], self.tangents(*at))
        return points


def stack_grid(surface: FlatSurface, size: tuple[int, int, int]) -> Grid:
    """Square pixels, as small as lets the whole map fit."""
    low = surface.flat.min(axis=0)
    high = surface.flat.max(axis=0)
    pixel = ((high - low) / (np.array(size[:2]) - 2 * _BORDER_PIXELS)).max()
    affine = np.diag([pixel, pixel, 1 / size[2], 1])
    affine[:3, 3] = *((low + high) / 2 - pixel * (np.array(size[:2]) - 1) / 2), 0.5 / size[2]
    return Grid(tuple(size), affine)


@dataclass(frozen=True, eq=False)
class Raster:
    """For each pixel: the triangle over it (or -1), that point of the folded surface, and whether two overlap there."""

    triangle: Array
    points: Array
    overlapped: Array


def rasterise(surface: FlatSurface, grid: Grid) -> Raster:
    corners = ((surface.flat - grid.affine[:2, 3]) / grid.spacing[0])[surface.mesh.triangles]
    low = np.ceil(corners.min(axis=1)).astype(int)
    span = (np.floor(corners.max(axis=1)).astype(int) - low + 1) * (surface.flat_areas != 0)[:, None]
    counts = span.prod(axis=1)
    owner = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    pixels = low[owner] + np.column_stack(np.divmod(rank, span[owner, 1]))
    arms = corners[owner] - pixels[:, None]
    ahead, behind = np.roll(arms, -1, axis=1), np.roll(arms, 1, axis=1)
    weights = ahead[..., 0] * behind[..., 1] - ahead[..., 1] * behind[..., 0]
    weights /= weights.sum(axis=1, keepdims=True)
    hit = weights.min(axis=1) > -1e-9
    triangle = np.full(grid.shape[:2], -1)
    points = np.zeros((*grid.shape[:2], 3))
    at = tuple(pixels[hit].T)
    triangle[at] = owner[hit]
    points[at] = np.einsum("nc,nci->ni", weights[hit], surface.mesh.vertices[surface.mesh.triangles[owner[hit]]])
    layers = np.zeros(grid.shape[:2], int)
    np.add.at(layers, tuple(pixels[weights.min(axis=1) > 1e-6].T), 1)
    return Raster(triangle, points, layers > 1)


def make_flatmap(
    flow: LaplaceField, surface: FlatSurface, hemi: str, midline_mm: float, settings: FlatmapSettings
) -> tuple[Flatmap, Raster]:
    """Map a flatmap stack into a hemisphere: each pixel gets the Laplace streamline through its point of the surface.

    Parameters
    ----------
    flow
        The solution of Laplace's equation in the hemisphere.
    surface
        The mid-thickness surface with its flat map.
    hemi
        `L` or `R`.
    midline_mm
        The x of the midsagittal plane.
    settings
        The size of the stack, and equidistant or equivolume layering.

    Returns
    -------
    The mapping, and the surface's triangle under each pixel.

    References
    ----------
    Skibbe et al. (2023), PLoS Biology 21: e3002158.
    """
    grid = stack_grid(surface, settings.size)
    raster = rasterise(surface, grid)
    inside = raster.triangle >= 0
    depths = (np.arange(settings.size[2]) + 0.5) / settings.size[2]
    positions = columns(flow, raster.points[inside], depths, equivolume=settings.layering == "equivolume")
    whole = np.isfinite(positions[:, 0, 0])
    inside[inside.copy()] = whole
    return Flatmap(hemi, midline_mm, grid, inside, positions[whole]), raster
