import pickle

import numpy as np
import pytest

from bmcr_app.core.errors import DataError
from bmcr_app.io.tiles.series import Section
from bmcr_app.io.tiles.tile_table import read_tile_table, write_tile_table

SECTIONS = [
    Section(
        3, 0.15, ["=a", "b é"], [["-s/a1.tif", "s/a2.tif"], ["s/b 1.tif", "s/#2.tif"]], np.array([[0, 1], [2, -3.5]])
    ),
    Section(10, 0.5, ["c"], [["t/e\u03011.tif", "t/c2.tif"]], np.array([[0.25, 1.2505]])),
]
EDITS = {
    "untouched": lambda text: text,
    "semicolons and decimal commas": lambda text: text.replace("\t", ";").replace(".0", ",0").replace(".5", ",5"),
    "headings as words": lambda text: text.replace("file_", "File "),
    "padded cells": lambda text: text.replace(".tif", ".tif "),
    "empty lines": lambda text: text.replace("\n", "\n\n"),
    "last row first": lambda text: "\n".join(text.splitlines()[row] for row in (0, 3, 1, 2)),
}


@pytest.fixture
def table(tmp_path):
    write_tile_table(tmp_path / "tiles.tsv", SECTIONS)
    return tmp_path / "tiles.tsv"


@pytest.mark.parametrize("edit", EDITS)
def test_tiles_come_back_as_they_were_listed(table, edit):
    table.write_text(EDITS[edit](table.read_text()))
    for found, listed in zip(pickle.loads(pickle.dumps(read_tile_table(table, 0.05))), SECTIONS, strict=True):
        assert (found.number, found.z_mm) == (listed.number, pytest.approx(listed.z_mm))
        assert list(found.names) == listed.names
        assert found.sources == [f"{table.parent}/{file}" for file in listed.sources]
        assert np.allclose(found.positions_mm, listed.positions_mm)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("t/c2.tif", "", "line 4: file_2 is ''"),
        ("250.0000", "nan", "line 4: y is 'nan'"),
        ("10\tc", "10.5\tc", "line 4: section is '10.5'"),
        ("t/c2.tif", "t/c2.tif\tt/c3.tif", "line 4 has 7 cells"),
    ],
)
def test_a_slip_in_one_row_is_named(table, old, new, said):
    table.write_text(table.read_text().replace(old, new))
    with pytest.raises(DataError, match=said):
        read_tile_table(table, 0.05)
