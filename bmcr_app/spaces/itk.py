"""Transforms in ITK's HDF5 layout, which ANTs reads and writes. LPS exists only here."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.io.files import FORMAT_VERSION, atomic, require_file
from bmcr_app.spaces.transforms import Displacement, Linear, Transform

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""From RAS to LPS, and back."""

_SIGNS = np.array([-1, -1, 1], np.float32)
_ANY_DEPTH_MM = 1e4
"""The thickness given to a 2D field, so that it moves points alike whatever their z."""


def _encode(step: Linear | Displacement, n: int) -> tuple[str, Array, Array]:
    if isinstance(step, Linear):
        matrix = LPS @ step.matrix @ LPS
        return "AffineTransform", np.r_[matrix[:n, :n].ravel(), matrix[:n, 3]], np.zeros(n)
    affine, spacing = LPS @ step.grid.affine, step.grid.spacing
    fixed = np.r_[step.grid.shape[:n], affine[:n, 3], spacing[:n], (affine[:3, :3] / spacing)[:n, :n].ravel()]
    return "DisplacementFieldTransform", (step.vectors * _SIGNS)[..., :n].transpose(2, 1, 0, 3).ravel(), fixed


def _decode(kind: str, parameters: Array, fixed: Array, path: Path) -> Linear | Displacement:
    name, *_, dimension = kind.split("_")
    matrix, n = np.eye(4), {"2": 2, "3": 3}.get(dimension)
    if n and name in ("AffineTransform", "MatrixOffsetTransformBase"):
        matrix[:n, :n] = parameters[: n * n].reshape(n, n)
        matrix[:n, 3] = parameters[n * n :] + fixed - matrix[:n, :n] @ fixed
        return Linear(LPS @ matrix @ LPS)
    if n and name == "DisplacementFieldTransform":
        shape = (*(int(size) for size in fixed[:n]), 1)[:3]
        matrix[2, 2] = _ANY_DEPTH_MM
        matrix[:n, :n], matrix[:n, 3] = fixed[3 * n :].reshape(n, n) * fixed[2 * n : 3 * n], fixed[n : 2 * n]
        vectors = np.zeros((*shape, 3), np.float32)
        vectors[..., :n] = parameters.reshape(*shape[::-1], n).transpose(2, 1, 0, 3)
        vectors *= _SIGNS
        return Displacement(Grid(shape, LPS @ matrix), vectors)
    raise DataError(f"{path} holds a {kind}. Only 2D and 3D affine transforms and displacement fields can be read.")


def picture_grid(columns: int, rows: int, pixel_mm: float) -> Grid:
    """Where ITK puts an image without a header, indexed (column, row, 0)."""
    return Grid((columns, rows, 1), LPS @ np.diag([pixel_mm, pixel_mm, pixel_mm, 1.0]))


def write_transform(path: Path, transform: Transform, *, dimensions: int = 3) -> None:
    """Write one composite transform for `antsApplyTransforms`. One that keeps to the xy plane may have 2 dimensions."""
    import h5py

    text = h5py.string_dtype("ascii")
    suffix = f"_float_{dimensions}_{dimensions}"
    with atomic(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs["FormatVersion"] = FORMAT_VERSION
        group = file.create_group("TransformGroup")
        group.create_dataset("0/TransformType", data=[f"CompositeTransform{suffix}".encode()], dtype=text)
        # ITK passes a point through the last member first.
        for number, step in enumerate(transform.steps[::-1] or [Linear(np.eye(4))], start=1):
            kind, parameters, fixed = _encode(step, dimensions)
            group.create_dataset(f"{number}/TransformType", data=[f"{kind}{suffix}".encode()], dtype=text)
            group.create_dataset(f"{number}/TransformFixedParameters", data=fixed, dtype=np.float64)
            group.create_dataset(f"{number}/TransformParameters", data=parameters, dtype=np.float32)


@contextmanager
def _members(path: Path) -> Iterator[list[tuple[str, Any, Array]]]:
    """Kind, unread parameters and fixed parameters of each step, in the order that a point passes through them."""
    import h5py

    require_file(path)
    members = []
    try:
        with h5py.File(path, "r") as file:
            for number in sorted(file["TransformGroup"], key=int, reverse=True):
                member = {key.replace("Tranform", "Transform"): v for key, v in file["TransformGroup"][number].items()}
                kind = member["TransformType"][0].decode()
                if not kind.startswith("CompositeTransform"):
                    members.append((kind, member["TransformParameters"], member["TransformFixedParameters"][:]))
            yield members
    except (OSError, KeyError, ValueError):
        raise UnreadableError(
            f"{path} is damaged, or is not an ITK transform in HDF5. Give a .h5 file as bmcr-app writes them, "
            "or as ANTs does with --write-composite-transform."
        ) from None


def read_transform(path: Path) -> Transform:
    """Read a transform of ours, or a composite written by ANTs. A 2D one leaves z as it is."""
    with _members(path) as members:
        return Transform(tuple(_decode(kind, parameters[:], fixed, path) for kind, parameters, fixed in members))


def map_through(path: Path, points: Array) -> Array:
    """As `read_transform(path).map_points(points)`, but reads only those planes of a field that points (n, 3) need."""
    with _members(path) as members:
        for kind, parameters, fixed in members:
            part = slice(None)
            if kind.startswith("DisplacementFieldTransform") and kind.endswith("_3"):
                axes = fixed[9:].reshape(3, 3) * fixed[6:9]
                plane = 3 * int(fixed[0] * fixed[1])
                depths = ((points * _SIGNS - fixed[3:6]) @ np.linalg.inv(axes)[2]).clip(0, fixed[2] - 1)
                first, last = int(np.floor(depths.min())), int(np.ceil(depths.max()))
                fixed = np.r_[fixed[:2], last - first + 1, fixed[3:6] + first * axes[:, 2], fixed[6:]]
                part = slice(first * plane, (last + 1) * plane)
            points = _decode(kind, parameters[part], fixed, path).map_points(points)
    return points
