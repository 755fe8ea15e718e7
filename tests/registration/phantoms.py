"""A brain given by a formula, so that any view of it has an exact truth and shares no code with the engines."""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation
from scipy.special import expit

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume

RADII = np.array([9.0, 12.0, 7.5])
_NOISE = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(64, 64, 64)), 2.2, mode="wrap")
_NOISE /= _NOISE.std()


def radius(points):
    """1 on the brain's surface. It narrows to the front and is flat below."""
    x, y, z = np.moveaxis(points / RADII, -1, 0)
    return np.sqrt((x * (1 + 0.2 * np.tanh(y))) ** 2 + y**2 + (z * (1 - 0.15 * np.tanh(3 * z))) ** 2)


def anatomy(points, *, opposite=False, head=False):
    """Left-right symmetric: a bright cortex around nuclei of two shades."""
    r, folded = radius(points), np.concatenate([np.abs(points[..., :1]), points[..., 1:]], axis=-1)
    nuclei = expit(3 * ndimage.map_coordinates(_NOISE, np.moveaxis(2 * folded, -1, 0), order=1, mode="grid-wrap"))
    shade = 0.45 + 0.35 * nuclei + 0.2 * expit((r - 0.8) * 40)
    brain = (1.45 - shade if opposite else shade) * expit((1 - r) * 50)
    return brain + head * (0.6 + 0.3 * nuclei) * expit((r - 1.14) * 50) * expit((1.45 - r) * 50)


def box(spacing=0.7, extent=(26, 32, 22)):
    shape = np.ceil(np.array(extent) / spacing).astype(int)
    affine = np.diag([*np.broadcast_to(spacing, 3), 1.0])
    affine[:3, 3] = -(shape - 1) / 2 * spacing
    return Grid(tuple(shape.tolist()), affine)


def template(grid=None, **look):
    grid = grid or box()
    return Volume(anatomy(grid.points(), **look).astype(np.float32), grid.affine)


def brain_mask(grid):
    return Volume(radius(grid.points()) < 1, grid.affine)


@dataclass(frozen=True)
class Subject:
    """The brain, bent and scaled, and scanned on `grid` by a machine whose header turns and shifts it."""

    bend_mm: float = 0.6
    scale: float = 1.0
    turn_degrees: tuple = (0, 0, 0)
    origin: tuple = (40.0, -25.0, 12.0)
    seed: int = 0
    grid: Grid = field(default_factory=box)

    @property
    def pose(self):
        pose = np.eye(4)
        pose[:3, :3] = self.scale * Rotation.from_rotvec(self.turn_degrees, degrees=True).as_matrix()
        pose[:3, 3] = self.origin
        return pose

    def in_template(self, points):
        """The truth: where the subject's world points lie in the template."""
        local = (points - self.origin) @ np.linalg.inv(self.pose[:3, :3]).T
        rng = np.random.default_rng(self.seed)
        moves = np.sin(local @ rng.normal(0, 0.13, (3, 3)) + rng.uniform(0, 2 * np.pi, 3))
        return local + self.bend_mm * moves * [1, 1, self.grid.shape[2] > 1]

    def scan(self, noise=0.01, **look):
        grid = Grid(self.grid.shape, self.pose @ self.grid.affine)
        values = anatomy(self.in_template(grid.points()), **look)
        values += np.random.default_rng(self.seed).normal(0, noise, grid.shape)
        return Volume((100 + 1000 * values).astype(np.float32), grid.affine)

    def brain_points(self):
        points = Grid(self.grid.shape, self.pose @ self.grid.affine).points().reshape(-1, 3)
        return points[radius(self.in_template(points)) < 1][::3]

    def error_mm(self, pair, percentile=50):
        points = self.brain_points()
        return np.percentile(
            np.linalg.norm(pair.transform_points(points) - self.in_template(points), axis=1), percentile
        )
