"""Images as the page reads them: one compressed plane at a time, whatever the size of the volume."""

from __future__ import annotations

import json
import math
import os
import tempfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.openers import ImageOpener
from numcodecs import Blosc

from bmcr_app.core.errors import UnreadableError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.spaces.midline import upright_grid
from bmcr_app.spaces.resample import sample_nearest

_CODEC = Blosc("zstd", 1, Blosc.SHUFFLE)
_SLAB_VOXELS = 2**22
_SAMPLE = 20_000
_KEPT_BITS = np.uint32(0xFFFFF000)
"""Of a float32. What is dropped is under 0.05% of a value, and would not compress."""


def pack(values: Array) -> bytes:
    return bytes(_CODEC.encode(np.ascontiguousarray(values)))


def pack_json(content: Any) -> bytes:
    return json.dumps(content, separators=(",", ":"), allow_nan=False, default=lambda value: value.tolist()).encode()


def world_axes(grid: Grid) -> list[int]:
    """The RAS axis along which each index runs."""
    return np.abs(grid.affine[:3, :3]).argmax(axis=0).tolist()


def is_upright(grid: Grid) -> bool:
    """Whether the grid's axes follow the world's, to a hundredth of a voxel at its far end."""
    strays = np.sort(np.abs(grid.affine[:3, :3]), axis=0)[1] * grid.shape
    return bool(strays.max() < 0.01 * grid.spacing.min())


def sectioned_grid(around: Grid, spacing_mm: float, axis: int) -> Grid:
    """An `upright_grid` whose first axis runs along the world's `axis`."""
    grid = upright_grid(around, spacing_mm)
    order = [axis, *(other for other in range(3) if other != axis)]
    return Grid(tuple(grid.shape[one] for one in order), grid.affine[:, [*order, 3]])


def plane_points(grid: Grid, section: int) -> Array:
    """Where the pixels of one section lie: (row, column, 3)."""
    return grid.crop((slice(section, section + 1), slice(None), slice(None))).points()[0]


class Resource(ABC):
    """A folder of the site whose files are made when they are asked for."""

    @abstractmethod
    def names(self) -> Iterator[str]: ...

    @abstractmethod
    def read(self, name: str) -> bytes: ...


class PlaneStack(Resource):
    """Planes on an upright `grid`, which is indexed (section, row, column). Its first axis is the space's."""

    @property
    @abstractmethod
    def grid(self) -> Grid: ...

    @abstractmethod
    def plane(self, section: int) -> Array:
        """(channel, row, column), as float32; labels as int32."""

    def about(self) -> dict[str, Any]:
        return {"shape": self.grid.shape, "affine": self.grid.affine, "type": self.plane(0).dtype.name}

    def names(self) -> Iterator[str]:
        yield "about.json"
        yield from (f"{section}.bin" for section in range(self.grid.shape[0]))

    def read(self, name: str) -> bytes:
        return pack_json(self.about()) if name == "about.json" else pack(self.plane(int(name.removesuffix(".bin"))))


