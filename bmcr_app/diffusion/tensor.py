"""The diffusion tensor and the kurtosis tensor. MRtrix3 fits them by iteratively weighted least squares.

A signal has one row a voxel and one column a volume. Diffusivities are in mm²/s, and directions in RAS.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.gradients import Gradients
from bmcr_app.diffusion.mrtrix_workdir import MrtrixWorkdir
from bmcr_app.diffusion.shells import Shell, volumes_of
from bmcr_app.diffusion.sphere import spiral

_MATRIX = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]
"""Where each element lies among the six that are stored: xx, yy, zz, xy, xz, yz."""
_KURTOSIS_TERMS = (
    *((term, 1) for term in ("0000", "1111", "2222")),
    *((term, 4) for term in ("0001", "0002", "0111", "0222", "1112", "1222")),
    *((term, 6) for term in ("0011", "0022", "1122")),
    *((term, 12) for term in ("0012", "0112", "0122")),
)
"""MRtrix3's order of the 15 different elements, and how often each stands in the whole tensor."""
_KURTOSIS_RANGE = (-3 / 7, 10)
_ROWS = 20_000


def fit_tensor(workdir: MrtrixWorkdir, signal: Array, gradients: Gradients, shells: Sequence[Shell]) -> Array:
    """Fit the diffusion tensor by iteratively reweighted least squares, with `dwi2tensor`.

    Parameters
    ----------
    workdir
        Where MRtrix3 runs.
    signal
        Shape (voxels, volumes).
    gradients
        b-values in s/mm², and directions in RAS.
    shells
        The shells to use, with the baselines.

    Returns
    -------
    Shape (voxels, 6): xx, yy, zz, xy, xz and yz, in mm²/s.
    """
    used = volumes_of(gradients, shells)
    words = ("dwi2tensor", "rows.nii", "tensor.nii", *workdir.put_gradients(gradients[used]))
    return workdir.each_row(words, ["tensor.nii"], signal, used)[0]


def decompose(tensors: Array) -> tuple[Array, Array]:
    """Eigenvalues, largest first and never negative, and the eigenvectors in the columns of a matrix."""
    values, vectors = np.linalg.eigh(tensors[:, _MATRIX])
    return np.maximum(values[:, ::-1], 0), vectors[:, :, ::-1]


def tensor_maps(tensors: Array) -> dict[str, Array]:
    """Fractional anisotropy; mean, axial and radial diffusivity; and the principal eigenvector, or 0 without one."""
    values, vectors = decompose(tensors)
    mean, size = values.mean(axis=1), np.linalg.norm(values, axis=1)
    spread = np.sqrt(1.5) * np.linalg.norm(values - mean[:, None], axis=1)
    return {
        "fa": np.divide(spread, size, out=np.zeros_like(size), where=size > 0).clip(0, 1),
        "md": mean,
        "ad": values[:, 0],
        "rd": values[:, 1:].mean(axis=1),
        "v1": vectors[:, :, 0] * (size > 0)[:, None],
    }


def _apparent_kurtosis(tensors: Array, kurtoses: Array, directions: Array) -> Array:
    """The mean over `directions`, whose shape is (count, 3), or (voxels, count, 3)."""
    along = ((directions @ tensors[:, _MATRIX]) * directions).sum(axis=-1)
    products = [times * directions[..., list(map(int, term))].prod(axis=-1) for term, times in _KURTOSIS_TERMS]
    fourth = (kurtoses[:, None] @ np.stack(products, axis=-2))[:, 0]
    mean = tensors[:, :3].mean(axis=1, keepdims=True)
    return (fourth * (mean / np.maximum(along, 1e-7)) ** 2).clip(*_KURTOSIS_RANGE).mean(axis=1)


def kurtosis_maps(
    workdir: MrtrixWorkdir, signal: Array, gradients: Gradients, shells: Sequence[Shell]
) -> dict[str, Array]:
    """Fit the diffusion kurtosis tensor with `dwi2tensor`, and derive the mean, axial and radial kurtosis.

    Parameters
    ----------
    workdir
        Where MRtrix3 runs.
    signal
        Shape (voxels, volumes).
    gradients
        b-values in s/mm², and directions in RAS.
    shells
        Two or more shells.

    Returns
    -------
    `mk`, `ak` and `rk`, each of shape (voxels,). The kurtosis in each direction is clipped to −3/7 to 10.

    References
    ----------
    Jensen et al. (2005), Magnetic Resonance in Medicine 53: 1432–1440.
    """
    used = volumes_of(gradients, shells)
    words = ("dwi2tensor", "rows.nii", "tensor.nii", "-dkt", "kurtosis.nii", *workdir.put_gradients(gradients[used]))
    tensors, kurtoses = workdir.each_row(words, ["tensor.nii", "kurtosis.nii"], signal, used)
    angles = np.pi * np.arange(12) / 12
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    maps = {name: np.empty(len(signal), np.float32) for name in ("mk", "ak", "rk")}
    for rows in (slice(start, start + _ROWS) for start in range(0, len(signal), _ROWS)):
        axes = decompose(tensors[rows])[1].transpose(0, 2, 1)
        for name, directions in (("mk", spiral(100)), ("ak", axes[:, :1]), ("rk", circle @ axes[:, 1:])):
            maps[name][rows] = _apparent_kurtosis(tensors[rows], kurtoses[rows], directions)
    return maps
