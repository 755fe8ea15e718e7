"""Sections in memory, made to look like the image files that the networks take."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.api.networks import ImageInputs
from bmcr_app.api.public.given import GivenImage, as_array, is_image
from bmcr_app.api.public.manners import WARNING, as_count, as_number, as_path, is_path, warn
from bmcr_app.api.public.sections import SectionArray
from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.io import units
from bmcr_app.io.images import raster
from bmcr_app.io.images.scene import ImageHeader
from bmcr_app.nets.sections import MAX_SECTION_PIXELS, ImageFile, Source

_PIXEL_TOLERANCE = 0.1
_COLOURS = (3, 4)


@dataclass(frozen=True)
class _ImageInMemory(ImageFile):
    """`planes[index]` is a section: (row, column), or (channel, row, column)."""

    planes: Any = None

    def sections(self, which: Sequence[int]) -> Iterator[Array]:
        for index in which:
            plane = np.asarray(self.planes[index])
            yield np.array(plane, _working_type(plane), order="C").reshape(self.shape[1:])


def _working_type(plane: Array) -> Any:
    """One that OpenCV takes. The copy also keeps the caller's array from any change."""
    return plane.dtype.newbyteorder("=") if plane.dtype.kind == "u" and plane.dtype.itemsize <= 2 else np.float32


@dataclass(frozen=True, eq=False)
class GivenSections:
    """`grid`, if the sections know where they lie, is indexed (section, row, column).

    A NIfTI image has `axes`, which are its own in that order.
    """

    image: ImageFile
    is_stack: bool
    pixel_mm: tuple[float, float] | None = None
    grid: Grid | None = None
    axes: tuple[int, ...] | None = None


def _in_memory(planes: Any, shape: tuple[int, ...], name: str, *, rgb: bool = False) -> ImageFile:
    dtype = np.dtype(planes.dtype)
    if dtype.kind not in "biuf":
        raise DataError(f"`{name}` holds values of type {dtype}. Give an array of real numbers.")
    if min(shape) < 1 or shape[2] * shape[3] > MAX_SECTION_PIXELS:
        raise DataError(f"`{name}` has sections of {shape[2:]} pixels. Give from 1 to {MAX_SECTION_PIXELS:,} each.")
    return _ImageInMemory(Path(f"`{name}`"), ImageHeader(shape, dtype, rgb=rgb), shape, planes=planes)


def _of_volume(given: Any, name: str) -> GivenSections:
    """Sections lie across the axis that has one voxel, or else the longest voxels."""
    volume = GivenImage.of(given, name).volume
    spacing, shape = volume.grid.spacing.round(7), volume.data.shape
    across = max(range(3), key=lambda axis: (shape[axis] == 1, spacing[axis], axis))
    axes = (across, *(axis for axis in (2, 1, 0) if axis != across))
    planes = volume.data.transpose(axes)
    image = _in_memory(planes, (len(planes), 1, *planes.shape[1:]), name)
    grid = Grid(planes.shape, volume.affine[:, [*axes, 3]])
    return GivenSections(image, len(planes) > 1, (spacing[axes[1]], spacing[axes[2]]), grid, axes)


def _of_array(given: Any, name: str, *, has_channels: bool) -> GivenSections:
    if is_image(given):
        return _of_volume(given, name)
    array = given if hasattr(given, "shape") and hasattr(given, "dtype") else as_array(given, name)
    shape = tuple(array.shape)
    if len(shape) not in (2, 3):
        raise UsageError(
            f"`{name}` has the shape {shape}. Give one channel: a section (rows, columns), or a stack "
            '(sections, rows, columns) such as subject.sections("tracer").'
        )
    if isinstance(given, SectionArray):
        height, width = given.pixel_size_um
        image = _in_memory(given, (shape[0], 1, *shape[1:]), name)
        return GivenSections(image, True, (height / 1000, width / 1000), Grid(shape, given.affine))
    if len(shape) == 2:
        return GivenSections(_in_memory(np.asarray(array)[None], (1, 1, *shape), name), False)
    if shape[2] < min(_COLOURS):  # as a stack, its sections would be too narrow to show anything
        raise UsageError(
            f"`{name}` has the shape {shape}, but the columns must come last. Give one channel, such as {name}[..., 0]."
        )
    if shape[2] in _COLOURS:
        colours = np.moveaxis(np.asarray(array)[..., :3], 2, 0)[None]
        return GivenSections(_in_memory(colours, colours.shape, name, rgb=True), False)
    if has_channels:
        return GivenSections(_in_memory(np.asarray(array)[None], (1, *shape), name), False)
    return GivenSections(_in_memory(array, (shape[0], 1, *shape[1:]), name), True)


