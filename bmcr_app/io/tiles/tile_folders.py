"""A folder of tiles named `ANYTHING-TILE_CHANNEL.tif` or `.png`. A brain has a million, so none is an object."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import is_stray

_TILE = re.compile(r".*-([0-9]{1,9})_([0-9]{1,6})\.(?:tiff?|png)", re.IGNORECASE)
_USUAL_ENDS = (b"_00.tif", b"_00.png")


def _numbers_in(name: str) -> tuple[int, int] | None:
    match = None if is_stray(name) else _TILE.fullmatch(name)
    return (int(match[1]), int(match[2])) if match else None


def _usual_numbers(listing: str) -> tuple[Array, Array, Array]:
    """Which names end as the microscope's do, and their tile and channel, read from the end of all at once."""
    text = np.frombuffer(bytes(20) + os.fsencode(f"/{listing}/"), np.uint8)
    slashes = np.flatnonzero(text == ord("/"))
    tails = np.ascontiguousarray(np.lib.stride_tricks.sliding_window_view(text, 17)[slashes[1:] - 17].T)
    digits = tails - np.uint8(ord("0"))
    usual = (digits[9] < 10) & (digits[11] < 10) & (digits[12] < 10) & (text[slashes[:-1] + 1] != ord("."))
    usual &= text[slashes[:-1] + 1] != ord("~")
    fixed = [0, 3, 4, 5, 6]  # all but the channel's digits
    endings = [tails[10:][fixed] == np.frombuffer(end, np.uint8)[fixed, None] for end in _USUAL_ENDS]
    usual &= endings[0].all(axis=0) | endings[1].all(axis=0)
    tiles, inside = np.zeros(len(usual), np.int64), usual.copy()
    for power in range(10):
        ended = inside & (digits[9 - power] > 9)
        usual[ended] = tails[9 - power, ended] == ord("-")
        inside &= ~ended
        if not inside.any():
            break
        tiles += digits[9 - power] * inside * np.int64(10**power)
    return usual & ~inside, tiles, digits[11] * np.int64(10) + digits[12]


class TileFolder:
    """`span` has the lowest and highest tile number, if there is a tile. `others` are the names that are no tiles."""

    def __init__(self, path: Path) -> None:
        names = os.listdir(path)  # noqa: PTH208
        self.path, self.listing = path, "/".join(names)
        usual, tiles, channels = (found[: len(names)] for found in _usual_numbers(self.listing))
        self.others = []
        for i in np.flatnonzero(~usual):
            if numbers := _numbers_in(names[i]):
                usual[i], (tiles[i], channels[i]) = True, numbers
            elif not is_stray(names[i]):
                self.others.append(names[i])
        keys = np.sort(tiles[usual] << 20 | channels[usual])
        for key in keys[1:][keys[1:] == keys[:-1]][:1].tolist():
            twins = sorted(name for name in names if _numbers_in(name) == divmod(key, 2**20))
            raise DataError(f"{path / twins[0]} and {twins[1]} are the same tile and channel. Remove one.")
        self.span = (int(keys[0] >> 20), int(keys[-1] >> 20)) if len(keys) else None
        self.files = len(keys)
        self.channels = set(np.flatnonzero(np.bincount(channels[usual])).tolist())

    def name(self, tile: int, channel: int) -> str:
        """A tile that is missing has a name too, which is that of no file."""
        return _names_by_numbers(self.listing).get((tile, channel)) or f"tile-{tile}_{channel:02}.tif"

    def file(self, tile: int, channel: int) -> str:
        return f"{self.path}/{self.name(tile, channel)}"


class ChannelFolders:
    """The same of a section whose channels lie in folders of their own. Their numbers overrule the files'."""

    def __init__(self, folders: Mapping[int, TileFolder]) -> None:
        for folder in (folder for folder in folders.values() if len(folder.channels) > 1):
            raise DataError(f"{folder.path} lies in one channel's folder, but holds several. Move the others away.")
        self._folders, first = folders, folders[min(folders)]
        self.path, self.others, self.channels = first.path, first.others, set(folders)
        ends = [end for folder in folders.values() for end in folder.span or ()]
        self.span, self.files = (min(ends), max(ends)), sum(folder.files for folder in folders.values())

    def file(self, tile: int, channel: int) -> str:
        folder = self._folders.get(channel)
        return (
            folder.file(tile, min(folder.channels)) if folder else f"{self.path}/tile-{tile}_{channel:02}.missing.tif"
        )


@lru_cache(maxsize=8)
def _names_by_numbers(listing: str) -> dict[tuple[int, int] | None, str]:
    return {_numbers_in(name): name for name in listing.split("/")}


class TileNames(Sequence[Any]):
    """The name of each tile's first channel."""

    def __init__(self, folder: TileFolder | ChannelFolders, tiles: range, channels: Sequence[int]) -> None:
        self._folder, self._tiles, self._channels = folder, tiles, channels

    def __len__(self) -> int:
        return len(self._tiles)

    def __getitem__(self, index: Any) -> Any:
        return self._folder.file(self._tiles[index], self._channels[0]).rpartition("/")[2]


class TileFiles(TileNames):
    """The path of each channel of each tile."""

    def __getitem__(self, index: Any) -> Any:
        return [self._folder.file(self._tiles[index], channel) for channel in self._channels]
