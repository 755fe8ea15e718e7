"""4D images that need not fit in memory: NIfTI a volume at a time, and a scratch file that also gives slabs."""

from __future__ import annotations

import gzip
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.files import atomic
from bmcr_app.io.images import nifti

MAX_VALUES = 2**33


def series_shape(path: Path) -> tuple[Grid, int]:
    """The grid and the number of volumes, from the header."""
    image, grid = nifti.open_image(path, most_voxels=MAX_VALUES)
    if len(image.shape) > 4 or image.get_data_dtype().kind not in "iuf":
        raise DataError(f"{path} has shape {image.shape} and type {image.get_data_dtype()}. Give real 4D data.")
    return grid, image.shape[3] if len(image.shape) == 4 else 1


def header_seconds(path: Path) -> float | None:
    """The time between volumes, if the header gives it with a unit."""
    header = nifti.open_image(path, most_voxels=MAX_VALUES)[0].header
    seconds = float(header["pixdim"][4]) * {"sec": 1, "msec": 1e-3, "usec": 1e-6}.get(header.get_xyzt_units()[1], 0)
    return seconds if seconds > 0 else None


def header_slice_axis(path: Path) -> str | None:
    """i, j or k, if the header says across which axis the slices were taken."""
    axis = nifti.open_image(path, most_voxels=MAX_VALUES)[0].header.get_dim_info()[2]
    return None if axis is None else "ijk"[axis]


def read_series(path: Path, volumes: Iterable[int] | None = None) -> Iterator[Array]:
    """Each volume, or some in rising order, as float32 with NaN and infinity as 0."""
    image, _ = nifti.open_image(path, most_voxels=MAX_VALUES, mmap=False, keep_file_open=True)
    nifti.check_length(path, image)
    for number in range(series_shape(path)[1]) if volumes is None else volumes:
        try:
            data = image.dataobj[..., int(number)] if len(image.shape) == 4 else image.dataobj[...]
        except nifti.DAMAGE as error:
            raise UnreadableError(f"{path} is damaged or cut short ({error}). Export or copy it again.") from None
        yield np.nan_to_num(data.astype(np.float32), copy=False, nan=0, posinf=0, neginf=0)


def read_rows(path: Path, mask: Array, volumes: Array | None = None) -> Array:
    """A row for each voxel of a mask, and a column for each volume."""
    count = series_shape(path)[1] if volumes is None else len(volumes)
    rows, where = np.empty((np.count_nonzero(mask), count), np.float32, order="F"), np.nonzero(mask)
    for column, data in enumerate(read_series(path, volumes)):
        rows[:, column] = data[where]
    return rows


def write_series(path: Path, grid: Grid, count: int, volumes: Iterable[Array], *, seconds: float | None = None) -> None:
    """`seconds` is the time between volumes."""
    image = nifti.as_image(Volume(np.broadcast_to(np.float32(0), (*grid.shape, count)), grid.affine))
    if seconds:
        image.header["pixdim"][4] = seconds
        image.header.set_xyzt_units("mm", "sec")
    image.header.set_slope_inter(1, 0)
    with atomic(path) as temporary, temporary.open("wb") as file:
        packed = path.suffix == ".gz"
        with gzip.GzipFile("", "wb", 1, file, mtime=0) if packed else file as stream:
            image.header.write_to(stream)
            for _, data in zip(range(count), volumes, strict=True):
                stream.write(data.astype(np.float32, copy=False).tobytes(order="F"))


@dataclass(frozen=True)
class ScratchSeries:
    """Volumes of float32 in a plain file. It is read and written, not mapped, so that it never counts as memory."""

    path: Path
    shape: tuple[int, ...]
    count: int

    def _offset(self, volume: int, plane: int) -> int:
        return 4 * self.shape[0] * self.shape[1] * (volume * self.shape[2] + plane)

    def read(self, volume: int, planes: slice = slice(None)) -> Array:
        """One volume, or a run of its planes along the third axis."""
        first, stop, _ = planes.indices(self.shape[2])
        shape = (*self.shape[:2], stop - first)
        values = np.fromfile(self.path, np.float32, int(np.prod(shape)), offset=self._offset(int(volume), first))
        return values.reshape(shape, order="F")

    def write(self, volume: int, data: Array, first_plane: int = 0) -> None:
        self.path.touch()
        with self.path.open("r+b") as stream:
            stream.seek(self._offset(int(volume), first_plane))
            stream.write(data.astype(np.float32, copy=False).tobytes(order="F"))

    def mean(self, volumes: Array) -> Array:
        return sum((self.read(volume) for volume in volumes[1:]), self.read(volumes[0])) / np.float32(len(volumes))