class Scratch:
    """A temporary file without a name, so that it goes when the process does."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115

    def put(self, values: Array) -> tuple[int, int]:
        """Offset and length. Zeros take no room."""
        packed = pack(values) if values.any() else b""
        return self._file.seek(0, os.SEEK_END), self._file.write(packed)

    def get(self, offset: int, length: int, into: Array) -> None:
        if length:
            self._file.seek(offset)
            into[:] = np.frombuffer(_CODEC.decode(self._file.read(length)), into.dtype).reshape(into.shape)

    def close(self) -> None:
        self._file.close()


def read_slabs(path: Path, *, labels: bool) -> Iterator[tuple[int, slice, Array]]:
    """A NIfTI file in the order of its bytes: the channel, a run of the third axis, and those voxels."""
    shape = nifti.read_grid(path).shape
    step = max(1, _SLAB_VOXELS // (shape[0] * shape[1]))
    try:
        # One open stream: a proxy that opens the file for each slab would decompress it from its start each time.
        with ImageOpener(path) as stream:
            own = nib.load(path).dataobj
            layout = (*shape, math.prod(own.shape[3:])), own.dtype, own.offset, own.slope, own.inter
            voxels = ArrayProxy(stream.fobj, layout, mmap=False)
            for channel in range(voxels.shape[3]):
                for run in (slice(start, start + step) for start in range(0, shape[2], step)):
                    slab = voxels[:, :, run, channel]
                    if slab.dtype.kind == "f" and (labels or not np.isfinite(slab).all()):
                        slab = np.where(np.isfinite(slab), np.rint(slab) if labels else slab, 0)
                    yield channel, run, slab.astype(np.int32 if labels else np.float32, copy=False)
    except (OSError, EOFError, ValueError, TypeError, zlib.error) as error:
        raise UnreadableError(f"{path} is damaged or cut short ({error}). Run bmcr-app again.") from None


class NiftiStack(PlaneStack):
    """A NIfTI file, cut across the world's `axis`.

    A compressed file can only be read from its start, so the first request copies it into `scratch`, in pieces.
    """

    def __init__(
        self,
        path: Path,
        axis: int,
        scratch: Scratch,
        *,
        labels: bool = False,
        exact: bool = False,
        signless: bool = False,
    ) -> None:
        self.path = path
        self._axis = axis
        self._scratch = scratch
        self._labels = labels
        self._exact = exact or labels
        self._signless = signless
        self._dtype = np.int32 if labels else np.float32

    @cached_property
    def _own(self) -> Grid:
        return nifti.read_grid(self.path)

    @cached_property
    def _order(self) -> list[int]:
        first = world_axes(self._own).index(self._axis)
        return [first, *(other for other in (2, 1, 0) if other != first)]

    @cached_property
    def grid(self) -> Grid:
        if not is_upright(self._own):
            return sectioned_grid(self._own, float(self._own.spacing.min()), self._axis)
        return Grid(tuple(self._own.shape[i] for i in self._order), self._own.affine[:, [*self._order, 3]])

    def _blocks(self) -> Iterator[tuple[int, list[slice], Array]]:
        """The channel, the box in `grid` and the values of each part of the image."""
        if is_upright(self._own):
            for channel, run, slab in read_slabs(self.path, labels=self._labels):
                yield channel, [run if i == 2 else slice(0, None) for i in self._order], slab.transpose(self._order)
            return
        whole = nifti.read_labels(self.path) if self._labels else nifti.read_volume(self.path, components=True)
        for channel, data in enumerate(np.moveaxis(whole.data.reshape(*self._own.shape, -1), 3, 0)):
            for run, part in self.grid.slabs():
                values = sample_nearest(Volume(data, whole.affine), part.points())
                yield channel, [run, slice(None), slice(None)], values.astype(self._dtype)

    @cached_property
    def _copy(self) -> tuple[list[tuple[int, list[slice], Array]], dict[str, float]]:
        """For each block, where its planes lie in the scratch file; and how bright the image is."""
        blocks, samples, top = [], [np.zeros(0)], 0.0
        for channel, box, values in self._blocks():
            if not values.any():  # most of a tracer's map
                blocks.append((channel, box, np.zeros((len(values), 2), int)))
                continue
            values = np.array(np.abs(values) if self._signless else values, order="C")
            if not self._exact:
                values.view(np.uint32)[:] &= _KEPT_BITS
                top = max(top, float(values.max()))
                some = values.ravel()[:: values.size // _SAMPLE | 1]
                samples.append(some[some > 0])
            blocks.append((channel, box, np.array([self._scratch.put(plane) for plane in values])))
        positive = np.concatenate(samples)
        bright = float(np.percentile(positive, 99.5)) if positive.size > 100 else top
        return blocks, {"window": bright or 1.0, "top": top or 1.0, "empty": not top}

    def plane(self, section: int) -> Array:
        blocks = self._copy[0]
        result = np.zeros((blocks[-1][0] + 1, *self.grid.shape[1:]), self._dtype)
        for channel, (run, rows, columns), places in blocks:
            if 0 <= section - run.start < len(places):
                offset, length = places[section - run.start].tolist()
                self._scratch.get(offset, length, result[channel, rows, columns])
        return result

    def about(self) -> dict[str, Any]:
        return {**super().about(), **self._copy[1]}
