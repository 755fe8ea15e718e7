"""Whole volumes for the 3D view. All layers of a space share one coarse grid, so that the page can mix them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bmcr_app.core.binning import average_onto
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.explorer.stacks import PlaneStack, Resource, pack, pack_json, world_axes
from bmcr_app.spaces.midline import upright_grid

FINEST_MM = 0.1
MAX_VOXELS = 2**24
_STEPS = 2**12 - 1


def overview_grid(extent: Grid) -> Grid:
    """R, A, S axes and cubic voxels: BMCR's 100 µm, unless the data is coarser or the brain too large."""
    roomy = (np.ptp(extent.corners, axis=0).prod() / MAX_VOXELS) ** (1 / 3)
    return upright_grid(extent, max(FINEST_MM, float(extent.spacing.min()), roomy))


def _averaged_planes(stack: PlaneStack, grid: Grid) -> Iterator[tuple[tuple[slice, ...], list[Array]]]:
    """Each plane of `grid` that the stack reaches, and every channel's area averages there."""
    axis = world_axes(stack.grid)[0]
    for plane in range(grid.shape[axis]):
        box = tuple(slice(plane, plane + 1) if other == axis else slice(None) for other in range(3))
        target = grid.crop(box)
        reach = stack.grid.to_index(target.corners)[:, 0] + 0.5
        run = slice(max(0, int(np.floor(reach.min() + 1e-4))), max(0, int(np.ceil(reach.max() - 1e-4))))
        if sections := range(stack.grid.shape[0])[run]:
            affine = stack.grid.crop((run, slice(None), slice(None))).affine
            channels = np.stack([stack.plane(section) for section in sections], axis=1)
            if channels.any():
                yield box, [average_onto(Volume(data, affine).canonical(), target).data for data in channels]


class Overview(Resource):
    """Whole numbers, indexed (channel, z, y, x). Their square times `scale` is the value, which keeps faint ones."""

    def __init__(self, stack: PlaneStack, grid: Grid) -> None:
        self._stack, self._grid = stack, grid

    def names(self) -> Iterator[str]:
        yield from ("about.json", "volume.bin")

    def read(self, name: str) -> bytes:
        about = self._stack.about()
        if name == "about.json":
            return pack_json({"window": about["window"], "top": about["top"], "scale": about["top"] / _STEPS**2})
        result = np.zeros((len(self._stack.plane(0)), *self._grid.shape[::-1]), np.uint16)
        for box, channels in _averaged_planes(self._stack, self._grid):
            for whole, values in zip(result, channels, strict=True):
                whole.T[box] = np.rint(np.sqrt(np.clip(values / about["top"], 0, 1)) * _STEPS)
        return pack(result)
