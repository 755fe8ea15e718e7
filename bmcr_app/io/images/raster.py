"""TIFF, PNG and JPEG files, as arrays indexed (plane, channel, row, column)."""

from __future__ import annotations

import errno
import logging
import math
import operator
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

from bmcr_app.core.errors import BmcrError, DataError, UnreadableError
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import list_folder
from bmcr_app.io.units import mm_per

TIFF = (".tif", ".tiff", ".btf")
EXTENSIONS = (*TIFF, ".png", ".jpg", ".jpeg")
MAX_PLANE_PIXELS = 2**32
_PASSING = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN, errno.ESHUTDOWN, errno.EMFILE, errno.ENOMEM)
"""Troubles of a disk or a network, not of the file. Taken for damage, they would leave a gap that no rerun fills."""

Image.MAX_IMAGE_PIXELS = None  # sections are far larger than Pillow expects; our own limit applies
logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # damage is reported once, by us


@dataclass(frozen=True)
class ImageHeader:
    """`shape` is (planes, channels, rows, columns). `pixel_mm` is (row, column), where an OME header gives it."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    rgb: bool = False
    pixel_mm: tuple[float, float] | None = None


def list_images(folder: Path) -> list[Path]:
    """The images in a folder, in natural order."""
    images = [path for path in list_folder(folder) if path.suffix.lower() in EXTENSIONS and not path.is_dir()]
    if not images:
        raise DataError(f"{folder} holds no TIFF, PNG or JPEG image. Give the folder that holds the images themselves.")
    return images


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises on a damaged file into one kind of error."""
    try:
        yield
    except (BmcrError, MemoryError):
        raise
    except FileNotFoundError:
        raise UnreadableError(f"{path} is missing.") from None
    except PermissionError:
        raise DataError(f"{path} may not be read by this user. Change its permissions.") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _PASSING:
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise UnreadableError(f"{path} is damaged or cut short ({error}).") from None


def _axis_groups(axes: str) -> list[list[int]]:
    """Which of a TIFF's axes count as planes, channels, rows and columns."""
    planes = [i for i, axis in enumerate(axes) if axis not in "CSYX"]
    return [planes, [i for i, axis in enumerate(axes) if axis in "CS"], [axes.index("Y")], [axes.index("X")]]


def _ome_pixel(tiff: Any, path: Path) -> tuple[float, float] | None:
    pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels") if tiff.is_ome else None
    if pixels is None or not all(f"PhysicalSize{axis}" in pixels.attrib for axis in "YX"):
        return None
    row, column = (
        float(pixels.attrib[f"PhysicalSize{axis}"]) * mm_per(pixels.get(f"PhysicalSize{axis}Unit", "um"), path)
        for axis in "YX"
    )
    return row, column


def _check_whole(tiff: Any, path: Path) -> None:
    """tifffile passes over what lies beyond a file's end, so one that is cut short can look like a smaller image."""
    handle, layout, last = tiff.filehandle, tiff.tiff, tiff.pages[-1]

    def number_at(offset: int, form: str) -> int:
        handle.seek(offset)
        return struct.unpack(form, handle.read(struct.calcsize(form)))[0]

    beyond = number_at(tiff.pages.next_page_offset, layout.offsetformat) >= handle.size - layout.tagnosize
    lost_tags = number_at(tiff.pages.first.offset, layout.tagnoformat) > len(tiff.pages.first.tags)
    if beyond or lost_tags or max(map(operator.add, last.dataoffsets, last.databytecounts)) > handle.size:
        raise UnreadableError(f"{path} is damaged or cut short (it ends after {handle.size:,} bytes).")


def _series(tiff: Any, path: Path) -> tuple[Any, tuple[int, ...]]:
    _check_whole(tiff, path)
    series = tiff.series[0]
    shape = tuple(math.prod(series.shape[i] for i in group) for group in _axis_groups(series.axes))
    _check_size(shape, path)
    if len(tiff.series) > 1 and all(other.shape == series.shape for other in tiff.series):
        return tiff.series, (shape[0] * len(tiff.series), *shape[1:])  # a stack that was saved page by page
    return [series], shape


def _check_size(shape: tuple[int, ...], path: Path) -> None:
    if shape[2] * shape[3] > MAX_PLANE_PIXELS:
        raise DataError(f"{path} is {shape[3]} × {shape[2]} pixels, past the limit of {MAX_PLANE_PIXELS:,}. Tile it.")


def read_header(path: Path) -> ImageHeader:
    with reading(path):
        if path.suffix.lower() in TIFF:
            with tifffile.TiffFile(path) as tiff:
                series, shape = _series(tiff, path)
                rgb = "S" in series[0].axes and shape[1] in (3, 4)
                return ImageHeader(shape, np.dtype(series[0].dtype), rgb, _ome_pixel(tiff, path))
        with Image.open(path) as image:
            channels = 1 if image.mode in ("1", "L", "LA") or image.mode.startswith("I") else 3
            shape = (1, channels, image.height, image.width)
            _check_size(shape, path)
            deep = any("16" in str(tile.args) for tile in image.tile)
            return ImageHeader(shape, np.dtype(np.uint16 if deep else np.uint8), channels == 3)


def read_image(path: Path) -> Array:
    """All of a file, in its stored type. A PNG's transparency is dropped."""
    with reading(path):
        if path.suffix.lower() in TIFF:
            with tifffile.TiffFile(path) as tiff:
                series, shape = _series(tiff, path)
                order = [i for group in _axis_groups(series[0].axes) for i in group]
                parts = [one.asarray(maxworkers=1).transpose(order).reshape(-1, *shape[1:]) for one in series]
                return (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(shape)
        channels = read_header(path).shape[1]
        if path.suffix.lower() == ".png":
            pixels = imagecodecs.png_decode(path.read_bytes())  # Pillow would cut 16-bit colour to 8
        else:
            with Image.open(path) as image:
                pixels = np.asarray(image.convert("RGB") if channels == 3 else image)
        return np.moveaxis(np.atleast_3d(pixels)[..., :channels], 2, 0)[None]


class TiffPlanes:
    """Bands of rows from a large TIFF, which decodes only the strips or tiles that they touch."""

    def __init__(self, path: Path) -> None:
        import zarr

        self._path = path
        with reading(path):
            self._tiff = tifffile.TiffFile(path)
            self._series, self.shape = _series(self._tiff, path)
            self._open = lambda series: zarr.open(series.aszarr(level=0), mode="r")

    def read(self, plane: int, rows: slice) -> Array:
        """Every channel of those rows, as (channel, row, column)."""
        which, plane = divmod(plane, self.shape[0] // len(self._series))
        series = self._series[which]
        groups = _axis_groups(series.axes)
        index = [slice(None)] * len(series.axes)
        for axis, at in zip(groups[0], np.unravel_index(plane, [series.shape[i] for i in groups[0]]), strict=True):
            index[axis] = slice(int(at), int(at) + 1)
        index[groups[2][0]] = rows
        with reading(self._path):
            band = self._open(series)[tuple(index)]
        return band.transpose([i for group in groups for i in group]).reshape(self.shape[1], -1, self.shape[3])

    def close(self) -> None:
        self._tiff.close()
