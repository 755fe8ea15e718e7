"""Cells on the flat map, and their depth below the pia as Majka et al. (2016) give it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.cortex.inverse import to_flat
from bmcr_app.cortex.lattice import lengths
from bmcr_app.cortex.paths import CHUNK
from bmcr_app.spaces.resample import sample_nearest

_KERNEL_SIGMAS = 4


@dataclass(frozen=True, eq=False)
class CorticalPlaces:
    """One row for each point. Whatever does not apply is NaN, and the hemisphere then is empty.

    `flat` holds x, y and the stack's depth. A point in cortex that the flat map leaves out still has a depth from
    the pia, which is a length along its path: in the template's mm, and from 0 at the pia to 1 at the white matter.
    """

    hemisphere: Array
    flat: Array
    depth_from_pia_mm: Array
    depth_from_pia_normalised: Array

    def columns(self) -> dict[str, Array]:
        """Columns to add to a table of cells."""
        return {
            "flat_hemisphere": self.hemisphere,
            "flat_x": self.flat[:, 0],
            "flat_y": self.flat[:, 1],
            "depth_from_pia": self.depth_from_pia_mm,
            "depth_from_pia_normalised": self.depth_from_pia_normalised,
        }


def _below_pia(flatmap: Flatmap, flat: Array) -> tuple[Array, Array]:
    """The length of each point's column above it, and its whole length. This holds for any layering."""
    indices = flatmap.grid.to_index(flat)
    steps = lengths(np.diff(flatmap.positions[flatmap.column_at(np.rint(indices[:, :2]).astype(int))], axis=1))
    heights = (np.c_[steps[:, :1], steps] + np.c_[steps, steps[:, -1:]]) / 2
    above = (np.arange(heights.shape[1]) + 0.5 - indices[:, 2:]).clip(0, 1)
    return (heights * above).sum(axis=1), heights.sum(axis=1)


def place_cells(points: Array, flatmaps: Iterable[Flatmap], depth: Volume, thickness: Volume) -> CorticalPlaces:
    """Give cells their flatmap coordinates and their cortical depth, measured along the streamline through each.

    Parameters
    ----------
    points
        Shape (n, 3), in the template's RAS mm.
    flatmaps
        The mapping of each hemisphere.
    depth, thickness
        The template's maps of depth (0 at the white matter, 1 at the pia) and of thickness in mm.

    Returns
    -------
    Hemisphere, flat coordinates and depth from the pia for each cell; NaN outside the cortex.

    References
    ----------
    Majka et al. (2016), Journal of Comparative Neurology, doi:10.1002/cne.24023.
    """
    points = np.asarray(points, float).reshape(-1, 3)
    hemisphere, flat = np.full(len(points), "", "U1"), np.full(points.shape, np.nan)
    known = np.where(np.isfinite(points), points, 1e6)
    height, length = (sample_nearest(volume, known).astype(float) for volume in (depth, thickness))
    share = np.where(height > 0, 1 - height, np.nan)
    for flatmap in flatmaps:
        free = np.flatnonzero(hemisphere == "")
        found = to_flat(flatmap, points[free], depth)
        rows = free[np.isfinite(found[:, 0])]
        hemisphere[rows], flat[rows] = flatmap.hemi, found[np.isfinite(found[:, 0])]
        for first in range(0, len(rows), CHUNK):
            part = rows[first : first + CHUNK]
            above, length[part] = _below_pia(flatmap, flat[part])
            share[part] = above / length[part]
    return CorticalPlaces(hemisphere, flat, share * length, share)


def cell_density_stack(
    places: CorticalPlaces, flatmap: Flatmap, *, coverage: Volume | None = None, smoothing_mm: float = 0.1
) -> Volume:
    """Estimate the density of cells on one hemisphere's flatmap stack, with a Gaussian kernel.

    Parameters
    ----------
    places
        The cells' flatmap coordinates.
    flatmap
        The hemisphere's mapping.
    coverage
        A stack of the imaged fraction. With it, the density refers to the imaged volume.
    smoothing_mm
        The kernel's standard deviation.

    Returns
    -------
    Cells per mm³ of the template, indexed (flat x, flat y, depth).
    """
    indices = np.rint(flatmap.grid.to_index(places.flat[places.hemisphere == flatmap.hemi])).astype(int)
    counts = np.zeros(flatmap.grid.shape, np.float32)
    np.add.at(counts, tuple(indices.clip(0, np.array(counts.shape) - 1).T), 1)
    volumes = flatmap.fill(np.abs(flatmap.voxel_volumes)).data
    if coverage is not None:
        volumes *= coverage.data
    sigma = smoothing_mm / flatmap.typical_voxel_mm
    density = np.zeros_like(counts)
    if counts.any():
        # A cell reaches as far as the kernel, and the room there depends on as much again.
        box = bounding_box(counts > 0, 2 * np.ceil(_KERNEL_SIGMAS * sigma).astype(int))
        total, room = (
            ndimage.gaussian_filter(data[box], sigma, mode="constant", truncate=_KERNEL_SIGMAS)
            for data in (counts, volumes)
        )
        np.divide(total, room, out=density[box], where=volumes[box] > 0)
    return Volume(density, flatmap.grid.affine)
