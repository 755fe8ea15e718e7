"""Rotate maps of fibre directions and fibre orientation distributions under a rigid transform."""

from __future__ import annotations

import numpy as np
from scipy import special

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume

KINDS = ("v1", "peaks", "fod")
"""One RAS vector a voxel, several, and the spherical harmonics of MRtrix3."""

MOST_PEAKS = 5

_ORDERS = {(order + 1) * (order + 2) // 2: order for order in range(2, 18, 2)}


def check_directions(volume: Volume, kind: str, where: object) -> None:
    count = volume.data.shape[3] if volume.data.ndim == 4 else 1
    fits, needed = {
        "v1": (count == 3, "3"),
        "peaks": (count % 3 == 0 and count <= 3 * MOST_PEAKS, f"3 for each of up to {MOST_PEAKS} peaks"),
        "fod": (count in _ORDERS, "one for each even spherical harmonic, such as 45"),
    }[kind]
    if not fits:
        raise DataError(f"{where} has {count} volumes, but a {kind} map has {needed}. Give another file.")


def _harmonics(directions: Array, order: int) -> Array:
    """The real, even, orthonormal basis, with a column for each coefficient."""
    azimuth = np.arctan2(directions[:, 1], directions[:, 0])
    columns = []
    for degree in range(0, order + 1, 2):
        for m in range(-degree, degree + 1):
            norm = (2 * degree + 1) / (4 * np.pi) / special.poch(degree - abs(m) + 1, 2 * abs(m)) * (2 if m else 1)
            wave = np.sin(-m * azimuth) if m < 0 else np.cos(m * azimuth)
            columns.append(np.sqrt(norm) * special.lpmv(abs(m), degree, directions[:, 2].clip(-1, 1)) * wave)
    return np.column_stack(columns)


def turn_directions(data: Array, kind: str, turn: Array) -> Array:
    """Rotate vectors, or spherical harmonic coefficients, along the last axis by a 3 × 3 matrix."""
    count = data.shape[-1]
    if kind == "fod":
        probes = np.random.default_rng(0).normal(size=(8 * count, 3))
        probes /= np.linalg.norm(probes, axis=1, keepdims=True)
        matrix = np.linalg.pinv(_harmonics(probes @ turn.T, _ORDERS[count])) @ _harmonics(probes, _ORDERS[count])
    else:
        matrix = np.kron(np.eye(count // 3), turn).astype(float)
    return np.tensordot(data, matrix.T.astype(np.float32), axes=1)


def move_rigidly(volume: Volume, matrix: Array, kind: str = "") -> Volume:
    """Apply a rigid 4 × 4 matrix to the header, without resampling. The directions of a map of `KINDS` are rotated."""
    data = turn_directions(volume.data, kind, matrix[:3, :3]) if kind in KINDS else volume.data
    return Volume(data, matrix @ volume.affine)
