"""The sheets of an Excel workbook, as rows of text."""

from __future__ import annotations

import warnings
import zipfile
import zlib
from pathlib import Path

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.io.files import require_file

MAX_UNPACKED_BYTES = 64 * 2**20
MAX_CELLS = 5_000_000

Row = tuple[int, list[str]]
"""A line number and its cells."""


def is_workbook(path: Path) -> bool:
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise DataError(f"{path} is a {path.suffix} spreadsheet, which cannot be read. Save it as .xlsx or .csv.")
    return path.suffix.lower() in (".xlsx", ".xlsm")


def read_sheets(path: Path) -> dict[str, list[Row]]:
    """The rows that are not empty, by sheet. Merged cells hold their value in the first, and formulas their result."""
    import openpyxl

    require_file(path)
    sheets: dict[str, list[Row]] = {}
    room = MAX_CELLS
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise DataError(f"{path} unpacks to more than {MAX_UNPACKED_BYTES >> 20} MB. Save the table as .csv.")
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):  # they are about styles
            for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs state them wrongly
                rows = sheets.setdefault(sheet.title, [])
                for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                    if (room := room - len(values) - 1) < 0:
                        raise DataError(f"{path} has more than {MAX_CELLS:,} cells. Save the table as .csv.")
                    cells = ["" if value is None else str(value).strip() for value in values]
                    rows += [(line, cells)] * any(cells)
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, TypeError, ValueError) as error:
        raise UnreadableError(f"{path} cannot be read as a workbook ({error}). Save it again as .xlsx.") from None
    return sheets
