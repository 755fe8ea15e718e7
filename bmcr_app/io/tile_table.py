"""Imported tiles: one table of positions for a whole brain, in place of a sidecar for each tile."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.io.series import Section
from bmcr_app.io.tables import as_written, read_table, write_table


def write_tile_table(path: Path, sections: Sequence[Section]) -> None:
    """Columns section, tile, x and y in µm, and file_1, file_2... as the sections give them."""
    header = ["section", "tile", "x", "y", *(f"file_{i + 1}" for i in range(len(sections[0].files[0])))]
    rows = (
        (section.number, name, f"{column * 1000:.4f}", f"{row * 1000:.4f}", *files)
        for section in sections
        for name, (row, column), files in zip(section.names, section.positions_mm, section.files, strict=True)
    )
    write_table(path, header, rows)


def read_tile_table(path: Path, spacing_mm: float) -> list[Section]:
    """File names are relative to the table."""
    table = read_table(path, ("section", "tile", "x", "y", "file_1"))
    if not len(table):
        raise DataError(f"{path} lists no tile. Import the tiles again.")
    positions = np.column_stack([table.numbers("y"), table.numbers("x")]) / 1000
    channels = [cells for name, cells in sorted(table.columns.items()) if name.startswith("file_")]
    rows_of, folder = defaultdict(list), str(path.parent)
    for row, number in enumerate(table.integers("section").tolist()):
        rows_of[number].append(row)
    return [
        Section(
            number,
            number * spacing_mm,
            [as_written(table.columns["tile"][row]) for row in rows],
            [[f"{folder}/{cells[row]}" for cells in channels] for row in rows],
            positions[rows],
        )
        for number, rows in sorted(rows_of.items())
    ]
