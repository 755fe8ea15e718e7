"""Tables as spreadsheets save them in, plain TSV out."""

from __future__ import annotations

import csv
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import atomic, read_text
from bmcr_app.io.tables.workbooks import Row, is_workbook, read_sheets

EXTENSIONS = (".tsv", ".csv", ".txt")
MAX_TABLE_BYTES = 512 * 2**20
MISSING = "n/a"
SEPARATORS = "\t;,| "
TITLE_ROWS = 20
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")  # but not a spreadsheet's error, such as #DIV/0!
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")


class NoHeaderError(DataError):
    """No row names the columns that are needed."""


@dataclass(frozen=True)
class Table:
    """Text cells under lower-case column names. `header` keeps the names as they were written."""

    path: Path
    header: list[str]
    columns: dict[str, list[str]]
    lines: list[int]

    def __len__(self) -> int:
        return len(self.lines)

    def complain(self, row: int, column: str, expected: str) -> DataError:
        value = self.columns[column][row]
        return DataError(f"{self.path}, line {self.lines[row]}: {column} is {value!r}. Write {expected}.")

    def numbers(self, column: str) -> Array:
        """Finite numbers, with a decimal point or a decimal comma."""
        cells = self.columns[column]
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            text = cell.removeprefix("'").replace("−", "-")
            if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
                raise self.complain(row, column, "a plain number, without units or thousands separators")
            values[row] = value
        commas = [row for row, cell in enumerate(cells) if "," in cell]
        if commas and any("." in cell for cell in cells):
            raise self.complain(commas[0], column, "every number of the column with the same decimal mark")
        if 0 < len(commas) < len(cells) and all(_THOUSANDS.fullmatch(cells[row]) for row in commas):
            raise self.complain(commas[0], column, "it without the comma if that parts thousands, or else with a point")
        return values

    def integers(self, column: str) -> Array:
        values = self.numbers(column)
        for row in np.flatnonzero(values != np.rint(values))[:1]:
            raise self.complain(int(row), column, "a whole number")
        return values.astype(np.int64)

    def points(self) -> Array:
        """Columns x, y and z, with shape (n, 3)."""
        return np.column_stack([self.numbers(axis) for axis in "xyz"])


def split_rows(text: str, separator: str, path: Path) -> Iterator[Row]:
    """Line number and stripped cells of each row that is not empty."""
    lines = (found[0] for found in re.finditer(r".*\n|.+", text))  # a StringIO would take four bytes a character
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: {error}. Look for an unclosed quotation mark.") from None


def _column_name(heading: str, required: Sequence[str]) -> str:
    """People type `Participant ID` for `participant_id`."""
    name = heading.lstrip("# ").casefold()
    return joined if (joined := re.sub(r"[\s-]+", "_", name)) in required and "_" in joined else name


def read_table(path: Path, required: Sequence[str]) -> Table:
    """The table whose header holds the `required` columns, in any letter case and below any title rows."""
    if is_workbook(path):
        sheets = list(read_sheets(path).values())
        readings = [(False, iter(rows)) for rows in sheets]
        first = next((" ".join(cells) for rows in sheets for _, cells in rows), "")
    else:
        text = read_text(path, max_bytes=MAX_TABLE_BYTES)
        readings = [(separator == " ", split_rows(text, separator, path)) for separator in SEPARATORS]
        first = text.strip().partition("\n")[0]
    found = []
    for spaced, rows in readings:
        for line, header in itertools.islice(rows, TITLE_ROWS):
            names = [_column_name(heading, required) for heading in header]
            if set(required) <= set(names):
                found.append((spaced, -len(set(names)), line, header, names, rows))
                break
    if not found:
        raise NoHeaderError(f"{path} needs a header with the columns {', '.join(required)}, but begins {first[:80]!r}.")
    if len(found) > 1 and is_workbook(path):
        raise DataError(f"{path} has {len(found)} sheets with the columns {', '.join(required)}. Keep one.")
    *_, header, names, rows = min(found, key=lambda candidate: candidate[:3])
    return fill_table(path, header, names, rows)


def fill_table(path: Path, header: list[str], names: list[str], rows: Iterable[Row]) -> Table:
    """The rows below a header, under `names`. A column whose name is empty is left out."""
    if repeated := {name for name in names if name and names.count(name) > 1}:
        raise DataError(f"{path} has the column {repeated.pop()!r} twice. Keep one.")
    columns: dict[str, list[str]] = {name: [] for name in names if name}
    lines = []
    for line, cells in rows:
        if cells == header or (_COMMENT.match(cells[0]) and not any(cells[1:])):
            continue
        if any(cells[len(names) :]):
            raise DataError(
                f"{path}, line {line} has {len(cells)} cells under {len(names)} headings. "
                "If numbers have decimal commas, save the table with tabs or semicolons between cells."
            )
        lines.append(line)
        for name, cell in itertools.zip_longest(names, cells[: len(names)], fillvalue=""):
            if name:
                columns[name].append(cell)
    return Table(path, [word for word, name in zip(header, names, strict=True) if name], columns, lines)


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value + 0.0:.7g}" if math.isfinite(value) else MISSING
    if value is None or value == "":
        return MISSING
    text = re.sub(r"[\t\r\n]+", " ", str(value))
    # A spreadsheet would run a cell that starts like a formula.
    return f"'{text}" if text[0] in "=+-@" and not _NUMBER.fullmatch(text) else text


def without_apostrophe(cell: str) -> str:
    """`write_table` puts one before a formula."""
    return re.sub(r"^'(?=[=+@-])", "", cell)


def as_written(cell: str) -> str:
    """A name as its writer sees it. An accent has two encodings, which would count as two names."""
    return unicodedata.normalize("NFC", without_apostrophe(cell))


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write TSV, or CSV if the name says so. NaN and None become n/a."""
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", errors="replace", newline="") as stream:
        writer = csv.writer(stream, delimiter="," if path.suffix.lower() == ".csv" else "\t", lineterminator="\n")
        writer.writerows([_cell(value) for value in row] for row in itertools.chain([header], rows))
