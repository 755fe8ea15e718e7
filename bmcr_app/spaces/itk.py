"""Transforms in ITK's HDF5 layout, which ANTs reads and writes. LPS exists only here."""

from __future__ import annotations

from pathlib import Path

import h5py
import numpy as np

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.io.files import FORMAT_VERSION, atomic, require_file
from bmcr_app.spaces.transforms import Displacement, Linear, Transform

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""From RAS to LPS, and back."""

_SIGNS = np.array([-1, -1, 1], np.float32)


def _encode(step: Linear | Displacement) -> tuple[str, Array, Array]:
    if isinstance(step, Linear):
        matrix = LPS @ step.matrix @ LPS
        return "AffineTransform", np.r_[matrix[:3, :3].ravel(), matrix[:3, 3]], np.zeros(3)
    affine, spacing = LPS @ step.grid.affine, step.grid.spacing
    fixed = np.r_[step.grid.shape, affine[:3, 3], spacing, (affine[:3, :3] / spacing).ravel()]
    return "DisplacementFieldTransform", (step.vectors * _SIGNS).transpose(2, 1, 0, 3).ravel(), fixed


def _decode(kind: str, parameters: Array, fixed: Array, path: Path) -> Linear | Displacement:
    name, *_, dimension = kind.split("_")
    matrix = np.eye(4)
    if dimension == "3" and name in ("AffineTransform", "MatrixOffsetTransformBase"):
        matrix[:3, :3] = parameters[:9].reshape(3, 3)
        matrix[:3, 3] = parameters[9:] + fixed - matrix[:3, :3] @ fixed
        return Linear(LPS @ matrix @ LPS)
    if dimension == "3" and name == "DisplacementFieldTransform":
        shape = tuple(int(n) for n in fixed[:3])
        matrix[:3, :3], matrix[:3, 3] = fixed[9:].reshape(3, 3) * fixed[6:9], fixed[3:6]
        vectors = parameters.astype(np.float32, copy=False).reshape(*shape[::-1], 3).transpose(2, 1, 0, 3) * _SIGNS
        return Displacement(Grid(shape, LPS @ matrix), vectors)
    raise DataError(f"{path} holds a {kind}. Only 3D affine transforms and displacement fields can be read.")


def write_transform(path: Path, transform: Transform) -> None:
    """Write one composite transform for `antsApplyTransforms`."""
    text = h5py.string_dtype("ascii")
    with atomic(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs["FormatVersion"] = FORMAT_VERSION
        group = file.create_group("TransformGroup")
        group.create_dataset("0/TransformType", data=[b"CompositeTransform_float_3_3"], dtype=text)
        # ITK passes a point through the last member first.
        for number, step in enumerate(transform.steps[::-1] or [Linear(np.eye(4))], start=1):
            kind, parameters, fixed = _encode(step)
            group.create_dataset(f"{number}/TransformType", data=[f"{kind}_float_3_3".encode()], dtype=text)
            group.create_dataset(f"{number}/TransformFixedParameters", data=fixed, dtype=np.float64)
            group.create_dataset(f"{number}/TransformParameters", data=parameters, dtype=np.float32)


def read_transform(path: Path) -> Transform:
    """Read a transform of ours, or a composite written by ANTs."""
    require_file(path)
    steps = []
    try:
        with h5py.File(path, "r") as file:
            for number in sorted(file["TransformGroup"], key=int, reverse=True):
                member = {key.replace("Tranform", "Transform"): v for key, v in file["TransformGroup"][number].items()}
                kind = member["TransformType"][0].decode()
                if not kind.startswith("CompositeTransform"):
                    parameters, fixed = member["TransformParameters"][:], member["TransformFixedParameters"][:]
                    steps.append(_decode(kind, parameters, fixed, path))
    except (OSError, KeyError, ValueError):
        raise UnreadableError(
            f"{path} is damaged, or is not an ITK transform in HDF5. Give a .h5 file as bmcr-app writes them, "
            "or as ANTs does with --write-composite-transform."
        ) from None
    return Transform(tuple(steps))
