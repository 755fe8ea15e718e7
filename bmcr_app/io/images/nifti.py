"""NIfTI in and out, and NRRD, MetaImage and TIFF stacks in. Whatever a header's unit, a `Volume` is in millimetres."""

from __future__ import annotations

import math
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import nibabel as nib
import nrrd
import numpy as np
from isal import igzip, isal_zlib

from bmcr_app.core.errors import DataError, DataWarning, MissingInputError, UnreadableError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.files import atomic, require_file, split_extension
from bmcr_app.io.images.header_override import AS_STATED, HeaderOverride
from bmcr_app.io.images.metaimage import open_metaimage
from bmcr_app.io.images.nrrd_files import open_nrrd
from bmcr_app.io.images.stored_volume import StoredVolume
from bmcr_app.io.images.tiff_volumes import open_tiff_volume
from bmcr_app.io.units import mm_per

EXTENSIONS = (".nii", ".nii.gz")
TIFF = (".tif", ".tiff")
"""Volumes only with a `HeaderOverride`."""
_OTHER_FORMATS = {
    **dict.fromkeys((".nrrd", ".nhdr"), ("NRRD", open_nrrd)),
    **dict.fromkeys((".mha", ".mhd"), ("MetaImage", open_metaimage)),
    **dict.fromkeys(TIFF, ("TIFF", open_tiff_volume)),
}
READABLE = (*EXTENSIONS, *(ending for ending in _OTHER_FORMATS if ending not in TIFF))
SELF_CONTAINED = (*EXTENSIONS, ".nrrd", ".mha")
"""For files that a run watches for changes, which it would miss in a second file of voxels."""
MAX_VOXELS = 2**31
_MM_PER_UNIT = {"meter": 1000.0, "micron": 0.001}
_UNZIP_ERROR: Any = isal_zlib.error  # its stub calls it an instance
DAMAGE = (OSError, EOFError, ValueError, zlib.error, _UNZIP_ERROR, nib.filebasedimages.ImageFileError, nrrd.NRRDError)
_DEFLATE_RATIO = 1032
"""No gzip or zlib stream unpacks to more than this many times its size."""
_EXACT_IN_FLOAT32 = 2**24
_PIECE_VOXELS = 2**20
_LARGEST_COUNT = 2**16 - 1


def is_nifti(path: Path) -> bool:
    return split_extension(path.name)[1] in EXTENSIONS


def is_volume_file(path: Path) -> bool:
    """Whether its name is that of NIfTI, NRRD or MetaImage."""
    return split_extension(path.name)[1] in READABLE


def _open_nifti(path: Path, override: HeaderOverride, **options: Any) -> tuple[Any, Array]:
    try:
        image = nib.load(path, **options)
    except (*DAMAGE, nib.spatialimages.HeaderDataError) as error:
        raise UnreadableError(f"{path} cannot be read as NIfTI ({error}). Export or copy it again.") from None
    if not isinstance(image, nib.Nifti1Pair):
        raise DataError(f"{path} is not a NIfTI, NRRD or MetaImage file. Convert it to .nii or .nii.gz.")
    return image, _affine_mm(path, image, override)


def _affine_mm(path: object, image: Any, override: HeaderOverride) -> Array:
    if not (override.orientation or image.header["sform_code"] or image.header["qform_code"]):
        raise DataError(
            f"{path} has no orientation (its qform and sform codes are both 0), so left and right are unknown. "
            "Set one of them with the program that wrote the file."
        )
    affine = image.affine.copy()  # the sform where there is one, else the qform
    stated_unit = _MM_PER_UNIT.get(image.header.get_xyzt_units()[0], 1.0)
    affine[:3] *= mm_per(override.units, "--units") if override.units else stated_unit
    return affine


