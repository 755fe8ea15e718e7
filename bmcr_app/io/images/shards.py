"""The shards of our Zarr arrays, written and read directly. Zarr's own layer takes longer than the compression.

A shard holds 8 × 8 chunks of one plane, each compressed by Blosc, and then their index (Zarr 3, `sharding_indexed`).
The files have the bytes that Zarr would write, so a section that is written again leaves those of a backup valid.
"""

from __future__ import annotations

import itertools
import json
import os
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import google_crc32c
import imagecodecs
import numpy as np

from bmcr_app.core.errors import UnreadableError
from bmcr_app.core.geometry import Array

CHUNK = 512
SHARD = 4096

ChunkReader = Callable[[int, int, int, int], Array | None]

_SIDE = SHARD // CHUNK
_ABSENT = np.iinfo(np.uint64).max
_INDEX_BYTES, _CHECKSUM_BYTES = _SIDE * _SIDE * 16, 4


@cache
def _morton_code(place: tuple[int, int]) -> int:
    """The bits of a chunk's row and column in turn, which is the order of the chunks in their shard."""
    return sum((along >> bit & 1) << (2 * bit + axis) for axis, along in enumerate(place) for bit in range(3))


def _checksum(index: bytes) -> bytes:
    return google_crc32c.value(index).to_bytes(_CHECKSUM_BYTES, "little")


