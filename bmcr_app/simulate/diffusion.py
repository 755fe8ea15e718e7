"""A fixed brain's diffusion MRI. Its bundles are the trunks of simulated axons, which cross on their way."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.gradients import Gradients
from bmcr_app.io.bids.names import Names
from bmcr_app.io.files import write_json
from bmcr_app.io.images.volume_series import write_series
from bmcr_app.io.tables.gradients import write_gradients
from bmcr_app.simulate.microscope import look_up
from bmcr_app.simulate.phantom import Phantom
from bmcr_app.simulate.warp import KnownWarp

_ALONG, _ACROSS, _GREY, _WATER = 0.65e-3, 0.1e-3, 0.36e-3, 1.9e-3
"""Diffusivities in mm²/s."""
_COPIES = 6
_MOST_FIBRE, _RADIAL = 0.9, 0.15
_SNR = 40


def protocol(bvals: Sequence[float] = (2500, 6000), directions: int = 32, baselines: int = 3) -> Gradients:
    """Each shell has its own directions, which alternate between the two halves of the sphere."""
    heights = (np.arange(directions) + 0.5) / directions
    turns, radii = 2.399963 * np.arange(directions), np.sqrt(1 - heights**2)
    half = np.column_stack([radii * np.cos(turns), radii * np.sin(turns), heights])
    half[::2] *= -1
    shells = [Rotation.from_rotvec([0.5 * n, 0.3, 0.7 * n]).apply(half) for n in range(len(bvals))]
    return Gradients(
        np.r_[[0] * baselines, np.repeat(bvals, directions)], np.vstack([np.zeros((baselines, 3)), *shells])
    )


def _fibre_signal(b: float, gradient: Array, axes: Array) -> Array:
    return np.exp(-b * (_ACROSS + (_ALONG - _ACROSS) * (axes @ gradient) ** 2))


class DiffusionPhantom:
    """A subject's brain on a scanner's grid. `trunks` are polylines in the template's space."""

    def __init__(
        self, rng: np.random.Generator, anatomy: Phantom, warp: KnownWarp, trunks: Sequence[Array], grid: Grid
    ):
        lines, voxel = warp.to_subject(np.array(trunks)), float(grid.spacing.min())
        steps = np.diff(lines, axis=1).reshape(-1, 3)
        lengths = np.linalg.norm(steps, axis=1)
        self._axes = steps / lengths[:, None]
        # A traced axon stands for a small bundle of untraced ones around it.
        places = lines[:, :-1].reshape(-1, 3) + rng.random((_COPIES, len(steps), 1)) * steps
        indices = np.rint(grid.to_index(places + rng.normal(0, 0.4 * voxel, places.shape))).astype(int)
        voxels = np.ravel_multi_index(tuple(indices.reshape(-1, 3).T), grid.shape, mode="clip")
        entries = np.tile(lengths / _COPIES / voxel, _COPIES), (voxels, np.tile(np.arange(len(steps)), _COPIES))
        self._pieces = sparse.csr_array(entries, shape=(int(np.prod(grid.shape)), len(steps)))
        self._crossing = self._pieces.sum(axis=1).reshape(grid.shape)

        points = warp.to_template(grid.points())
        shares = (mask.with_data(mask.data.astype(np.float32)) for mask in (anatomy.brain, anatomy.cortex))
        brain, self._cortex = (look_up(share, points) for share in shares)
        self.baseline = look_up(anatomy.mri, points)
        self._water = np.clip((self.baseline - 1.15) / 0.25, 0, 1)
        depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(brain > 0.5, grid.spacing), 1.5)
        inward = np.stack(np.gradient(depth), axis=-1) @ np.linalg.inv(grid.affine[:3, :3])
        self._radial = inward / np.maximum(np.linalg.norm(inward, axis=-1, keepdims=True), 1e-9)

    def signal(self, b: float, gradient: Array) -> Array:
        """Bundles fill a voxel as they crowd it. The rest is grey matter, radial in the cortex, or water."""
        sums = (self._pieces @ _fibre_signal(b, gradient, self._axes)).reshape(self.baseline.shape)
        fibre, radial = _MOST_FIBRE * (1 - np.exp(-self._crossing)), _RADIAL * self._cortex
        grey = radial * _fibre_signal(b, gradient, self._radial) + (1 - radial) * np.exp(-b * _GREY)
        tissue = fibre * sums / np.maximum(self._crossing, 1e-9) + (1 - fibre) * grey
        return self.baseline * ((1 - self._water) * tissue + self._water * np.exp(-b * _WATER))


def scanner_grid(anatomy: Phantom, spacing_mm: float) -> Grid:
    """With axes to the left, the back and the top, and tilted as a slab is."""
    template, axes = anatomy.mri.grid, Rotation.from_euler("x", 8, degrees=True).as_matrix() * (-1, -1, 1)
    shape = np.ceil(1.15 * np.ptp(template.corners, axis=0) / spacing_mm).astype(int)
    affine = np.eye(4)
    affine[:3, :3] = axes * spacing_mm
    affine[:3, 3] = template.centre - affine[:3, :3] @ (shape - 1) / 2
    return Grid(tuple(shape.tolist()), affine)


def shaken(tissue: DiffusionPhantom, grid: Grid, b: float, gradient: Array, pose: Array) -> Array:
    """The volume of a brain whose points the matrix `pose` has moved, and whose fibres have turned with them."""
    felt = np.linalg.solve(pose[:3, :3], gradient)
    image = tissue.signal(b, felt / max(float(np.linalg.norm(felt)), 1e-9))
    return ndimage.affine_transform(image, np.linalg.inv(pose @ grid.affine) @ grid.affine, order=3, mode="nearest")


def write_dwi(
    rng: np.random.Generator, names: Names, tissue: DiffusionPhantom, grid: Grid, gradients: Gradients
) -> None:
    """With a slow drift, eddy currents that shear along the second axis, a coil's bias and Rician noise."""
    arms, phase = grid.points() - grid.centre, grid.affine[:3, 1] / grid.spacing[1]
    bias = 1 + 0.5 * arms @ np.array([0.5, -0.3, 0.8]) / grid.extent.max()

    def volume(number: int) -> Array:
        b, gradient, pose = gradients.bvals[number], gradients.directions[number], np.eye(4)
        pose[:3, :3] += np.outer(phase, 0.01 * np.sqrt(b / gradients.bvals.max()) * gradient)
        pose[:3, 3] = grid.centre - pose[:3, :3] @ grid.centre + 0.5 * grid.affine[:3, 1] * number / len(gradients)
        noise = rng.normal(0, 1 / _SNR, (2, *grid.shape))
        return 1000 * np.hypot(shaken(tissue, grid, b, gradient, pose) * bias + noise[0], noise[1])

    write_series(names.path("dwi", "dwi.nii.gz"), grid, len(gradients), map(volume, range(len(gradients))))
    write_gradients(names.path("dwi", "dwi.bval"), names.path("dwi", "dwi.bvec"), gradients, grid.affine)
    write_json(names.path("dwi", "dwi.json"), {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.02})
