"""Label images as this app writes them, read without nibabel, whose import is a third of `whereami`'s second."""

from __future__ import annotations

import gzip
import struct
import zlib
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume

_TYPES = {2: "<u1", 4: "<i2", 8: "<i4"}
_HEADER_BYTES = 352
_MAX_BYTES = 2**28
_MM = 2


def _plain(stream: gzip.GzipFile, near: Array | None, reach_mm: float) -> Volume | None:
    header = stream.read(_HEADER_BYTES)
    size, rank, *shape, code = struct.unpack_from("<i36x4h22xh", header)
    offset, slope, intercept, units = struct.unpack_from("<3f3xB", header, 108)
    sform, *matrix = struct.unpack_from("<h24x12f", header, 254)
    affine = np.array([*matrix, 0, 0, 0, 1]).reshape(4, 4)
    if (size, rank, offset, units & 7, header[344:348]) != (348, 3, _HEADER_BYTES, _MM, b"n+1\0") or code not in _TYPES:
        return None
    placed = sform > 0 and np.isfinite(affine).all() and np.linalg.matrix_rank(affine) == 4
    plane = shape[0] * shape[1] * np.dtype(_TYPES[code]).itemsize
    if not (placed and (np.isnan(slope) or (slope, intercept) == (1, 0)) and 0 < plane * shape[2] < _MAX_BYTES):
        return None
    grid, first, last = Grid(tuple(shape), affine), 0, shape[2] - 1
    if near is not None:
        planes, margin = grid.to_index(near)[:, 2], 1 + reach_mm * np.linalg.norm(np.linalg.inv(affine)[2, :3])
        first, last = np.clip([planes.min() - margin, planes.max() + margin], 0, last).astype(int).tolist()
    for _ in range(first):
        stream.read(plane)
    content = bytearray(plane * (last + 1 - first))
    if stream.readinto(content) < len(content) or (last == shape[2] - 1 and stream.read(1)):  # the end has a checksum
        return None
    grid = grid.crop((slice(None), slice(None), slice(first, last + 1)))
    return Volume(np.frombuffer(content, _TYPES[code]).reshape(grid.shape, order="F"), grid.affine)


def read_plain_labels(path: Path, near: Array | None = None, reach_mm: float = 0) -> Volume | None:
    """Gzipped 3D NIfTI-1 of unscaled whole numbers with an sform in mm. Other files, and damaged ones, give None.

    With `near`, points of shape (n, 3), only the planes within reach of them are kept, and later ones are not read.
    """
    try:
        with gzip.GzipFile(path) as stream:
            return _plain(stream, near, reach_mm)
    except (OSError, EOFError, ValueError, struct.error, zlib.error):
        return None
