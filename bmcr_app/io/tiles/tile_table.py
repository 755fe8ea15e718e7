"""Imported tiles: one table of positions for a whole brain, in place of a sidecar for each tile."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import read_text
from bmcr_app.io.tables.tabular import MAX_TABLE_BYTES, as_written, read_table, without_apostrophe, write_table
from bmcr_app.io.tiles.series import Section, Series, parse_acquisition
from bmcr_app.io.tiles.tissuecyte import restaged

_PLACE = ("section", "tile", "x", "y")


def _header(channels: int) -> list[str]:
    return [*_PLACE, *(f"file_{i + 1}" for i in range(channels))]


def write_tile_table(path: Path, sections: Sequence[Section]) -> None:
    """Columns section, tile, x and y in µm, and file_1, file_2... as the sections give them."""
    rows = (
        (section.number, name, f"{column * 1000:.4f}", f"{row * 1000:.4f}", *files)
        for section in sections
        for name, (row, column), files in zip(section.names, section.positions_mm, section.files, strict=True)
    )
    write_table(path, _header(len(sections[0].files[0])), rows)


class _Names(Sequence[Any]):
    """The tiles of one section. A row is split only when it is asked for, since a brain has some 300,000."""

    def __init__(self, rows: list[str], folder: Path) -> None:
        self._rows, self._folder = rows, folder

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        return as_written(self._rows[index].split("\t")[1])


class _Files(_Names):
    def __getitem__(self, index: Any) -> Any:
        names = self._rows[index].split("\t")[len(_PLACE) :]
        return [f"{self._folder}/{without_apostrophe(name)}" for name in names]


def _read_untouched(path: Path) -> tuple[list[str], Array] | None:
    """Rows, and their section, y and x, if the table is still as it was written."""
    text = read_text(path, max_bytes=MAX_TABLE_BYTES)
    header, *rows = text.removesuffix("\n").split("\n")
    channels = header.count("\t") + 1 - len(_PLACE)
    if not rows or channels < 1 or header.split("\t") != _header(channels) or '"' in text:
        return None
    kinds = [("section", "i8"), ("tile", "U1"), ("x", "f8"), ("y", "f8"), ("files", "U1", (channels,))]
    try:
        cells = np.loadtxt(rows, dtype=kinds, delimiter="\t", comments=None, ndmin=1)
    except ValueError:
        return None
    places = np.column_stack([cells["section"], cells["y"], cells["x"]])
    padded = " " in text and any(mark in text for mark in (" \t", "\t ", " \n"))
    whole = len(cells) == len(rows) and np.isfinite(places).all() and (cells["files"] != "").all()
    return (rows, places) if whole and not padded else None


def _read_edited(path: Path) -> tuple[list[str], Array]:
    """The same of a table that has been through an editor or a spreadsheet."""
    table = read_table(path, _header(1))
    if not len(table):
        raise DataError(f"{path} lists no tile. Import the tiles again.")
    files = {int(found[1]): name for name in table.columns if (found := re.fullmatch(r"file[ _-]?([0-9]+)", name))}
    for name in files.values():
        if "" in table.columns[name]:
            raise table.complain(table.columns[name].index(""), name, "the name of the tile's file")
    columns = [table.columns[name] for name in (*_PLACE, *(files[channel] for channel in sorted(files)))]
    places = np.column_stack([table.integers("section"), table.numbers("y"), table.numbers("x")])
    return ["\t".join(cell.replace("\t", " ") for cell in row) for row in zip(*columns, strict=True)], places


def read_tile_table(path: Path, spacing_mm: float) -> list[Section]:
    """File names are relative to the table."""
    rows, places = _read_untouched(path) or _read_edited(path)
    order, sections = np.argsort(places[:, 0], kind="stable"), []
    for own in np.split(order, np.flatnonzero(np.diff(places[order, 0])) + 1):
        number, its_rows = int(places[own[0], 0]), [rows[row] for row in own.tolist()]
        names, files = _Names(its_rows, path.parent), _Files(its_rows, path.parent)
        sections.append(Section(number, number * spacing_mm, names, files, places[own, 1:] / 1000))
    return sections


def read_imported_tiles(entities: Mapping[str, str], folder: Path, sidecar: Mapping[str, Any], where: Path) -> Series:
    """A folder that `bmcr import tiles` wrote. Only a TissueCyte's stage is not known."""
    notes: list[str] = []
    parameters, stage_known = parse_acquisition(sidecar, where, notes), sidecar.get("StageAxesKnown", True)
    sections = read_tile_table(folder / "tiles.tsv", parameters.spacing_mm or 0)
    if not stage_known and not sidecar.get("PixelSizeChecked"):  # bmcr-app 0.1.0 took the nominal size
        parameters = replace(parameters, pixel_source="doubtful")
    if "StageAxes" in sidecar:
        sections, stage_known = restaged(sections, sidecar, where), True
    return Series(entities, folder, replace(parameters, stage_known=stage_known), sections, notes)
