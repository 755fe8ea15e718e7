"""The AC-PC position of Liu et al. (2018): the anterior commissure at the origin, and the posterior one behind it."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from bmcr_app.core.binning import coarsen
from bmcr_app.core.errors import UsageError
from bmcr_app.core.geometry import Array, Grid, apply_affine
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.resample import sample_linear

SYMMETRIC = 0.75
_UP = np.array([0.0, 0.0, 1.0])
_ROLLS = range(-45, 46, 3)
_VOXELS_ACROSS = 64


def acpc_matrix(ac: Array, pc: Array, up: Array) -> Array:
    """The rigid transform that takes AC to the origin, PC onto the negative y axis, and `up` into the plane x = 0."""
    front = (ac - pc) / np.linalg.norm(ac - pc)
    right = np.cross(front, up)
    if np.linalg.norm(right) <= 0.1 * np.linalg.norm(up):
        raise UsageError("The dorsal point is nearly on the AC-PC line. Give one well above it.")
    right /= np.linalg.norm(right)
    matrix = np.eye(4)
    matrix[:3, :3] = right, front, np.cross(right, front)
    matrix[:3, 3] = -matrix[:3, :3] @ ac
    return matrix


def _rolled(matrix: Array, degrees: float) -> Array:
    cosine = np.cos(np.radians(degrees))
    sine = np.sin(np.radians(degrees))
    return np.array([[cosine, 0, sine, 0], [0, 1, 0, 0], [-sine, 0, cosine, 0], [0, 0, 0, 1]]) @ matrix


def find_acpc(image: Volume, ac: Array, pc: Array, above: Array | None = None) -> tuple[Array, float]:
    """Find the rigid transform into AC-PC alignment.

    Parameters
    ----------
    image
        The brain without the skull.
    ac, pc
        The anterior and posterior commissures in RAS mm, with AC in front unless `above` is given.
    above
        A dorsal point of the midsagittal plane, which fixes the roll about the AC-PC line. Without it the roll of best
        symmetry is taken, or none if the image is not symmetric, as with one hemisphere.

    Returns
    -------
    The 4 × 4 matrix, and the correlation of the aligned image with its mirror image.

    References
    ----------
    Liu et al. (2018), NeuroImage 169: 106–116.
    """
    level = acpc_matrix(ac, pc, _UP if above is None else above - ac)
    coarse = coarsen(image.with_data(image.data.astype(np.float32)), float(image.grid.extent.max()) / _VOXELS_ACROSS)
    # Off the voxel centres, so that interpolation blurs every roll alike.
    points = coarse.grid.to_world(np.random.default_rng(0).uniform(0, np.array(coarse.grid.shape) - 1, (40_000, 3)))
    values = sample_linear(coarse, points)

    def symmetry(degrees: float) -> float:
        matrix = _rolled(level, degrees)
        mirrored = sample_linear(coarse, apply_affine(np.linalg.inv(matrix) @ np.diag([-1, 1, 1, 1]) @ matrix, points))
        return float(np.corrcoef(values, mirrored)[0, 1]) if np.ptp(mirrored) else 0.0

    if above is None:
        start = max(_ROLLS, key=symmetry)
        best = optimize.minimize_scalar(lambda degrees: -symmetry(degrees), bounds=(start - 3, start + 3))
        if -best.fun > max(SYMMETRIC, symmetry(0) + 5e-4):
            return _rolled(level, best.x), float(-best.fun)
    return level, symmetry(0)


def posed_grid(grid: Grid, matrix: Array) -> Grid:
    """An RAS grid that covers another after the move. It is symmetric about x = 0, and has a voxel at the origin."""
    spacing = round(float(grid.spacing.min()), 6)
    corners = apply_affine(matrix, grid.corners) / spacing
    low = np.floor(corners.min(axis=0) + 0.501)
    high = np.ceil(corners.max(axis=0) - 0.501)
    high[0] = max(high[0], -low[0])
    low[0] = -high[0]
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = low * spacing
    return Grid(tuple((high - low + 1).astype(int).tolist()), affine)
