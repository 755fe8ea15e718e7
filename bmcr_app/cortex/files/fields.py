"""A flatmap's two directions as NIfTI displacement fields for ANTs.

A field cannot say "nowhere", so such voxels are sent far along z, where any image is 0.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.io.images import nifti
from bmcr_app.spaces.itk import LPS

NOWHERE_MM = 4096.0
_SIGNS = np.diag(LPS)[:3].astype(np.float32)
_STEPS_PER_MM = 4096
"""Rounding to a quarter of a micrometre halves the file."""


def _write(path: Path, known: Array, moves: Array, shape: tuple[int, ...], affine: Array) -> None:
    vectors = np.zeros((*shape, 3), np.float32)
    vectors[..., 2] = NOWHERE_MM
    vectors[known] = np.rint(moves * _STEPS_PER_MM) * (_SIGNS / _STEPS_PER_MM)
    nifti.write_volume(path, Volume(vectors[:, :, :, None], affine), intent="vector")


def _read(path: Path) -> Volume:
    field = nifti.read_volume(path, components=True)
    if field.data.shape[3:] != (3,):
        raise DataError(f"{path} is not a displacement field. Run `bmcr template flatmap` again.")
    return field


def _stack_points(pixels: Array, layers: int, affine: Array) -> Array:
    points = np.empty((len(pixels), layers, 3), np.float32)
    points[..., :2] = (pixels * np.diag(affine)[:2] + affine[:2, 3])[:, None]
    points[..., 2] = np.arange(layers) * affine[2, 2] + affine[2, 3]
    return points


def write_forward(path: Path, flatmap: Flatmap) -> None:
    """The field on the stack's grid, which resamples the template's images into it."""
    grid = flatmap.grid
    moves = flatmap.positions - _stack_points(flatmap.pixels, grid.shape[2], grid.affine)
    _write(path, flatmap.inside, moves, grid.shape, grid.affine)


def read_forward(path: Path, hemi: str, midline_mm: float) -> Flatmap:
    field = _read(path)
    inside = field.data[:, :, 0, 2] < NOWHERE_MM / 2
    positions = np.ascontiguousarray(field.data[inside]) * _SIGNS
    positions += _stack_points(np.argwhere(inside), field.grid.shape[2], field.affine)
    return Flatmap(hemi, midline_mm, field.grid, inside, positions)


def write_inverse(path: Path, inverse: Volume) -> None:
    """The field around the hemisphere, which maps points to the stack and resamples stacks into the template."""
    known = np.isfinite(inverse.data[..., 0])
    _write(path, known, inverse.data[known] - inverse.grid.to_world(np.argwhere(known)), known.shape, inverse.affine)


def read_inverse(path: Path) -> Volume:
    field = _read(path)
    flat = np.where(field.data[..., 2:] < NOWHERE_MM / 2, field.grid.points() + field.data * _SIGNS, np.nan)
    return field.with_data(flat.astype(np.float32))