def _pieces(span: range) -> Iterator[tuple[int, range]]:
    """The numbers of the chunks that a span of pixels crosses, each with the part that lies in it."""
    for number in range(span.start // CHUNK, -(-span.stop // CHUNK)) if span else ():
        yield number, range(max(span.start, number * CHUNK), min(span.stop, (number + 1) * CHUNK))


def _key(channel: int, slot: int, row: int, column: int) -> str:
    return f"c/{channel}/{slot}/{row}/{column}"


def _from(span: range, start: int) -> slice:
    return slice(span.start - start, span.stop - start)


@dataclass(frozen=True)
class ShardedArray:
    """An array indexed (channel, section, row, column), as `Pyramid.prepare` makes them. What is not stored is 0."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    blosc: dict[str, Any]

    @classmethod
    def open(cls, path: Path) -> ShardedArray:
        metadata = json.loads((path / "zarr.json").read_bytes())
        blosc = metadata["codecs"][0]["configuration"]["codecs"][-1]["configuration"]
        return cls(path, tuple(metadata["shape"]), np.dtype(metadata["data_type"]), blosc)

    def shard(self, channel: int, slot: int, row: int, column: int) -> Path:
        """`row` and `column` count shards."""
        return self.path / _key(channel, slot, row, column)

    def compress(self, pixels: Array) -> bytes:
        """One chunk, which may be cut short by the plane's edge."""
        if pixels.shape != (CHUNK, CHUNK):
            cut, pixels = pixels, np.zeros((CHUNK, CHUNK), self.dtype)
            pixels[: cut.shape[0], : cut.shape[1]] = cut
        chunk: Any = np.ascontiguousarray(pixels, self.dtype)  # Blosc shuffles by the array's own item size
        options = {key: self.blosc[key] for key in ("shuffle", "blocksize")}
        level, compressor = self.blosc["clevel"], self.blosc["cname"]
        return bytes(imagecodecs.blosc_encode(chunk, level, compressor=compressor, numthreads=1, **options))

    def chunk(self, channel: int, slot: int, row: int, column: int, out: Array | None = None) -> Array | None:
        """None if it is empty. `row` and `column` count chunks. It is decoded into `out`, if that is given."""
        shard = f"{self.path}/{_key(channel, slot, row // _SIDE, column // _SIDE)}"  # a `Path` costs more than the read
        try:
            file = os.open(shard, os.O_RDONLY)
        except FileNotFoundError:
            return None
        try:
            offset, size = _read_index(file)[row % _SIDE, column % _SIDE].tolist()
            if offset == _ABSENT:
                return None
            target = None if out is None else out.reshape(-1).view(np.uint8).data
            content = imagecodecs.blosc_decode(os.pread(file, size, offset), numthreads=1, out=target)
            return np.frombuffer(content, self.dtype).reshape(CHUNK, CHUNK)
        except (imagecodecs.BloscError, ValueError):
            message = f"{shard} is damaged or cut short. Run bmcr-app again, which writes it anew."
            raise UnreadableError(message) from None
        finally:
            os.close(file)

    def read(self, channel: int, slot: int, rows: slice, columns: slice, chunks: ChunkReader | None = None) -> Array:
        """As `array[channel, slot, rows, columns]` in Zarr, for slices without a step.

        `chunks` stands in for `chunk`, for a caller who keeps a cache of them.
        """
        down, across = range(self.shape[2])[rows], range(self.shape[3])[columns]
        pixels = np.zeros((len(down), len(across)), self.dtype)
        for (row, high), (column, wide) in itertools.product(_pieces(down), _pieces(across)):
            if (chunk := (chunks or self.chunk)(channel, slot, row, column)) is not None:
                own = chunk[_from(high, row * CHUNK), _from(wide, column * CHUNK)]
                pixels[_from(high, down.start), _from(wide, across.start)] = own
        return pixels


class ChunkCache:
    """A `ChunkReader` that keeps the chunks last used. Each is valid until the next is asked for.

    They lie in one array, because the system hands out so much memory far faster at once than chunk by chunk.
    """

    def __init__(self, array: ShardedArray, capacity: int) -> None:
        self._array, self._kept = array, OrderedDict[tuple[int, ...], Array]()
        self._free = list(np.empty((capacity + 1, CHUNK, CHUNK), array.dtype))[::-1]

    def __call__(self, channel: int, slot: int, row: int, column: int) -> Array | None:
        if (key := (channel, slot, row, column)) not in self._kept:
            if self._array.chunk(*key, out=self._free[-1]) is None:
                return None
            self._kept[key] = self._free.pop()
            if not self._free:
                self._free.append(self._kept.popitem(last=False)[1])
        self._kept.move_to_end(key)
        return self._kept[key]


def _read_index(file: int) -> Array:
    """The offset and the size of each chunk, by its row and column."""
    size = _INDEX_BYTES + _CHECKSUM_BYTES
    end = os.pread(file, size, max(os.fstat(file).st_size - size, 0))
    index = end[:_INDEX_BYTES]
    if _checksum(index) != end[_INDEX_BYTES:]:
        raise ValueError("the index does not match its checksum")
    return np.frombuffer(index, "<u8").reshape(_SIDE, _SIDE, 2)


def _write_shard(path: Path, chunks: dict[tuple[int, int], bytes]) -> None:
    index = np.full((_SIDE, _SIDE, 2), _ABSENT, "<u8")
    with path.open("wb") as stream:
        for place in sorted(chunks, key=_morton_code):
            index[place] = stream.tell(), len(chunks[place])
            stream.write(chunks[place])
        stream.write(index.tobytes() + _checksum(index.tobytes()))


class PlaneWriter:
    """Takes all channels of a section in bands, from top to bottom, and writes each shard once, whole.

    Only one row of chunks is held as pixels, and one row of shards in compressed form. The files go to
    the folder `aside`, and `written` gives each by the shard that it is to become.
    """

    def __init__(self, array: ShardedArray, slot: int, aside: Path) -> None:
        self._array, self._slot, self._aside, self._top = array, slot, aside, 0
        self.written: dict[Path, Path] = {}
        self._waiting: list[Array] = []
        self._shards: dict[tuple[int, int], dict[tuple[int, int], bytes]] = {}

    def push(self, band: Array) -> None:
        """`band` is indexed (channel, row, column), and must not be changed afterwards."""
        self._waiting.append(band)
        rows = sum(one.shape[1] for one in self._waiting)
        ready = rows if self._top + rows == self._array.shape[2] else rows - rows % CHUNK
        if ready:
            pixels = np.concatenate(self._waiting, axis=1) if len(self._waiting) > 1 else band
            self._waiting = [pixels[:, ready:]] if ready < rows else []
            for top in range(0, ready, CHUNK):
                self._add_chunks(pixels[:, top : top + CHUNK])

    def _add_chunks(self, pixels: Array) -> None:
        array, (shard_row, row) = self._array, divmod(self._top // CHUNK, _SIDE)
        for channel, left in itertools.product(range(len(pixels)), range(0, pixels.shape[2], CHUNK)):
            chunk, (shard_column, column) = pixels[channel, :, left : left + CHUNK], divmod(left // CHUNK, _SIDE)
            if chunk[0].any() or chunk.max():  # the first row nearly always tells
                self._shards.setdefault((channel, shard_column), {})[row, column] = array.compress(chunk)
        self._top += pixels.shape[1]
        if self._top % SHARD == 0 or self._top == array.shape[2]:
            for (channel, shard_column), chunks in self._shards.items():
                path = self._aside / f"{array.path.name}-{channel}-{shard_row}-{shard_column}"
                _write_shard(path, chunks)
                self.written[array.shard(channel, self._slot, shard_row, shard_column)] = path
            self._shards = {}
