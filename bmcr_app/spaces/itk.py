"""Transforms as ITK and ANTs store them: HDF5 composites, matrices and displacement fields. Their world is LPS."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.io.files import FORMAT_VERSION, atomic, read_text, require_file, split_extension
from bmcr_app.spaces.itk_linear import linear_matrix
from bmcr_app.spaces.transforms import Displacement, Linear, Transform

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""From RAS to LPS, and back."""

_SIGNS = np.array([-1, -1, 1], np.float32)
_ANY_DEPTH_MM = 1e4
"""The thickness given to a 2D field, so that it moves points alike whatever their z."""
_MATRIX_EXTENSIONS = (".mat", ".txt", ".tfm")
_MOST_TEXT_BYTES = 2**20
_RAS_VECTORS = 1006
"""NIfTI's intent "displacement vector". ANTs writes 1007, "vector", in LPS."""

_Member = tuple[str, Any, Array]
"""The ITK class, the parameters, which may be unread, and the fixed parameters."""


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
    if n and (linear := linear_matrix(name, n, parameters, fixed)) is not None:
        if not np.isfinite(linear).all() or np.linalg.matrix_rank(linear) < 4:
            raise DataError(f"{path} holds a matrix that is singular or contains NaN. Register again.")
        return Linear(LPS @ linear @ LPS)
    if n and name.endswith("DisplacementFieldTransform"):
        shape = (*(int(size) for size in fixed[:n]), 1)[:3]
        matrix[2, 2] = _ANY_DEPTH_MM
        matrix[:n, :n], matrix[:n, 3] = fixed[3 * n :].reshape(n, n) * fixed[2 * n : 3 * n], fixed[n : 2 * n]
        vectors = np.zeros((*shape, 3), np.float32)
        vectors[..., :n] = parameters.reshape(*shape[::-1], n).transpose(2, 1, 0, 3)
        vectors *= _SIGNS
        return Displacement(Grid(shape, LPS @ matrix), vectors)
    raise DataError(
        f"{path} holds a {kind}. "
        "Only 2D and 3D linear transforms and displacement fields can be read. Write it as a field, with "
        "`antsApplyTransforms -t FILE -r IMAGE -o [field.nii.gz,1]`."
    )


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
def _members(path: Path) -> Iterator[list[_Member]]:
    """Those of an HDF5 file, in the order that a point passes through them."""
    import h5py

    require_file(path)
    members = []
    try:
        with h5py.File(path, "r") as file:
            for number in sorted(file["TransformGroup"], key=int, reverse=True):
                member = {key.replace("Tranform", "Transform"): v for key, v in file["TransformGroup"][number].items()}
                kind = member["TransformType"][0].decode()
                if not kind.startswith("CompositeTransform"):
                    members.append((kind, member["TransformParameters"], member["TransformFixedParameters"][()]))
            yield members
    except (OSError, KeyError, ValueError):
        raise UnreadableError(
            f"{path} is damaged, or is not an ITK transform in HDF5. Give a .h5 file as bmcr-app writes them, "
            "or ANTs' .h5, .mat, .txt or warp .nii.gz."
        ) from None


def _matlab_members(path: Path) -> list[_Member]:
    from scipy.io import loadmat

    stored = {name: values.ravel() for name, values in loadmat(path).items() if not name.startswith("__")}
    fixed = stored.pop("fixed").astype(float)
    ((kind, parameters),) = stored.items()
    return [(kind, parameters, fixed)]


def _text_members(path: Path) -> list[_Member]:
    members = []
    for block in re.split(r"(?m)^Transform:", read_text(path, max_bytes=_MOST_TEXT_BYTES))[1:]:
        kind, values = block.split()[0], dict(re.findall(r"(?m)^(\w*Parameters):(.*)", block))
        if not kind.startswith("CompositeTransform"):
            members.append((kind, *(np.array(values[key].split(), float) for key in ("Parameters", "FixedParameters"))))
    if not members:
        raise ValueError("it names no transform")
    return members[::-1]  # type: ignore[return-value]


def _read_matrices(path: Path) -> Transform:
    from scipy.io.matlab import MatReadError

    read_members = _matlab_members if path.suffix.lower() == ".mat" else _text_members
    try:
        return Transform(tuple(_decode(*member, path) for member in read_members(path)))
    except (MatReadError, ValueError, LookupError, TypeError, MemoryError, NotImplementedError):
        raise UnreadableError(
            f"{path} is damaged, or is not an ITK transform. A plain matrix from FSL, NiftyReg or elastix has other "
            "axes: convert it first, as with `c3d_affine_tool -oitk`."
        ) from None


def _read_field(path: Path) -> Displacement:
    """A warp as ANTs writes it."""
    from bmcr_app.io.images import nifti  # nibabel is slow to import

    image, grid = nifti.open_image(path)
    n = image.shape[-1]
    layouts = [(1, n)] if nifti.is_nifti(path) else [(1, n), (n,)]
    if image.shape[3:] not in layouts or n not in (2, 3) or (n == 2 and grid.shape[2] > 1):
        raise DataError(
            f"{path} has shape {image.shape}, so it is not a displacement field as ANTs writes them, (X, Y, Z, 1, 3). "
            "Those of FSL, MRtrix3 and NiftyReg follow other conventions: convert them first."
        )
    is_ras = image.header["intent_code"] == _RAS_VECTORS
    signs = np.ones(3) if is_ras else np.array(getattr(image.dataobj, "signs", _SIGNS))
    vectors = np.zeros((*grid.shape, 3), np.float32)
    vectors[..., :n] = nifti.read_volume(path, components=True).data
    vectors *= signs.astype(np.float32)
    affine = grid.affine.copy()
    if n == 2:
        affine[2] = affine[:, 2] = 0, 0, _ANY_DEPTH_MM, 0
    return Displacement(Grid(grid.shape, affine), vectors)


def _is_field(path: Path) -> bool:
    return split_extension(path.name)[1] in (".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd")


def read_transform(path: Path) -> Transform:
    """Read a transform of ours, or of ANTs or ITK: a composite, a matrix or a warp. A 2D one leaves z as it is."""
    require_file(path)
    if _is_field(path):
        return Transform((_read_field(path),))
    if path.suffix.lower() in _MATRIX_EXTENSIONS:
        return _read_matrices(path)
    with _members(path) as members:
        return Transform(tuple(_decode(kind, parameters[()], fixed, path) for kind, parameters, fixed in members))


def holds_matrices_only(path: Path) -> bool:
    """Whether a transform can be inverted exactly. No field is read."""
    if _is_field(path):
        return False
    if path.suffix.lower() in _MATRIX_EXTENSIONS:
        return all(isinstance(step, Linear) for step in _read_matrices(path).steps)
    with _members(path) as members:
        return not any("Field" in kind for kind, _, _ in members)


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