def _open_other(path: Path, override: HeaderOverride) -> StoredVolume:
    name, open_format = _OTHER_FORMATS[path.suffix.lower()]
    try:
        stored = open_format(path, override)
    except KeyError as error:
        raise UnreadableError(f"{path} cannot be read as {name}: its header lacks, or misuses, {error}.") from None
    except (*DAMAGE, IndexError) as error:
        raise UnreadableError(f"{path} cannot be read as {name} ({error}). Export or copy it again.") from None
    if not stored.data_file.is_file():
        raise MissingInputError(f"{path} keeps its voxels in {stored.data_file}, which is missing. Put it back.")
    return stored


def _checked_grid(path: object, shape: tuple[int, ...], affine: Array, most_voxels: int) -> Grid:
    if math.prod(map(int, shape)) > most_voxels:
        raise DataError(f"{path} has shape {shape}, past the limit of {most_voxels:,} voxels. Downsample it.")
    if min(shape, default=0) < 1:
        raise DataError(f"{path} has shape {shape}, and so holds no voxel. Export it again.")
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise DataError(f"{path} has a degenerate voxel-to-world matrix, {affine[:3].tolist()}. Correct its header.")
    return Grid((*shape, 1, 1)[:3], affine)


def open_image(
    path: Path, override: HeaderOverride = AS_STATED, *, most_voxels: int = MAX_VOXELS, **options: Any
) -> tuple[Any, Grid]:
    """nibabel's image, with its header checked and its voxels not yet read, and its grid."""
    require_file(path)
    if path.suffix.lower() not in _OTHER_FORMATS:
        image, affine = _open_nifti(path, override, **options)
        return image, override.place(_checked_grid(path, image.shape, affine, most_voxels))
    stored = _open_other(path, override)
    grid = override.place(_checked_grid(path, stored.shape, stored.affine, most_voxels))
    return nib.Nifti2Image(stored, grid.affine, dtype=stored.dtype), grid


def check_length(path: Path, image: Any) -> None:
    """Refuse a file that is too short for what its header claims, before that much memory is asked for."""
    if isinstance(stored := image.dataobj, StoredVolume):
        file, deflated = stored.data_file, stored.deflated
    else:
        file = Path(image.file_map["image"].filename)
        deflated = {".gz": True, ".nii": False, ".img": False}.get(file.suffix.lower())
    claimed, size = math.prod(map(int, image.shape)) * image.get_data_dtype().itemsize, file.stat().st_size
    if deflated is not None and claimed > size * (_DEFLATE_RATIO if deflated else 1):
        raise UnreadableError(
            f"{path} is damaged or cut short: its header claims {' × '.join(map(str, image.shape))} voxels, which "
            f"{size:,} bytes cannot hold. Export or copy it again."
        )


def read_grid(path: Path, override: HeaderOverride = AS_STATED) -> Grid:
    """A file's grid, from its header alone."""
    return open_image(path, override)[1]


def read_volume(path: Path, override: HeaderOverride = AS_STATED, *, components: bool = False) -> Volume:
    """A 3D image in its stored type, with NaN and infinity as 0. `components` allows a fourth axis."""
    return _read_planes(path, *open_image(path, override), components=components)


def _unzip(path: Path, stored: Any) -> Array:
    """All voxels of a .nii.gz. ISA-L is three times as fast as zlib, and nibabel would hold them twice."""
    is_scaled = (stored.slope, stored.inter) != (1, 0) and stored.dtype.kind in "iuf"
    data = np.zeros(math.prod(stored.shape), np.result_type(stored.dtype, np.float32) if is_scaled else stored.dtype)
    with igzip.open(path, "rb") as stream:
        stream.read(stored.offset)
        for start in range(0, len(data), _PIECE_VOXELS):
            piece = data[start : start + _PIECE_VOXELS]
            content = stream.read(len(piece) * stored.dtype.itemsize)
            if len(content) < len(piece) * stored.dtype.itemsize:
                raise EOFError(f"it ends before the last of its {len(data):,} voxels")
            if np.frombuffer(content, np.uint8).max():  # zeros that are never touched take no memory
                piece[:] = np.frombuffer(content, stored.dtype)
            if is_scaled:
                piece *= stored.slope
                piece += stored.inter
    return data


