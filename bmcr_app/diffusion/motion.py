"""Motion and eddy currents: an affine transform for each volume.

Volumes of different directions differ in contrast, so each is fitted to what the others of its shell predict for it.
Each shell's mean is then moved rigidly onto the baseline. The result lies where the baselines lie on average.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import Array, apply_affine
from bmcr_app.core.gradients import Gradients
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.diffusion.shells import find_shells
from bmcr_app.diffusion.sphere import leave_one_out

_WORKING_VOXELS = 300_000
_POINTS = (4_000, 10_000)
"""A quarter of the voxels, within these limits: neighbours are smoothed together, and add nothing."""
_MEAN_OF = 32
_ROUNDS, _STEPS = 3, 6
_RIGID = 6
_LEAST_GROUP = 6
"""A shell with fewer volumes cannot predict them, so each is moved rigidly onto the baseline."""
_EDDY_SPREAD = 0.02
"""The typical size of a shear or stretch, which steadies the fit where a volume has little signal."""


@dataclass(frozen=True, eq=False)
class Motion:
    """For each volume, the matrix from a point of the aligned series to that volume, and the head's rotation."""

    matrices: Array
    turns: Rotation

    def rotate(self, gradients: Gradients) -> Gradients:
        """The gradients as the tissue felt them."""
        return Gradients(gradients.bvals, self.turns.inv().apply(gradients.directions))

    def shifts(self, points: Array) -> Array:
        """How far each volume's points lie from their aligned place, on average, in mm."""
        return np.array([np.linalg.norm(apply_affine(m, points) - points, axis=1).mean() for m in self.matrices])


def _strains(phase: Array | None) -> Array:
    """Eddy currents shear and stretch along the phase encoding. Where that is unknown, any strain is allowed."""
    if phase is not None:
        return np.einsum("i,kj->kij", phase, np.eye(3))
    units = [np.outer(np.eye(3)[i], np.eye(3)[j]) for i in range(3) for j in range(i + 1)]
    return np.array([(unit + unit.T) / 2 for unit in units])


def _look_up(image: Array, indices: Array) -> Array:
    return ndimage.map_coordinates(image, indices, order=1, mode="nearest")


@dataclass(frozen=True, eq=False)
class _Fitter:
    """Parameters are a shift, a rotation vector and the strains' amounts, all about the points' centre."""

    points: Array
    strains: Array
    to_index: Array

    @cached_property
    def _centre(self) -> Array:
        return self.points.mean(axis=0)

    @cached_property
    def _columns(self) -> Array:
        """The points as homogeneous columns, which a matrix moves several times as fast as rows."""
        return np.vstack([self.points.T, np.ones(len(self.points))]).copy(order="C")

    def _indices(self, parameters: Array) -> Array:
        return (self.to_index @ self.matrix(parameters))[:3] @ self._columns

    def matrix(self, parameters: Array) -> Array:
        matrix, centre = np.eye(4), self._centre
        strain = np.eye(3) + (parameters[_RIGID:] @ self.strains.reshape(-1, 9)).reshape(3, 3)
        matrix[:3, :3] = strain @ Rotation.from_rotvec(parameters[3:_RIGID]).as_matrix()
        matrix[:3, 3] = centre + parameters[:3] - matrix[:3, :3] @ centre
        return matrix

    def sample(self, image: Array, parameters: Array) -> Array:
        return _look_up(image, self._indices(parameters))

    def fit(self, image: Array, start: Array, explain: Array, free: int) -> Array:
        """Move the first `free` parameters until the image is nearest to a weighted sum of `explain`'s columns."""
        arms, parameters = self._columns[:3] - self._centre[:, None], start.copy()
        indices, last = self._indices(start), np.array(image.shape)[:, None] - 1
        slopes = self.to_index[:3, :3].T @ [_look_up(slope, indices) for slope in np.gradient(image)]
        strained = self.strains.reshape(-1, 9) @ (slopes[:, None] * arms).reshape(9, -1)
        effects = np.vstack([slopes, np.cross(arms, slopes, axis=0), strained])[:free]
        whole = np.vstack([-effects, explain.T])
        for _ in range(_STEPS):
            indices = self._indices(parameters)
            inside = ((indices >= 0) & (indices <= last)).all(axis=0)
            if inside.sum() < 10 * len(whole):
                return start
            values, design = _look_up(image, indices)[inside], whole if inside.all() else whole[:, inside]
            normal, moment = design @ design.T, design @ values
            variance = np.var(values - np.linalg.lstsq(normal, moment, rcond=1e-12)[0] @ design)
            strains = np.arange(_RIGID, free)
            # Neighbouring points share their noise, so they count for less than their number.
            normal[strains, strains] += (pull := 10 * variance / _EDDY_SPREAD**2)
            moment[strains] -= pull * parameters[strains]
            step = np.linalg.lstsq(normal, moment, rcond=1e-12)[0][:free]
            parameters[:free] += step
            if np.abs(step @ effects).mean() < 1e-3 * values.std():
                break
        return parameters


