"""Tables as spreadsheets save them in, plain TSV out.

pandas reads the tables that we wrote. Those of users are split by the csv module: pandas shifts or drops the cells of a
row that is too long, and loses the line numbers that messages need (tests/io/tables/test_tabular.py).
"""

from __future__ import annotations

import csv
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import atomic, read_text, require_file
from bmcr_app.io.tables.separators import separator_of
from bmcr_app.io.tables.workbooks import Row, is_workbook, read_sheets

if TYPE_CHECKING:
    import pandas as pd

EXTENSIONS = (".tsv", ".csv", ".txt")
MAX_TABLE_BYTES = 512 * 2**20
MISSING = "n/a"
TITLE_ROWS = 20
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")  # but not a spreadsheet's error, such as #DIV/0!
_SUMS = ("total", "totals", "grand total", "sum")
_OTHER_TEXTS = {
    "JSON": re.compile(r'\s*(\[\s*)?\{\s*"|\s*\[\s*(\[|"[^"]*"\s*[,\]])'),
    "HTML": re.compile(r"\s*<(!doctype html|html|table)\b", re.I),
    "XML": re.compile(r"\s*<\?xml\b"),
    "rich text": re.compile(r"\{\\rtf"),
}
_SIGNS = str.maketrans("−－＋．", "--+.")  # typographic, and as typed in East Asian text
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
            text = cell.removeprefix("'").translate(_SIGNS)
            if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
                raise self.complain(row, column, "a plain number, without units or thousands separators")
            values[row] = value
        commas = [row for row, cell in enumerate(cells) if "," in cell]
        if commas and any("." in cell for cell in cells):
            raise self.complain(commas[0], column, "every number of the column with the same decimal mark")
        if 0 < len(commas) < len(cells) and all(_THOUSANDS.fullmatch(cells[row]) for row in commas):
            raise self.complain(
                commas[0], column, "it without the comma if that separates thousands, or else with a point"
            )
        return values

    def integers(self, column: str) -> Array:
        values = self.numbers(column)
        for row in np.flatnonzero(values != np.rint(values))[:1]:
            raise self.complain(int(row), column, "a whole number")
        return values.astype(np.int64)

    def points(self) -> Array:
        """Columns x, y and z, with shape (n, 3)."""
        for column, cells in self.columns.items():
            if cells and cells[-1].casefold().rstrip(":") in _SUMS:
                raise self.complain(len(cells) - 1, column, "only points, without a row of totals")
        return np.column_stack([self.numbers(axis) for axis in "xyz"])


def split_rows(text: str, separator: str, path: Path) -> Iterator[Row]:
    """Line number and stripped cells of each row that is not empty."""
    lines = (found[0] for found in re.finditer(r".*\n|.+", text))  # a StringIO would take four bytes a character
    # Only a quotation that is still open at the end reads on into the empty line that is added.
    reader = csv.reader(itertools.chain(lines, ["\n"]), delimiter=separator, skipinitialspace=True)
    last_line, previous = text.count("\n") + (not text.endswith("\n")), 0
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if reader.line_num > last_line and cells and "\n" in cells[-1]:
                raise csv.Error("the row runs on to the end of the file")
            if any(cells):
                yield min(reader.line_num, last_line), cells
            previous = reader.line_num
    except csv.Error as error:
        raise DataError(f"{path}, line {previous + 1}: {error}. Look for an unclosed quotation mark.") from None


def read_table_text(path: Path, max_bytes: int = MAX_TABLE_BYTES) -> str:
    """The text of a file that should hold a table."""
    text = read_text(path, max_bytes=max_bytes)
    for kind, beginning in _OTHER_TEXTS.items():
        if beginning.match(text):
            raise DataError(f"{path} holds {kind}, not a table. Save it as .csv or .tsv.")
    return text


def _is_data(cells: list[str], above: list[str]) -> bool:
    """Whether a row holds a number and lies under a full row of its own width, as under a header."""
    return len(cells) == len(above) > 1 and all(above) and any(map(_NUMBER.fullmatch, cells))


def _header_in(rows: Iterator[Row], fits: Callable[[list[str]], bool]) -> list[str] | None:
    """Reads past any title rows, and the header."""
    above: list[str] = []
    for _, cells in itertools.islice(rows, TITLE_ROWS):
        if fits(cells) and not _is_data(cells, above):
            return cells
        above = cells
    return None


def find_table(path: Path, name_of: Callable[[str], str], fits: Callable[[list[str]], bool], needs: str) -> Table:
    """The table below the first row that is a fitting header. Text is split once, by its own separator.

    Parameters
    ----------
    path
        Delimited text, or a workbook with one such sheet.
    name_of
        Gives a column's name from its heading, which is in lower case.
    fits
        Says whether a header has the names that are needed.
    needs
        Those names in words, for messages.
    """
    if is_workbook(path):
        sheets = list(read_sheets(path).values())
        sources, first = list(map(iter, sheets)), next((" ".join(cells) for rows in sheets for _, cells in rows), "")
    else:
        text = read_table_text(path)
        sources, first = [split_rows(text, separator_of(text), path)], text[:10_000].strip().partition("\n")[0]

    def names_in(header: list[str]) -> list[str]:
        return [name_of(heading.lstrip("# ").casefold()) for heading in header]

    found = [(header, rows) for rows in sources if (header := _header_in(rows, lambda row: fits(names_in(row))))]
    if not found:
        raise NoHeaderError(f"{path} needs a header with the columns {needs}, but begins {first[:80]!r}.")
    if len(found) > 1:
        raise DataError(f"{path} has {len(found)} sheets with the columns {needs}. Keep one.")
    header, rows = found[0]
    return fill_table(path, header, names_in(header), rows)


def read_table(path: Path, required: Sequence[str]) -> Table:
    """The table whose header holds the `required` columns, in any letter case and below any title rows."""

    def name_of(heading: str) -> str:
        """People type `Participant ID` for `participant_id`."""
        return joined if (joined := re.sub(r"[\s-]+", "_", heading)) in required and "_" in joined else heading

    return find_table(path, name_of, set(required).issubset, ", ".join(required))


def read_frame(path: Path, **options: Any) -> pd.DataFrame:
    """A TSV file that `write_table` wrote, with n/a as NaN. `options` are those of `pandas.read_csv`."""
    import pandas as pd

    require_file(path)
    try:
        return pd.read_csv(path, sep="\t", na_values=[MISSING], keep_default_na=False, **options)
    except ValueError as error:
        raise DataError(f"{path} is not a table as bmcr-app writes it ({error}). Run bmcr-app again.") from None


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


def cell_text(value: Any) -> str:
    """A value as a table of ours holds it."""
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
        writer.writerows([cell_text(value) for value in row] for row in itertools.chain([header], rows))
