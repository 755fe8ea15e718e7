"""Zeiss CZI files. Each scene is put together from its subblocks, at full resolution."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import imagecodecs
import numpy as np

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.geometry import Array
from bmcr_app.io.images.scene import BEST_RATIO, CONVERTERS, ImageHeader, Scene, as_pixel, check_claim, plane_axis

_AXIS_NAMES = {"T": "time", "Z": "z", "R": "rotation", "I": "illumination", "H": "phase", "V": "view", "B": "block"}
_RAW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 4, 5, 6
_SPLIT_BYTES = b"\x03\x01\x01"
"""The header of a subblock that has all its low bytes before the high ones."""


class _Block:
    """A subblock's place along each axis, and its pixels."""

    def __init__(self, entry: Any) -> None:
        self.entry = entry
        self.start = defaultdict(int, {axis.dimension: axis.start for axis in entry.dimension_entries})
        self.size = {axis.dimension: axis.size for axis in entry.dimension_entries}
        self.dtype = np.dtype(entry.dtype)

    def read(self) -> Array:
        """As (sample, row, column), with colours in the order red, green, blue."""
        segment, shape = self.entry.data_segment(), (self.size["Y"], self.size["X"], -1)
        if self.entry.compression in (_RAW, _JPEG_XR):
            return np.moveaxis(segment.data(resize=False).reshape(shape), 2, 0)
        packed = segment.data(raw=True)  # czifile does not know Zstandard, which is ZEN's default
        header_bytes = packed[0] if self.entry.compression == _ZSTD_WITH_HEADER else 0
        values = np.frombuffer(imagecodecs.zstd_decode(packed[header_bytes:]), np.uint8)
        if packed[:header_bytes] == _SPLIT_BYTES and self.dtype.base.itemsize == 2:
            values = values.reshape(2, -1).T.ravel()
        return np.moveaxis(values.view(self.dtype.base).reshape(shape)[..., 2::-1], 2, 0)


class _CziScene(Scene):
    def __init__(self, path: Path, blocks: Sequence[_Block], about: ElementTree.Element) -> None:
        def values(axis: str) -> range:
            starts = [block.start[axis] for block in blocks]
            return range(min(starts), max(starts) + 1)

        def size_mm(axis: str) -> float | None:
            return float(about.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value") or 0) * 1000 or None

        along = plane_axis({name: len(values(axis)) for axis, name in _AXIS_NAMES.items()}, path)
        if along not in (None, "z", "time"):
            raise DataError(f"{path} has several planes along its {along} axis. Fuse or export them in ZEN.")
        axis = "T" if along == "time" else "Z"
        planes, channels = values(axis), values("C")
        self._top, self._left = values("Y").start, values("X").start
        rows = max(block.start["Y"] + block.size["Y"] for block in blocks) - self._top
        columns = max(block.start["X"] + block.size["X"] for block in blocks) - self._left
        self._samples = 3 if blocks[0].dtype.shape else 1
        self._blocks = defaultdict(list)
        for block in sorted(blocks, key=lambda block: block.start["M"]):
            self._blocks[block.start[axis] - planes.start, block.start["C"] - channels.start].append(block)
        is_mosaic = any(len(own) > 1 for own in self._blocks.values())
        header = ImageHeader(
            (len(planes), len(channels) * self._samples, rows, columns),
            np.result_type(*{block.dtype.base for block in blocks}),
            rgb=self._samples == 3 and len(channels) == 1,
            pixel_mm=as_pixel(size_mm("Y"), size_mm("X")),
            spacing_mm=size_mm("Z"),
            channel_names=tuple(one.get("Name", "") for one in about.iterfind(".//Image/Dimensions/Channels/Channel")),
            timed=along == "time",
            notes=("its tiles are laid where the file puts them, without stitching or blending",) if is_mosaic else (),
        )
        super().__init__(path, header)
        check_claim(header, path.stat().st_size, BEST_RATIO if blocks[0].entry.compression else 100, path)

    def _read_channel(self, plane: int, channel: int, rows: slice) -> Array:
        if not (blocks := self._blocks.get((plane, channel))):
            raise UnreadableError(f"{self.path} lacks plane {plane + 1} of channel {channel + 1}.")
        band = np.zeros((self._samples, rows.stop - rows.start, self.header.shape[3]), self.header.dtype)
        if self.header.rgb and band.dtype == np.uint8 and len(blocks) > 1:
            band[:] = 255  # what a brightfield scan skipped is bare glass
        for block in blocks:
            top, left = block.start["Y"] - self._top - rows.start, block.start["X"] - self._left
            first, last = max(top, 0), min(top + block.size["Y"], band.shape[1])
            if first < last:
                band[:, first:last, left : left + block.size["X"]] = block.read()[:3, first - top : last - top]
        return band

    def decode(self, plane: int, rows: slice, channels: list[int]) -> Array:
        bands = {own: self._read_channel(plane, own, rows) for own in {one // self._samples for one in channels}}
        return np.stack([bands[channel // self._samples][channel % self._samples] for channel in channels])


def open_czi(path: Path, closing: ExitStack) -> list[Scene]:
    import czifile

    czi = closing.enter_context(czifile.CziFile(str(path), multifile=False))
    if max(czi.header.directory_position, czi.header.metadata_position) >= path.stat().st_size:
        raise UnreadableError(f"{path} is damaged or cut short (it ends before its directory).")
    scenes = defaultdict(list)
    for entry in czi.subblock_directory:
        if entry.stored_shape != entry.shape:  # a level of the pyramid
            continue
        block = _Block(entry)
        is_flat = all(size == 1 for axis, size in block.size.items() if axis not in "XYM")
        if entry.file_part or not is_flat or entry.compression not in (_RAW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER):
            raise DataError(f"{path} is split into parts, or compressed in a way that is not supported. {CONVERTERS}")
        scenes[block.start["S"]].append(block)
    about = ElementTree.fromstring(czi.metadata() or "<ImageDocument/>")
    return [_CziScene(path, blocks, about) for _, blocks in sorted(scenes.items())]
