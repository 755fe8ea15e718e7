"""MetaImage (.mha, .mhd), as ITK, elastix and the Allen Institute write it. Its world is LPS.

metaimageio cannot read a compressed file's header alone or a plane's matrix, and takes `HeaderSize = -1` for 0, which
shifts every voxel. So this is our own.
"""

from __future__ import annotations

import math
import zlib
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.images.header_override import HeaderOverride
from bmcr_app.io.images.stored_volume import LPS_SIGNS, StoredVolume, header_lines, mm_per_unit, ras_affine

_TYPES = {
    **{"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"},
    **{"UCHAR": "u1", "USHORT": "u2", "UINT": "u4", "ULONG": "u4", "ULONG_LONG": "u8"},
    **{"FLOAT": "f4", "DOUBLE": "f8"},
}
_ZLIB_OR_GZIP = zlib.MAX_WBITS | 32


class _Header(dict[str, str]):
    """Each method takes a key with its synonyms."""

    def numbers(self, *keys: str, default: Array) -> Array:
        stated = next((self[key] for key in keys if key in self), None)
        return default if stated is None else np.array(stated.split(), float)[: default.size].reshape(default.shape)

    def is_true(self, *keys: str) -> bool:
        return any(self.get(key, "").lower() in ("true", "t", "1") for key in keys)


def _read_values(file: Path, start: int, skip: int, dtype: np.dtype, count: int, *, compressed: bool) -> Array:
    """A `skip` of -1 says that the voxels are the end of the file."""
    size = count * dtype.itemsize
    with file.open("rb") as stream:
        if compressed:
            stream.seek(max(start, skip))
            values = np.frombuffer(bytearray(zlib.decompressobj(_ZLIB_OR_GZIP).decompress(stream.read(), size)), dtype)
        else:
            stream.seek(max(start, file.stat().st_size - size if skip == -1 else skip))
            values = np.fromfile(stream, dtype, count)
    if len(values) != count:
        raise ValueError(f"it holds {len(values):,} of its {count:,} values")
    return values


def open_metaimage(path: Path, override: HeaderOverride) -> StoredVolume:
    """Raises a ValueError or a LookupError for a damaged header."""
    with path.open("rb") as stream:
        lines = header_lines(stream, lambda line: line.startswith("ElementDataFile"))
        end = stream.tell()
    header = _Header((key.strip(), value.strip()) for key, _, value in (line.partition("=") for line in lines))
    sizes = [int(size) for size in header["DimSize"].split()]
    count, channels = int(header["NDims"]), int(header.get("ElementNumberOfChannels", 1))
    if count != len(sizes) or count not in (2, 3, 4):
        raise ValueError(f"NDims is {count}, and DimSize is {header['DimSize']}")
    stated = header["ElementDataFile"]
    if stated.upper().startswith("LIST") or "%" in stated or header.get("BinaryData", "").lower() == "false":
        raise DataError(f"{path} keeps its voxels as text, or in several files. Save it as one binary .mha file.")
    data_file, start = (path, end) if stated.upper() == "LOCAL" else (path.parent / stated, 0)
    order = ">" if header.is_true("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
    dtype = np.dtype(order + _TYPES[header["ElementType"].removeprefix("MET_").removesuffix("_ARRAY")])
    compressed, skip = header.is_true("CompressedData"), int(header.get("HeaderSize", 0))

    # As in ITK, the matrix alone gives the axes. AnatomicalOrientation names them by where they come from.
    directions = header.numbers("TransformMatrix", "Rotation", "Orientation", default=np.eye(count))
    spacing = header.numbers("ElementSpacing", "ElementSize", default=np.ones(count))
    origin = header.numbers("Offset", "Position", "Origin", default=np.zeros(count))
    scale = mm_per_unit(override.units or header.get("DistanceUnits", ""), path)
    affine = ras_affine(directions * spacing[:, None], origin, LPS_SIGNS, scale)

    def read() -> Array:
        values = _read_values(data_file, start, skip, dtype, channels * math.prod(sizes), compressed=compressed)
        return np.moveaxis(values.reshape(channels, *sizes, order="F"), 0, -1)

    shape = (*sizes, *[1] * (3 - count), channels) if channels > 1 else tuple(sizes)
    return StoredVolume(shape, dtype, affine, LPS_SIGNS, data_file, compressed, read)
