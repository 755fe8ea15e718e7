"""Region names, as BIDS, spreadsheets, DSI Studio, ITK-SNAP and Slicer store them."""

from __future__ import annotations

import re
from pathlib import Path

from bmcr_app.core.errors import DataError
from bmcr_app.io.files import read_text
from bmcr_app.io.tables import NoHeaderError, as_written, read_table, split_rows

MAX_BYTES = 16 * 2**20
_INDEX_COLUMNS = ("index", "id", "value", "label")
_COLOURED_ROWS = (
    re.compile(r'(\d+)(?:\s+[\d.]+){6}\s+"(.*)"'),  # ITK-SNAP
    re.compile(r"(\d+)\s+(\S+)(?:\s+\d+){4}"),  # Slicer and FreeSurfer
)
_PLAIN_ROW = re.compile(r"""["']?(\d+)(?:\.0+)?["']?\s*([\t;,| ])\s*(\S.*)""")


def _with_header(path: Path) -> list[tuple[int, str]] | None:
    for column in _INDEX_COLUMNS:
        try:
            table = read_table(path, (column, "name"))
        except NoHeaderError:
            continue
        return list(zip(table.integers(column).tolist(), map(as_written, table.columns["name"]), strict=True))
    return None


def _without_header(path: Path, text: str) -> list[tuple[int, str]]:
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip("\t;,| ")]
    lines = [(n, line) for n, line in lines if not line.startswith("#")]
    for pattern in _COLOURED_ROWS:
        matches = [pattern.fullmatch(line) for _, line in lines]
        if all(matches):
            return [(int(match[1]), match[2]) for match in matches if match]
    rows = []
    for number, line in lines:
        if match := _PLAIN_ROW.fullmatch(line):
            separator = "\t" if match[2] == " " else match[2]  # after a space, the rest of the line is the name
            rows.append((int(match[1]), next(split_rows(match[3], separator, path), (0, [""]))[1][0]))
        elif rows:  # what comes before the first region is a title
            raise DataError(f"{path}, line {number}: {line[:60]!r} is not a region. Write its number, then its name.")
    return rows


def read_region_names(path: Path) -> dict[int, str]:
    """Names by region id. Id 0 is the background and is left out."""
    text = read_text(path, max_bytes=MAX_BYTES)
    headed = _with_header(path)
    rows = headed or _without_header(path, text)
    if not any(name for _, name in rows) or (not headed and all(name.isdecimal() for _, name in rows)):
        raise DataError(f"{path} names no regions. Give a table with the columns index and name.")
    names: dict[int, str] = {}
    for index, name in rows:
        if names.setdefault(index, name) != name:
            raise DataError(f"{path} calls region {index} both {names[index]!r} and {name!r}. Keep one.")
    return {index: " ".join(name.split()) for index, name in names.items() if index and name}
