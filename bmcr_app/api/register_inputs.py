"""A registration's inputs as users have them: NIfTI volumes, pictures with a pixel size, tables of landmarks."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError, DataWarning, UsageError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.io.files import require_file
from bmcr_app.io.images import nifti, raster
from bmcr_app.io.images.scene import notes_on
from bmcr_app.io.images.stated_sizes import StatedSizes
from bmcr_app.io.tables.tabular import Table, read_table
from bmcr_app.io.units import pixel_mm
from bmcr_app.registration.inputs import Landmarks
from bmcr_app.spaces.itk import picture_grid

MAX_PICTURE_PIXELS = 2**28


def read_image_file(path: Path, pixel_um: float | None) -> Volume:
    """A volume, or a picture in grey as one plane."""
    require_file(path)
    if nifti.is_volume_file(path):
        if pixel_um is not None:
            raise UsageError(f"{path} has its voxel size in its header. Leave out --pixel-size {pixel_um:g}.")
        return nifti.read_volume(path)
    if path.suffix.lower() in raster.VENDORS:
        raise raster.unknown_format(path)
    if not raster.is_image(path):
        raise DataError(f"{path} is not NIfTI, NRRD, MetaImage, TIFF, PNG or JPEG. Convert it to one of them.")
    if pixel_um is None:
        raise UsageError(f"{path} is a picture. Give the size of its pixels in µm with --pixel-size.")
    header = raster.read_header(path, photograph=True)
    planes, _, rows, columns = header.shape
    if planes > 1:
        raise DataError(f"{path} holds {planes} planes. Give one plane, or the volume as NIfTI.")
    if rows * columns > MAX_PICTURE_PIXELS:
        raise DataError(f"{path} is {columns} × {rows} pixels, past the limit of {MAX_PICTURE_PIXELS:,}. Shrink it.")
    size = pixel_mm(pixel_um, "--pixel-size")
    # One size stands for all the pictures of a registration, so it overrules their headers.
    stated = StatedSizes((size, size), None, "--pixel-size", "", "", overrules=True)
    for note in stated.check(header, path) + notes_on({path: [header]}):
        warnings.warn(note, DataWarning, stacklevel=2)
    return picture_as_volume(raster.read_image(path, photograph=True)[0, : header.colours], size)


def picture_as_volume(colours: Array, size_mm: float) -> Volume:
    """Pixels indexed (colour, row, column) as one grey plane, where ITK would put it."""
    grey = np.nan_to_num(colours.mean(axis=0, dtype=np.float32), copy=False, posinf=0, neginf=0)
    return Volume(grey.T[..., None], picture_grid(grey.shape[1], grey.shape[0], size_mm).affine)


def read_mask_file(path: Path, pixel_um: float | None) -> Volume:
    if nifti.is_volume_file(path):
        return nifti.read_mask(path)
    picture = read_image_file(path, pixel_um)
    if picture.data.max() <= 0:
        raise DataError(f"{path} is an empty mask: it is black throughout. Paint the region white.")
    # JPEG leaves faint rings around a painted region.
    floor = picture.data.max() / 2 if path.suffix.lower() in (".jpg", ".jpeg") else 0
    return picture.with_data(picture.data > floor)


def is_picture_plane(path: Path, volume: Volume) -> bool:
    """Whether ANTs takes the file that `volume` came from as a 2D image."""
    in_xy = volume.data.shape[2] == 1 and np.allclose(volume.affine[2, :2], 0)
    return in_xy and (not nifti.is_volume_file(path) or len(nifti.open_image(path)[0].shape) == 2)


def _points(table: Table, pixel_um: float | None) -> Array:
    if pixel_um is None:
        return table.points()
    pixels = np.c_[table.numbers("column"), table.numbers("row"), np.zeros(len(table))]
    return picture_grid(1, 1, pixel_mm(pixel_um, "--pixel-size")).to_world(pixels)


def read_landmarks(fixed_path: Path, moving_path: Path, pixel_um: float | None = None) -> Landmarks:
    """Points from two tables, paired by their `name` column if both have one, and else by their order."""
    columns = ("x", "y", "z") if pixel_um is None else ("column", "row")
    fixed, moving = (read_table(path, columns) for path in (fixed_path, moving_path))
    if len(fixed) != len(moving) or not len(fixed):
        raise DataError(
            f"{fixed_path} has {len(fixed)} landmarks and {moving_path} has {len(moving)}. Give the same ones in both."
        )
    order = list(range(len(fixed)))
    if "name" in fixed.columns and "name" in moving.columns:
        rows = {name.casefold(): row for row, name in enumerate(moving.columns["name"])}
        for row, name in enumerate(fixed.columns["name"]):
            if name.casefold() not in rows:
                raise fixed.complain(row, "name", f"a name that stands once here and once in {moving_path}")
            order[row] = rows.pop(name.casefold())
    return Landmarks(_points(fixed, pixel_um), _points(moving, pixel_um)[order])
