"""The shards of our Zarr arrays, written and read directly. Zarr's own layer takes longer than the compression.

A shard holds 8 × 8 chunks of one plane, each compressed by Blosc, and then their index (Zarr 3, `sharding_indexed`).
The files have the bytes that Zarr would write, so a section that is written again leaves those of a backup valid.
"""

from __future__ import annotations

import itertools
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import google_crc32c
import imagecodecs
import numpy as np

from bmcr_app.core.errors import UnreadableError
from bmcr_app.core.geometry import Array

CHUNK = 512
SHARD = 4096

_SIDE = SHARD // CHUNK
_ABSENT = np.iinfo(np.uint64).max
_INDEX_BYTES, _CHECKSUM_BYTES = _SIDE * _SIDE * 16, 4


def _morton_code(place: tuple[int, int]) -> int:
    """The bits of a chunk's row and column in turn, which is the order of the chunks in their shard."""
    return sum((along >> bit & 1) << (2 * bit + axis) for axis, along in enumerate(place) for bit in range(3))


def _checksum(index: bytes) -> bytes:
    return google_crc32c.value(index).to_bytes(_CHECKSUM_BYTES, "little")


def _pieces(span: range, size: int) -> Iterator[tuple[int, range]]:
    """The numbers of the cells of that size that a span crosses, each with the part that lies in it."""
    for number in range(span.start // size, -(-span.stop // size)) if span else ():
        yield number, range(max(span.start, number * size), min(span.stop, (number + 1) * size))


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
        return self.path / f"c/{channel}/{slot}/{row}/{column}"

    def compress(self, pixels: Array) -> bytes:
        """One chunk, which may be cut short by the plane's edge."""
        chunk: Any = np.zeros((CHUNK, CHUNK), self.dtype)  # Blosc shuffles by the array's own item size
        chunk[: pixels.shape[0], : pixels.shape[1]] = pixels
        options = {key: self.blosc[key] for key in ("shuffle", "blocksize")}
        level, compressor = self.blosc["clevel"], self.blosc["cname"]
        return bytes(imagecodecs.blosc_encode(chunk, level, compressor=compressor, numthreads=1, **options))

    def read(self, channel: int, slot: int, rows: slice, columns: slice) -> Array:
        """As `array[channel, slot, rows, columns]` in Zarr, for slices without a step."""
        down, across = range(self.shape[2])[rows], range(self.shape[3])[columns]
        pixels = np.zeros((len(down), len(across)), self.dtype)
        for (row, high), (column, wide) in itertools.product(_pieces(down, SHARD), _pieces(across, SHARD)):
            if (path := self.shard(channel, slot, row, column)).exists():
                with path.open("rb", buffering=0) as stream:
                    self._read_shard(stream, high, wide, pixels[_from(high, down.start), _from(wide, across.start)])
        return pixels

    def _read_shard(self, stream: BinaryIO, down: range, across: range, pixels: Array) -> None:
        index, chunk = _read_index(stream), np.empty((CHUNK, CHUNK), self.dtype)
        for (row, high), (column, wide) in itertools.product(_pieces(down, CHUNK), _pieces(across, CHUNK)):
            offset, size = index[row % _SIDE, column % _SIDE].tolist()
            if offset == _ABSENT:
                continue
            stream.seek(offset)
            try:
                imagecodecs.blosc_decode(stream.read(size), numthreads=1, out=chunk.data.cast("B"))
            except (imagecodecs.BloscError, ValueError):
                raise _damaged(stream) from None
            own = chunk[_from(high, row * CHUNK), _from(wide, column * CHUNK)]
            pixels[_from(high, down.start), _from(wide, across.start)] = own


def _damaged(stream: BinaryIO) -> UnreadableError:
    return UnreadableError(f"{stream.name} is damaged or cut short. Run bmcr-app again, which writes it anew.")


def _read_index(stream: BinaryIO) -> Array:
    """The offset and the size of each chunk, by its row and column."""
    stream.seek(max(stream.seek(0, os.SEEK_END) - _INDEX_BYTES - _CHECKSUM_BYTES, 0))
    index, checksum = stream.read(_INDEX_BYTES), stream.read(_CHECKSUM_BYTES)
    if _checksum(index) != checksum:
        raise _damaged(stream)
    return np.frombuffer(index, "<u8").reshape(_SIDE, _SIDE, 2)


def _write_shard(path: Path, chunks: dict[tuple[int, int], bytes]) -> None:
    index = np.full((_SIDE, _SIDE, 2), _ABSENT, "<u8")
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as stream:
        for place in sorted(chunks, key=_morton_code):
            index[place] = stream.tell(), len(chunks[place])
            stream.write(chunks[place])
        stream.write(index.tobytes() + _checksum(index.tobytes()))


class PlaneWriter:
    """Takes all channels of a section in bands, from top to bottom, and writes each shard once, whole.

    Only one row of chunks is held as pixels, and one row of shards in compressed form.
    """

    def __init__(self, array: ShardedArray, slot: int) -> None:
        self._array, self._slot, self._top = array, slot, 0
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
                _write_shard(array.shard(channel, self._slot, shard_row, shard_column), chunks)
            self._shards = {}