def _read_planes(
    path: Path, image: Any, grid: Grid, planes: slice | None = None, *, components: bool = False
) -> Volume:
    """`planes` are along the last axis. The file is read no further than they reach."""
    check_length(path, image)
    if planes:
        grid = grid.crop((slice(None), slice(None), planes))
    try:
        if not planes and split_extension(path.name)[1] == ".nii.gz":
            data = _unzip(path, image.dataobj)
        else:
            data = np.asarray(image.dataobj[:, :, planes] if planes else image.dataobj)
        data = data.reshape(*grid.shape, -1, order="F")
    except DAMAGE as error:
        raise UnreadableError(f"{path} is damaged or cut short ({error}). Export or copy it again.") from None
    return _as_volume(path, data, grid, image.shape, components=components)


def _as_volume(path: object, data: Array, grid: Grid, shape: tuple[int, ...], *, components: bool) -> Volume:
    """`data` has four axes, and `shape` is the one that its header gives."""
    if data.dtype.kind not in "iuf":
        raise DataError(f"{path} holds values of type {data.dtype}. Save it with one real number per voxel.")
    if data.shape[3] == 1:
        data = data[..., 0]
    elif not components:
        raise DataError(f"{path} has shape {shape}, but one 3D volume is needed. Extract the one you mean.")
    if data.dtype.kind == "f" and not np.isfinite([data.min(), data.max()]).all():
        data = np.nan_to_num(data, nan=0, posinf=0, neginf=0)
    return Volume(data.astype(data.dtype.newbyteorder("="), copy=False), grid.affine)


def grid_of(image: Any, name: str) -> Grid:
    """The grid of a nibabel image, checked as that of a file is. `name` is what messages call it."""
    if image.affine is None:
        raise DataError(f"{name} has no affine, so its place is unknown. Give the matrix from voxels to RAS mm.")
    affine = _affine_mm(name, image, AS_STATED) if isinstance(image, nib.Nifti1Pair) else image.affine.copy()
    return _checked_grid(name, image.shape, affine, MAX_VOXELS)


def volume_of(image: Any, name: str, *, components: bool = False) -> Volume:
    """What `read_volume` would give if a nibabel image were saved. The voxels may be the image's own."""
    grid = grid_of(image, name)
    try:
        data = np.asarray(image.dataobj).reshape(*grid.shape, -1, order="F")
    except DAMAGE as error:
        raise UnreadableError(f"{name} is damaged or cut short ({error}). Export or copy it again.") from None
    data = data.view(np.uint8) if data.dtype.kind == "b" else data
    return _as_volume(name, data, grid, image.shape, components=components)


def as_labels(data: Array, where: object) -> Array:
    """Region ids as whole numbers, in the smallest type that ANTs and nibabel both read."""
    if data.dtype.kind == "f":
        rounded = np.rint(data)
        if np.abs(data - rounded).max() > 0.01:
            raise DataError(f"{where} holds fractions, so it is not a label image. Give one with whole region ids.")
        data = rounded
    low, high = int(data.min()), int(data.max())
    if data.dtype == np.float32 and max(high, -low) > _EXACT_IN_FLOAT32:
        large = np.unique(data[np.abs(data) > _EXACT_IN_FLOAT32])
        text = (
            f"{where} is stored as float32, which cannot hold ids above 2²⁴ = {_EXACT_IN_FLOAT32:,} exactly. "
            f"{len(large)} of its ids, such as {int(large[0])}, may have been rounded, so their regions may be merged "
            "or have another region's name. Save the original labels as 32-bit integers."
        )
        warnings.warn(DataWarning(text), stacklevel=2)
    for dtype in (np.uint8, np.int16, np.int32, np.uint32):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return data.astype(dtype)
    raise DataError(f"{where} holds ids from {low} to {high}. Renumber them to fit 32 bits.")


def _planes_near(grid: Grid, points: Array, reach_mm: float) -> slice:
    planes_a_mm = np.linalg.norm(np.linalg.inv(grid.affine)[2, :3])
    planes, margin = grid.to_index(points)[:, 2], 1 + reach_mm * planes_a_mm
    first, last = np.clip([planes.min() - margin, planes.max() + margin], 0, grid.shape[2] - 1).astype(int).tolist()
    return slice(first, last + 1)


