"""Head motion: a rigid fit of every volume to a reference, and the series with that motion undone.

A motion is a 4 × 4 matrix that takes a point of the reference to its place in a volume, in RAS mm.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import Array, Grid, apply_affine
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume

PARAMETERS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_BLURS = (2.0, 0.8)  # in voxels
_POINTS = (1_500, 12_000)
_ITERATIONS = 15
_REFERENCE_VOLUMES = 15
_DISPLACEMENT_POINTS = 2000
_STILL_VOXELS = 0.02


@dataclass(frozen=True, eq=False)
class Realigned:
    """`parameters` has a row of the `PARAMETERS` for each volume: mm, and radians about the tissue's centre.

    `displacement` is the mean distance that the tissue has moved since the volume before. The parameters that are
    `still` vary so little that they may follow brain activity as much as motion, and must not be regressed out.
    """

    series: Volume
    motions: Array
    parameters: Array
    displacement: Array
    still: list[str]


def _rigid(parameters: Array, centre: Array) -> Array:
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(parameters[3:]).as_matrix()
    matrix[:3, 3] = parameters[:3] + centre - matrix[:3, :3] @ centre
    return matrix


def _within(grid: Grid, indices: Array) -> Array:
    """1 between the outermost voxel centres, and falling to 0 half a voxel beyond."""
    beyond = np.maximum(-indices, indices - (np.array(grid.shape) - 1)).max(axis=-1)
    return np.clip(1 - 2 * beyond, 0, 1)


class _Level:
    """The reference at one blur. Its slopes serve every volume, as in inverse compositional alignment."""

    def __init__(self, reference: Volume, tissue: Array, centre: Array, blur: float, count: int) -> None:
        self.grid, self.centre = reference.grid, centre
        shape, spacing = np.array(self.grid.shape), self.grid.spacing
        # Blurring across a thin slab would spread what enters through its faces over all of it.
        self.sigma = np.minimum(blur * spacing.min() / spacing, shape / 16)
        rng, voxels = np.random.default_rng(0), np.argwhere(tissue)
        count = min(count, len(voxels))
        # Points off the voxel centres feel the same interpolation whether the head has moved or not.
        indices = voxels[rng.integers(len(voxels), size=count)] + rng.uniform(-0.5, 0.5, (count, 3))
        margin = np.minimum(self.sigma, (shape - 1) / 4)
        indices = np.clip(indices, margin, shape - 1 - margin)
        spline = self._spline(reference.data)
        self.points, self.values = self.grid.to_world(indices), self._sample(spline, indices)
        slopes = [(self._sample(spline, indices + e) - self._sample(spline, indices - e)) / 0.2 for e in np.eye(3) / 10]
        slopes_mm = np.column_stack(slopes) @ np.linalg.inv(self.grid.affine[:3, :3])
        # The last two columns let the volume have a brightness and an offset of its own.
        self.jacobian = np.c_[slopes_mm, np.cross(self.points - centre, slopes_mm), self.values, np.ones(count)]
        self.radius = float(np.linalg.norm(self.points - centre, axis=1).mean())

    def _spline(self, data: Array) -> Array:
        blurred = ndimage.gaussian_filter(data.astype(np.float32), self.sigma, mode="nearest")
        return ndimage.spline_filter(blurred, 2, np.float32, mode="nearest")

    @staticmethod
    def _sample(spline: Array, indices: Array) -> Array:
        return ndimage.map_coordinates(spline, indices.T, np.float64, order=2, mode="nearest", prefilter=False)

    def fit(self, data: Array, motion: Array) -> Array:
        spline = self._spline(data)
        for _ in range(_ITERATIONS):
            indices = self.grid.to_index(apply_affine(motion, self.points))
            within, values = _within(self.grid, indices), self._sample(spline, indices)
            if not within.any() or (brightness := within @ values) <= 0:
                break
            errors = values * (within @ self.values / brightness) - self.values
            # Activation and what enters a slab are outliers, which would otherwise pass for motion.
            scale = 3.5 * np.median(np.abs(errors[within > 0])) + 1e-6 * self.values.mean()
            weighted = self.jacobian.T * (within / (1 + (errors / scale) ** 2))
            step = np.linalg.lstsq(weighted @ self.jacobian, weighted @ errors, rcond=1e-14)[0][:6]
            motion = motion @ np.linalg.inv(_rigid(step, self.centre))
            step_mm = np.linalg.norm(step * np.repeat([1, self.radius], 3))
            if step_mm < 0.004 * self.sigma.max() * self.grid.spacing.min():
                break
        return motion


def _undo(data: Array, grid: Grid, motion: Array) -> Array:
    matrix = np.linalg.inv(grid.affine) @ motion @ grid.affine
    return ndimage.affine_transform(data, matrix, output=np.float32, order=3, mode="nearest")


def _estimate(series: Volume, volumes: Array, reference: Array, tissue: Array, centre: Array) -> Array:
    coarse, fine = (
        _Level(series.with_data(reference), tissue, centre, *level) for level in zip(_BLURS, _POINTS, strict=True)
    )
    return np.array([fine.fit(series.data[..., t], coarse.fit(series.data[..., t], np.eye(4))) for t in volumes])


def realign(series: Volume) -> Realigned:
    """Correct head motion by a robust rigid fit of every volume to a median of typical ones.

    Parameters
    ----------
    series : Volume
        Shape (i, j, k, volumes).

    Returns
    -------
    Realigned
        The series on its own grid, resampled with cubic splines, and the motion that was undone.
    """
    grid, count = series.grid, series.data.shape[3]
    some = np.unique(np.linspace(count // 10, count - 1, _REFERENCE_VOLUMES).astype(int))
    sample = series.data[..., some].astype(np.float32)
    deviations = np.abs(sample - np.median(sample, axis=3, keepdims=True)).sum(axis=(0, 1, 2))
    typical = sample[..., deviations.argmin()]
    tissue = ndimage.binary_dilation(typical > tissue_threshold(typical))
    points = grid.to_world(np.argwhere(tissue))
    centre = points.mean(axis=0)
    points = points[:: len(points) // _DISPLACEMENT_POINTS + 1]
    # The noise of a single volume would shorten every step, so the reference is the median of several.
    first = _estimate(series, some, typical, tissue, centre)
    reference = np.median([_undo(sample[..., i], grid, motion) for i, motion in enumerate(first)], axis=0)
    motions = _estimate(series, np.arange(count), reference, tissue, centre)

    aligned = np.empty(series.data.shape, np.float32, order="F")
    for t, motion in enumerate(motions):
        aligned[..., t] = _undo(series.data[..., t], grid, motion)
    shifts = np.array([apply_affine(motion, centre) for motion in motions]) - centre
    steps = [np.linalg.norm(apply_affine(change, points), axis=1).mean() for change in np.diff(motions, axis=0)]
    parameters = np.c_[shifts, Rotation.from_matrix(motions[:, :3, :3]).as_rotvec()]
    radius = np.linalg.norm(points - centre, axis=1).mean()
    sizes = parameters.std(axis=0) * np.repeat([1, radius], 3)
    still = [name for name, size in zip(PARAMETERS, sizes, strict=True) if size < _STILL_VOXELS * grid.spacing.min()]
    return Realigned(series.with_data(aligned), motions, parameters, np.r_[np.nan, steps], still)


def always_imaged(grid: Grid, motions: Array) -> Array:
    """The voxels that none of the motions takes out of the field of view."""
    moves = np.linalg.inv(grid.affine) @ motions @ grid.affine
    corners = grid.to_index(grid.corners)
    reach = np.rint(np.abs([apply_affine(move, corners) - corners for move in moves]).max(axis=(0, 1))).astype(int)
    inside = np.zeros(grid.shape, bool)
    inside[tuple(slice(n, max(size - n, 0)) for n, size in zip(reach, grid.shape, strict=True))] = True
    doubtful = np.argwhere(~inside)
    for move in moves:
        doubtful = doubtful[_within(grid, apply_affine(move, doubtful)) > 0]
    inside[tuple(doubtful.T)] = True
    return inside
