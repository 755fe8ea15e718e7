"""What a user says of a volume's axes and voxel size, in place of what its header says."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array, Grid, orientation_matrix


@dataclass(frozen=True)
class HeaderOverride:
    """`--orientation`, `--units`, `--voxel-size` and `--centre`. Without any it is false, and the header stands.

    Parameters
    ----------
    orientation
        The directions in which the three stored axes increase, fastest first: a TIFF's column, row and plane.
    units
        The unit of the voxel size in the header, such as `um`.
    voxel_size_um
        Along the stored axes, for a file that states none.
    centre
        Whether the volume's middle is that of `space`, or the origin where there is none.
    space
        The grid of the template that the volume lies in, if there is one yet.
    """

    orientation: str | None = None
    units: str | None = None
    voxel_size_um: tuple[float, ...] | None = None
    centre: bool = False
    space: Grid | None = None

    def __bool__(self) -> bool:
        return bool(self.orientation or self.units or self.voxel_size_um or self.centre)

    def place(self, stated: Grid) -> Grid:
        """The grid whose first voxel has its corner at the origin, so that volumes of any resolution coincide.

        A volume that fills the same box as `space` is laid on that box, wherever the template has its origin.
        """
        if not self:
            return stated
        directions = stated.affine[:3, :3] / stated.spacing
        if self.orientation:
            directions = orientation_matrix(self.orientation.upper())
        spacing = np.divide(self.voxel_size_um, 1000) if self.voxel_size_um else stated.spacing
        affine = np.eye(4)
        affine[:3, :3] = directions * spacing
        affine[:3, 3] = affine[:3, :3] @ np.full(3, 0.5)
        if self.centre:
            affine[:3, 3] += (self.space.centre if self.space else 0) - Grid(stated.shape, affine).centre
        elif self.space is not None:
            affine[:3, 3] += _corner_in(self.space, Grid(stated.shape, affine))
        return Grid(stated.shape, affine)


def _corner_in(space: Grid, grid: Grid) -> Array:
    """The corner of the space's box at which the grid starts, or the origin unless the two are of one size."""
    voxel = np.maximum(*(np.abs(one.affine[:3, :3]).sum(axis=1) for one in (space, grid)))
    if (np.abs(np.ptp(space.corners, axis=0) - np.ptp(grid.corners, axis=0)) >= 0.99 * voxel).any():
        return np.zeros(3)
    return np.where(grid.centre > 0, space.corners.min(axis=0), space.corners.max(axis=0))


AS_STATED = HeaderOverride()