def read_labels(
    path: Path, near: Array | None = None, reach_mm: float = 0, *, override: HeaderOverride = AS_STATED
) -> Volume:
    """Region ids. With `near`, points of shape (n, 3), only the planes within reach of them are read."""
    image, grid = open_image(path, override)
    planes = _planes_near(grid, near, reach_mm) if near is not None and image.ndim > 2 else None
    volume = _read_planes(path, image, grid, planes)
    return volume.with_data(as_labels(volume.data, path))


def read_mask(path: Path, override: HeaderOverride = AS_STATED, *, allow_empty: bool = False) -> Volume:
    """True where a label image is not 0, or where a probability map reaches a half."""
    volume = read_volume(path, override)
    mask = volume.data >= 0.5
    if not allow_empty and not mask.any():
        raise DataError(f"{path} is an empty mask: no voxel reaches 0.5. Give a mask with ones inside the region.")
    return volume.with_data(mask)


def as_image(volume: Volume) -> Any:
    """nibabel's image in millimetres, with qform and sform alike."""
    image = nib.Nifti1Image(volume.data, volume.affine)
    image.set_qform(volume.affine, code="scanner")
    image.set_sform(volume.affine, code="scanner")
    image.header.set_xyzt_units("mm")
    return image


@contextmanager
def _voxel_stream(path: Path, header: Any) -> Iterator[Callable[[Array], None]]:
    """Writes a header, and gives the function that appends voxels in the file's order."""
    with atomic(path) as temporary, temporary.open("wb") as file:
        # Neither a name nor a time, so that the same voxels give the same bytes.
        zipped = path.suffix.lower() == ".gz"
        with igzip.GzipFile("", "wb", 1, file, mtime=0) if zipped else nullcontext(file) as stream:
            header.write_to(stream)

            def append(voxels: Array) -> None:
                planes = max(1, _PIECE_VOXELS // math.prod(voxels.shape[:2]))
                for start in range(0, voxels.shape[2], planes):
                    piece = np.asarray(voxels[:, :, start : start + planes], header.get_data_dtype(), order="F")
                    stream.write(piece.ravel("F").view(np.uint8).data)

            yield append


def _header(shape: tuple[int, ...], affine: Array, dtype: Any, step: float = 1) -> Any:
    image = as_image(Volume(np.broadcast_to(np.zeros((), dtype), shape), affine))
    image.update_header()
    image.header.set_slope_inter(step, 0)
    return image.header


def write_volume(path: Path, volume: Volume, *, intent: str | None = None) -> None:
    data = volume.data
    if data.dtype.kind == "b":
        data = data.view(np.uint8)
    elif data.dtype.kind != "f" and data.dtype.itemsize == 8:
        data = as_labels(data, path)
    header = _header(data.shape, volume.affine, np.float32 if data.dtype.kind == "f" else data.dtype)
    if intent:
        header.set_intent(intent)
    data = data.reshape(*data.shape, *[1] * (3 - data.ndim))
    with _voxel_stream(path, header) as append:
        for component in np.ndindex(data.shape[:2:-1]):
            append(data[:, :, :, *component[::-1]])


@contextmanager
def slab_writer(path: Path, grid: Grid, *, largest: float | None = None) -> Iterator[Callable[[Array], None]]:
    """Write a volume without holding it. The function that this gives takes the runs of its last axis, in order.

    Values from 0 to `largest`, if that is given, are stored in 16 bits, which the header's slope turns back into them.
    """
    if largest is None:
        with _voxel_stream(path, _header(grid.shape, grid.affine, np.float32)) as append:
            yield append
    else:
        step = 2.0 ** math.ceil(math.log2((largest or 1) / _LARGEST_COUNT))  # a power of two adds no error of its own
        with _voxel_stream(path, _header(grid.shape, grid.affine, np.uint16, step)) as append:
            yield lambda slab: append(np.rint(slab / np.float32(step)).clip(0, _LARGEST_COUNT))
