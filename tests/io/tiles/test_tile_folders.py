import re
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from bmcr_app.core.errors import DataError
from bmcr_app.io.tiles.tile_folders import TileFiles, TileFolder

NAMES = st.from_regex(
    r"(\._|~\$|é|a-)?[0-9]{0,2}[-_]?[0-9]{0,10}[_-][0-9]{1,3}\.(tif|TIF|tiff|png|txt)", fullmatch=True
)


def folder_of(names):
    with mock.patch("os.listdir", return_value=names):
        return TileFolder(Path("b-0001"))


@settings(max_examples=150)
@given(st.lists(NAMES.filter(lambda name: "\n" not in name), unique=True, max_size=6))
@example([])
@example(["-7_01.tif", "8_01.tif", "._a-9_01.tif", "a-123456789_99.tif", "a-1234567890_01.tif", "a-_01.tif"])
def test_tiles_are_found_as_by_reading_each_name_alone(names):
    matches = (re.fullmatch(r"(?![.~]).*-(\d{1,9})_(\d+)\.(?:tiff?|png)", name, re.IGNORECASE) for name in names)
    found = [((int(match[1]), int(match[2])), match[0]) for match in matches if match]
    if len(dict(found)) < len(found):
        with pytest.raises(DataError, match="same tile and channel"):
            folder_of(names)
        return
    folder, tiles = folder_of(names), [tile for (tile, _), _ in found]
    assert folder.span == ((min(tiles), max(tiles)) if found else None)
    assert folder.channels == {channel for (_, channel), _ in found}
    assert all(folder.name(*numbers) == name for numbers, name in found)


def test_a_missing_tile_keeps_its_place():
    files = TileFiles(folder_of(["a-0_01.tif", "a-2_01.tif"]), range(3), [1])
    assert list(files) == [["b-0001/a-0_01.tif"], ["b-0001/tile-1_01.tif"], ["b-0001/a-2_01.tif"]]