def _reduce(volumes: Iterable[Array], mask: Volume) -> tuple[list[Array], Array]:
    """Smoothed and thinned volumes around the mask, each of mean 1, and their voxel-to-world matrix."""
    box, spacing = bounding_box(mask.data, 6), mask.grid.spacing
    working = np.cbrt(mask.data[box].size * mask.grid.voxel_volume / _WORKING_VOXELS)
    steps = np.maximum(1, np.rint(working / spacing)).astype(int)
    sigma, thin = 0.9 * (steps * spacing).min() / spacing, tuple(slice(None, None, step) for step in steps)
    images = [np.ascontiguousarray(ndimage.gaussian_filter(data[box], sigma, truncate=3)[thin]) for data in volumes]
    return [image / max(image.mean(), 1e-9) for image in images], mask.grid.crop(box).crop(thin).affine


def _align_group(fitter: _Fitter, images: Sequence[Array], predictor: Array, free: int) -> Array:
    """Parameters for each image, which average to none."""
    parameters = np.zeros((len(images), _RIGID + len(fitter.strains)))
    for _ in range(_ROUNDS if len(images) > 1 else 0):
        values = np.array([fitter.sample(image, own) for image, own in zip(images, parameters, strict=True)])
        for number, image in enumerate(images):
            explain = np.column_stack([predictor[number] @ values, np.ones(values.shape[1])])
            parameters[number] = fitter.fit(image, parameters[number], explain, free)
            values[number] = fitter.sample(image, parameters[number])
        parameters -= parameters.mean(axis=0)
    return parameters


def _mean_image(fitter: _Fitter, images: Sequence[Array], parameters: Array) -> Array:
    total, to_world = np.zeros_like(images[0]), np.linalg.inv(fitter.to_index)
    some = range(0, len(images), max(len(images) // _MEAN_OF, 1))
    for number in some:
        matrix = fitter.to_index @ fitter.matrix(parameters[number]) @ to_world
        total += ndimage.affine_transform(images[number], matrix, order=1, mode="nearest")
    return total / len(some)


def estimate_motion(
    volumes: Iterable[Array], gradients: Gradients, mask: Volume, *, phase_axis: int | None = None, seed: int = 0
) -> Motion:
    """Estimate head motion and eddy-current distortion, by fitting each volume to what the rest of its shell predict.

    Parameters
    ----------
    volumes : iterable of ndarray
        On the grid of `mask`.
    gradients : Gradients
    mask : Volume of bool
        A rough outline of the brain.
    phase_axis : int, optional
        The voxel axis of phase encoding, along which eddy currents shear and stretch.
    seed : int
        Chooses the points that are compared.

    Returns
    -------
    Motion
    """
    images, affine = _reduce(volumes, mask)
    rng, voxels = np.random.default_rng(seed), np.argwhere(ndimage.binary_dilation(mask.data, iterations=2))
    # Points between the voxel centres keep interpolation from favouring any shift.
    count = int(np.clip(mask.data.sum() // 4, *_POINTS))
    points = mask.grid.to_world(rng.choice(voxels, count) + rng.uniform(-0.5, 0.5, (count, 3)))
    phase = None if phase_axis is None else mask.affine[:3, phase_axis] / mask.grid.spacing[phase_axis]
    fitter = _Fitter(points, _strains(phase), np.linalg.inv(affine))
    parameters = np.zeros((len(images), _RIGID + len(fitter.strains)))
    still, baselines = parameters[0].copy(), np.flatnonzero(gradients.baselines)

    own = [images[volume] for volume in baselines]
    parameters[baselines] = _align_group(fitter, own, (1 - np.eye(len(own))) / max(len(own) - 1, 1), _RIGID)
    baseline = fitter.sample(_mean_image(fitter, own, parameters[baselines]), still)
    # Any smooth function of the baseline's brightness may stand for a weighted image.
    knots = np.linspace(np.percentile(baseline, 0.5), np.percentile(baseline, 99.5), 8)
    contrasts = np.column_stack([np.interp(baseline, knots, unit) for unit in np.eye(len(knots))])
    for shell in find_shells(gradients):
        for group in [shell.volumes] if len(shell.volumes) >= _LEAST_GROUP else shell.volumes[:, None]:
            own = [images[volume] for volume in group]
            found = _align_group(fitter, own, leave_one_out(gradients.directions[group]), len(still))
            mean, offset = _mean_image(fitter, own, found), still
            for _ in range(_ROUNDS):
                offset = fitter.fit(mean, offset, contrasts, _RIGID)
            parameters[group] = found + offset
    return Motion(np.array([fitter.matrix(own) for own in parameters]), Rotation.from_rotvec(parameters[:, 3:_RIGID]))


def undo_motion(data: Array, matrix: Array, region: Volume) -> Array:
    """A volume in its aligned place, by cubic splines; 0 outside the region. A stretch dims, so that is undone too."""
    box = bounding_box(region.data, 8)
    part, result = region.crop(box), np.zeros_like(data)
    indices = apply_affine(np.linalg.inv(part.affine) @ matrix @ part.affine, np.argwhere(part.data))
    values = ndimage.map_coordinates(data[box], indices.T, order=3, mode="mirror")
    result[box][part.data] = values * np.linalg.det(matrix)
    return result
