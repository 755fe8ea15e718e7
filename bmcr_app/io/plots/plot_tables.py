"""Tables of places on sections, under the headings that people give them."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.tables import tabular

UNITS = ("px", "um", "mm", "image")
"""`image` is a share of the image's width or height."""

_UNIT_OF = {
    **dict(zip(UNITS, UNITS, strict=True)),
    **dict.fromkeys(("pixel", "pixels"), "px"),
    **dict.fromkeys(("μm", "micron", "microns"), "um"),
    "": "",
}
_HEADING = re.compile(r"(?:centroid )?(x|y)[\s_(\[]+(\w+)[)\]]?")
_CELL_COUNTER = {"type", "slice", "x", "y", "value"}
_SYNONYMS = {
    "col": "column",
    "slice": "section",
    "section_number": "section",
    "hemi": "hemisphere",
    "units": "unit",
    "layers": "layer",
    "lamina": "layer",
    "contour": "part",
}


@dataclass(frozen=True)
class PlotTable:
    """A table under our names for its columns. `unit` is the one that the headings of x and y state."""

    table: tabular.Table
    unit: str

    @property
    def path(self) -> Path:
        return self.table.path

    def __len__(self) -> int:
        return len(self.table)

    def has(self, column: str) -> bool:
        return column in self.table.columns

    def has_heading(self, heading: str) -> bool:
        """Whether a column was so called in the file, whatever we call it."""
        return heading in map(str.casefold, self.table.header)

    @property
    def from_qupath(self) -> bool:
        return any(heading.casefold().startswith("centroid x") for heading in self.table.header)

    @property
    def from_cell_counter(self) -> bool:
        return all(map(self.has_heading, _CELL_COUNTER))

    def with_column(self, column: str, cells: Array) -> PlotTable:
        return replace(self, table=replace(self.table, columns={**self.table.columns, column: cells.tolist()}))

    def line(self, row: int) -> int:
        return self.table.lines[row]

    def take(self, chosen: Array) -> PlotTable:
        columns = {name: list(itertools.compress(cells, chosen)) for name, cells in self.table.columns.items()}
        lines = list(itertools.compress(self.table.lines, chosen))
        return replace(self, table=replace(self.table, columns=columns, lines=lines))

    def text(self, column: str, default: str = "") -> Array:
        cells = self.table.columns.get(column, [""] * len(self))
        plain = {
            cell: tabular.as_written(cell) if cell.casefold() not in ("", "n/a") else default for cell in set(cells)
        }
        return np.array([plain[cell] for cell in cells], str)

    def choices(self, column: str, meaning: Callable[[str], Any], expected: str) -> Array:
        """What each cell means. `meaning` gives None for a word that it does not know."""
        words, first, which = np.unique(self.text(column), return_index=True, return_inverse=True)
        meanings = [meaning(word) for word in words.tolist()]
        if unknown := [row for row, found in zip(first.tolist(), meanings, strict=True) if found is None]:
            raise self.table.complain(min(unknown), column, expected)
        return np.array(meanings)[which]

    def sections(self) -> Array:
        numbers = self.table.numbers("section")
        for row in np.flatnonzero((numbers != np.rint(numbers)) | (np.abs(numbers) > 1e9))[:1]:
            raise self.table.complain(int(row), "section", "the section's number")
        return numbers.astype(np.int64)

    def pairs(self, first: str, second: str) -> Array:
        for name in (first, second):
            if not self.has(name):
                raise DataError(f"{self.path} has the column {first!r}, but no {name!r}. Add it.")
            self._refuse_thousands(name)
        return np.column_stack([self.table.numbers(first), self.table.numbers(second)])

    def _refuse_thousands(self, column: str) -> None:
        """Among whole numbers below 1000, `1,234` is far more likely grouped than a fraction."""
        cells = self.table.columns[column]
        grouped = [row for row, cell in enumerate(cells) if re.fullmatch(r"-?[1-9]\d?[.,]\d{3}", cell)]
        small = sum(bool(re.fullmatch(r"-?\d{3}", cell)) for cell in cells)
        if grouped and small and len(grouped) + sum(cell.lstrip("-").isdecimal() for cell in cells) == len(cells):
            raise self.table.complain(grouped[0], column, "numbers without thousands separators")

    def places(self, unit: str | None) -> tuple[Array, Array]:
        """Each row's x and y, and their unit, which is empty if nothing states it."""
        if self.has("x"):
            stated = self.unit
        elif self.has("column"):
            stated = "px"
        else:
            raise DataError(
                f"{self.path} has the columns {', '.join(self.table.header)}. Add x and y, or column and row."
            )
        units = self.choices("unit", lambda word: _UNIT_OF.get(word.casefold()), "px, um or mm")
        if len(named := {*units.tolist(), stated, unit or ""} - {""}) > 1 and (stated or unit):
            raise DataError(
                f"{self.path}: its headings, its column unit and --units must agree, "
                f"but say {' and '.join(sorted(named))}."
            )
        xy = self.pairs("x", "y") if self.has("x") else self.pairs("column", "row")
        return xy, np.where(units == "", stated or unit or "", units)

    def others(self, known: Sequence[str]) -> dict[str, Array]:
        return {name: self.text(name) for name in self.table.columns if name not in known}


def _our_name(heading: str) -> tuple[str, str]:
    """The name that we know a column by, and the unit in its heading."""
    if (match := _HEADING.fullmatch(heading)) and match[2] in _UNIT_OF:
        return match[1], _UNIT_OF[match[2]]
    return _SYNONYMS.get(heading.replace(" ", "_"), heading), ""


def _our_names(headings: Sequence[str]) -> dict[str, tuple[str, str]]:
    """The same for a whole header, without the columns that repeat another."""
    names = {heading: _our_name(heading) for heading in headings}
    if _CELL_COUNTER.issubset(headings):  # x and y are pixels, and the slice counts the channels too
        names = {heading: name for heading, name in names.items() if not re.match(r"[xyz]\(", heading)}
        names |= {"x": ("x", "px"), "y": ("y", "px")}
        if "z-pos" in names:
            names["z-pos"] = names.pop("slice")
    elif {"xm", "ym"}.issubset(headings) and not {"x", "column"} & {name for name, _ in names.values()}:
        names |= {"xm": ("x", ""), "ym": ("y", "")}  # Fiji's centre of mass
    return names


def read_plot_table(path: Path, required: Sequence[str]) -> PlotTable:
    """A table with the `required` columns, and with x and y or column and row."""

    def fits(headings: list[str]) -> bool:
        known = {name for name, _ in _our_names(headings).values()}
        return known.issuperset(required) and not known.isdisjoint(("x", "column"))

    table = tabular.find_table(path, str, fits, ", ".join([*required, "x and y (or column and row)"]))
    names = _our_names(list(table.columns))
    columns = {name: table.columns[heading] for heading, (name, _) in names.items()}
    units = {unit for _, unit in names.values() if unit}
    if len(columns) < len(names) or len(units) > 1:
        raise DataError(
            f"{path} gives the same information twice, under the headings {', '.join(table.header)}. Keep one."
        )
    if not len(table):
        raise DataError(f"{path} has a header but no rows. Fill it in, or remove it.")
    return PlotTable(replace(table, columns=columns), units.pop() if units else "")
