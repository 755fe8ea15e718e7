"""Mappings between spaces as stacks of points, so that the page can follow them without a server."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.cortex.files.fields import NOWHERE_MM
from bmcr_app.cortex.page_axes import page_axes
from bmcr_app.explorer.stacks import PlaneStack, Resource, pack_json, plane_points
from bmcr_app.spaces.itk import LPS

LATTICE_MM = 0.3
"""Between the points at which a subject's warp is given to the page."""

_STEPS_PER_MM = 1024
_NEAR_CORTEX_MM = 0.6
_DEPTHS_TRIED = 5


class PointStack(PlaneStack):
    """For each voxel, the point that it stands for in another space; NaN where there is none."""

    def __init__(self, grid: Grid, locate: Callable[[int], Array]) -> None:
        self._grid, self.locate = grid, locate

    @property
    def grid(self) -> Grid:
        return self._grid

    def plane(self, section: int) -> Array:
        rounded = np.rint(self.locate(section) * _STEPS_PER_MM) / _STEPS_PER_MM
        return np.moveaxis(rounded, -1, 0).astype(np.float32)


def warp_stack(grid: Grid, transform_points: Callable[[Array], Array]) -> PointStack:
    return PointStack(grid, lambda section: transform_points(plane_points(grid, section)))


def flatmap_stack(field: PlaneStack) -> PointStack:
    """One of a flatmap's two displacement fields."""

    def locate(section: int) -> Array:
        moves = np.moveaxis(field.plane(section), 0, -1)
        points = plane_points(field.grid, section) + moves * np.diag(LPS)[:3]
        return np.where(moves[..., 2:] < NOWHERE_MM / 2, points, np.nan)

    return PointStack(field.grid, locate)


class PageAxes(Resource):
    """The matrix by which a flat map is turned for display."""

    def __init__(self, forward: PointStack, midline_mm: float) -> None:
        self._forward, self._midline_mm = forward, midline_mm

    def names(self) -> Iterator[str]:
        yield "turn.json"

    def read(self, name: str) -> bytes:
        grid = self._forward.grid
        points = self._forward.locate(grid.shape[0] // 2)
        inside = np.isfinite(points[..., 0])
        return pack_json(page_axes(plane_points(grid, 0)[inside, :2], points[inside], self._midline_mm))


class FlatSites(Resource):
    """For each injection, its hemisphere and place on the flat map; null for one that is far from the cortex."""

    def __init__(self, centres: Sequence[Sequence[float] | None], hemispheres: Mapping[str, PointStack]) -> None:
        self._centres, self._hemispheres = centres, hemispheres

    def names(self) -> Iterator[str]:
        yield "sites.json"

    def read(self, name: str) -> bytes:
        nearest = np.full(len(self._centres), _NEAR_CORTEX_MM)
        places: list[object] = [None] * len(nearest)
        for hemi, stack in self._hemispheres.items():
            for layer in np.unique(np.linspace(0, stack.grid.shape[0] - 1, _DEPTHS_TRIED).astype(int)).tolist():
                points = stack.locate(layer)
                inside = np.isfinite(points[..., 0])
                points, flat = points[inside], plane_points(stack.grid, layer)[inside]
                for number, centre in enumerate(self._centres if len(points) else ()):
                    if centre is None:
                        continue
                    offsets = points - centre
                    distances = np.sqrt(np.einsum("ni,ni->n", offsets, offsets))
                    if distances.min() < nearest[number]:
                        nearest[number] = distances.min()
                        places[number] = {"hemi": hemi, "at": flat[distances.argmin(), :2].round(3)}
        return pack_json(places)
