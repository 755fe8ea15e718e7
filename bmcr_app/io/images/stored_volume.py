"""What the readers of NRRD and MetaImage have in common: a checked header, and voxels that are read when asked for."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.io.units import mm_per

LPS_SIGNS = (-1.0, -1.0, 1.0)
_MOST_HEADER_BYTES = 2**22


@dataclass
class StoredVolume:
    """It stands in for nibabel's array proxy. `shape` has three spatial axes, and a fourth if there are components.

    `affine` gives RAS mm, and `signs` turn a vector in the file's own world axes into RAS. `data_file` holds the
    voxels: `deflated` by gzip or zlib, or raw, or with None in another way.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    affine: Array
    signs: tuple[float, ...]
    data_file: Path
    deflated: bool | None
    read: Callable[[], Array]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @cached_property
    def _voxels(self) -> Array:
        return self.read().reshape(self.shape, order="F")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._voxels, dtype)

    def __getitem__(self, index: Any) -> Array:
        return self._voxels[index]


def header_lines(stream: BinaryIO, is_last: Callable[[str], bool]) -> list[str]:
    """A text header up to its last line, after which the stream is left."""
    lines: list[str] = []
    while raw := stream.readline(_MOST_HEADER_BYTES):
        if stream.tell() >= _MOST_HEADER_BYTES:
            raise ValueError("its header does not end")
        lines.append(os.fsdecode(raw).strip())
        if is_last(lines[-1]):
            break
    return lines


def mm_per_unit(unit: str, where: Path) -> float:
    """A header that states no unit is in millimetres, as ITK takes it. µ may be in UTF-8 or in Latin-1."""
    spelt = re.sub(rb"\xc2?\xb5|\xce\xbc", b"u", os.fsencode(unit)).decode(errors="replace")
    return {"": 1.0, "?": 1.0, "cm": 10.0}.get(spelt) or mm_per(spelt, where)


def ras_affine(axes: Array, origin: Array, signs: tuple[float, ...], scales: Array | float = 1.0) -> Array:
    """From each axis's step as a row, and the first voxel's centre, in units of `scales` mm. Time is left out."""
    count = min(len(origin), 3)
    affine = np.eye(4)
    affine[:count, :count] = axes[:count, :count].T
    affine[:count, 3] = origin[:count]
    affine[:count] *= np.reshape(np.broadcast_to(scales, len(origin))[:count], (-1, 1))
    return np.diag([*signs, 1.0]) @ affine
