"""What every image format is read into: scenes with named axes, physical sizes and true values."""

from __future__ import annotations

import errno
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import BmcrError, DataError, UnreadableError
from bmcr_app.core.geometry import Array
from bmcr_app.core.resources import available_memory_gb

MAX_PLANE_PIXELS = 2**32
MAX_PLANES = 2**20
ALL_ROWS = slice(None)
CONVERTERS = "Convert it to OME-Zarr with bioformats2raw, or to OME-TIFF with Bio-Formats' bfconvert."

DEFLATE_RATIO, BEST_RATIO = 1100, 40_000
"""More than zlib, and than any codec, packs into one byte of a blank image."""

_HARMLESS_BYTES = 2**26
_PASSING = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN, errno.ESHUTDOWN, errno.EMFILE, errno.ENOMEM)
"""Troubles of a disk or a network, not of the file. Taken for damage, they would leave a gap that no rerun fills."""


@dataclass(frozen=True)
class ImageHeader:
    """What a file says of one image.

    Attributes
    ----------
    shape
        Planes, channels, rows and columns, after any orientation tag is applied.
    dtype
        The type of the true values, after any calibration.
    pixel_mm, spacing_mm
        The (row, column) size of a pixel and the distance between planes, where they are stated.
    size_is_sure
        False if the size comes from a resolution tag, which programs also fill in for printing.
    timed
        The planes are time points.
    maybe_planes
        The colours may be planes: tifffile marks three or four of them as RGB unless it is told otherwise.
    members
        The files of the OME dataset that the image belongs to.
    notes
        What the user should know of how it is read, as phrases to follow the file's name.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    rgb: bool = False
    pixel_mm: tuple[float, float] | None = None
    spacing_mm: float | None = None
    size_is_sure: bool = True
    name: str = ""
    channel_names: tuple[str, ...] = ()
    timed: bool = False
    maybe_planes: bool = False
    members: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def colours(self) -> int:
        """The number of channels without transparency."""
        return 3 if self.rgb else self.shape[1]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


@dataclass(frozen=True)
class StoredPlane:
    """The bytes of a file that are its one plane's true values, and those that tell the `date` of its writing."""

    shape: tuple[int, ...]
    dtype: np.dtype
    pixels: range
    date: range


class Scene(ABC):
    """One image of an open file. `banded` says whether some rows cost less to read than all of them."""

    banded = True
    palette: Array | None = None

    def __init__(self, path: Path, header: ImageHeader) -> None:
        self.path, self.header = path, header
        planes, channels, rows, columns = header.shape
        if rows * columns > MAX_PLANE_PIXELS:
            raise DataError(f"{path} is {columns} × {rows} pixels, past the limit of {MAX_PLANE_PIXELS:,}. Tile it.")
        check_plane_count(planes * channels, path)
        if min(header.shape) < 1:
            raise UnreadableError(f"{path} is damaged or cut short (its image is empty).")
        if header.dtype.kind not in "buif":
            raise DataError(f"{path} holds numbers of the type {header.dtype}. Save it as 8, 16 or 32 bit.")

    def read(self, plane: int = 0, rows: slice = ALL_ROWS, channels: Sequence[int] | None = None) -> Array:
        """True values as (channel, row, column), by default of every row and channel."""
        planes, count, height, width = self.header.shape
        wanted = list(range(count) if channels is None else channels)
        if plane >= planes or max(wanted) >= count:
            raise DataError(
                f"{self.path} has only {planes} plane(s) of {count} channels, fewer than the others. Export it again."
            )
        top, bottom, _ = rows.indices(height)
        needed = len(wanted) * (bottom - top if self.banded else height) * width * self.header.dtype.itemsize
        if needed > _HARMLESS_BYTES and needed > available_memory_gb() * 2**30:
            raise DataError(
                f"{self.path} is {width} × {height} pixels, which take {needed / 1e9:.1f} GB: more than the "
                "memory there is. Export it in tiles or with larger pixels, or run with more memory."
            )
        with reading(self.path):
            return self.decode(plane, slice(top, bottom), wanted)

    @abstractmethod
    def decode(self, plane: int, rows: slice, channels: list[int]) -> Array:
        """What `read` returns, for arguments that it has checked."""

    @property
    def stored_plane(self) -> StoredPlane | None:
        """None unless the file is one plane of one channel that needs no decoding."""
        return None

    def level_for(self, columns: int) -> Scene:
        """The coarsest level of its pyramid that has at least so many columns."""
        return self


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


def check_plane_count(count: int, path: Path) -> None:
    if count > MAX_PLANES:
        raise DataError(f"{path} claims {count:,} planes, past the limit of {MAX_PLANES:,}. Export it again.")


def check_claim(header: ImageHeader, stored_bytes: int, ratio: int, path: Path) -> None:
    """Refuse a header that claims more pixels than the stored bytes can hold, before memory is set aside for them."""
    if header.nbytes > max(_HARMLESS_BYTES, stored_bytes * ratio):
        planes, channels, rows, columns = header.shape
        raise DataError(
            f"{path} claims {planes * channels:,} plane(s) of {columns} × {rows} pixels, but holds only "
            f"{stored_bytes:,} bytes. Its header is wrong or its pixels are lost: export or copy it again."
        )


def plane_axis(sizes: Mapping[str, int], path: Path) -> str | None:
    """Of the axes besides channel, row and column, by name, the one along which there are several planes."""
    long = {name: size for name, size in sizes.items() if size > 1}
    if len(long) > 1 and "time" in long:
        raise time_error(long["time"], path)
    if len(long) > 1:
        axes = " and ".join(f"{name} ({size})" for name, size in long.items())
        raise DataError(
            f"{path} has the axes {axes}, so the order of its sections is ambiguous. Save it as OME-TIFF or as an "
            "ImageJ hyperstack, with slices and channels only."
        )
    return next(iter(long), None)


def time_error(count: int, path: Path) -> DataError:
    return DataError(
        f"{path} has a time axis (T) with {count} time points. Export a single time point, or, if they are really "
        "sections or channels, relabel the axis (in Fiji: Image > Properties)."
    )


def as_pixel(row_mm: float | None, column_mm: float | None) -> tuple[float, float] | None:
    return (row_mm, column_mm) if row_mm and column_mm else None


def notes_on(headers: Mapping[Path, Sequence[ImageHeader]]) -> list[str]:
    """Each note once, with the first file that it concerns."""
    files: dict[str, list[Path]] = {}
    for path, own in headers.items():
        for note in dict.fromkeys(note for header in own for note in header.notes):
            files.setdefault(note, []).append(path)
    return [
        f"{paths[0]}{f' and {len(paths) - 1} more' if len(paths) > 1 else ''}: {note}." for note, paths in files.items()
    ]