def _is_picture(given: Any) -> bool:
    return is_path(given) and not is_image(given)


def _picture_file(given: Any, name: str) -> Path:
    if (path := as_path(given, name)).is_dir() and not raster.is_image(path):
        raise UsageError(f"{path} is a folder. Give one image at a time.")
    return path


def _sections(given: Any, name: str, *, has_channels: bool) -> GivenSections:
    if not _is_picture(given):
        return _of_array(given, name, has_channels=has_channels)
    image = ImageFile.open(_picture_file(given, name), has_channels=has_channels, alone=True)
    return GivenSections(image, image.shape[0] > 1, image.header.pixel_mm)


def _stated_mm(pixel_size_um: Any) -> tuple[float, float]:
    sizes = list(pixel_size_um) if np.ndim(pixel_size_um) == 1 else [pixel_size_um] * 2
    if len(sizes) != 2:
        raise UsageError(f"`pixel_size_um` is {pixel_size_um!r}. Give one number, or a pixel's height and width.")
    height, width = (units.pixel_mm(as_number(size, "pixel_size_um"), "`pixel_size_um`") for size in sizes)
    return height, width


def _pixel_mm(pixel_size_um: Any, own: tuple[float, float] | None, overrule: bool) -> tuple[float, float]:
    if pixel_size_um is None:
        if own is None:
            raise UsageError("An array does not state its pixel size. Give `pixel_size_um`, in µm.")
        height, width = (units.pixel_mm(size * 1000, "The header of `image`") for size in own)
        return height, width
    stated = _stated_mm(pixel_size_um)
    if own and not overrule and not np.allclose(own, stated, rtol=_PIXEL_TOLERANCE, atol=0):
        raise DataError(
            f"`image` has pixels of {own[0] * 1000:g} × {own[1] * 1000:g} µm, but `pixel_size_um` is {pixel_size_um}. "
            "Leave that out, or give overrule_header=True if the header is wrong."
        )
    return stated


def source_of(
    image: Any,
    pixel_size_um: Any,
    background: Any,
    channel: int | None,
    background_channel: int | None,
    *,
    overrule: bool,
    finds_cells: bool,
) -> tuple[Source, GivenSections, tuple[float, float]]:
    """The source for a method, what was given, and the height and width of a pixel in mm."""
    channel, background_channel = (
        number if number is None else as_count(number, name)
        for name, number in (("channel", channel), ("background_channel", background_channel))
    )
    if _is_picture(image) and (background is None or _is_picture(background)) and np.ndim(pixel_size_um) == 0:
        size_um = None if pixel_size_um is None else as_number(pixel_size_um, "pixel_size_um")
        other = None if background is None else _picture_file(background, "background")
        files = ImageInputs(_picture_file(image, "image"), size_um, channel, other, background_channel, overrule)
        (source,) = files.open(WARNING, finds_cells=finds_cells).values()
        return source, GivenSections(source.image, source.image.shape[0] > 1), files.pixel_mm
    given = _sections(image, "image", has_channels=bool(channel))
    pixel_mm = _pixel_mm(pixel_size_um, given.pixel_mm, overrule)
    behind = None if background is None else _sections(background, "background", has_channels=bool(background_channel))
    if behind and given.grid and behind.grid and not given.grid.matches(behind.grid):
        raise DataError("`image` and `background` do not have the same pixels in the same places.")
    source = Source(given.image, finds_cells, channel, background_channel, behind.image if behind else None)
    if source.assumption:
        warn(f"{given.image.path}: {source.assumption}.")
    return source, given, pixel_mm
