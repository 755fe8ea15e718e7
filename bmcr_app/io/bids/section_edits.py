"""The user's table of corrections to single sections, `…_BFsections.tsv` in `derivatives/annotations`."""

from __future__ import annotations

import difflib
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from bmcr_app.core.errors import DataError
from bmcr_app.io.bids.histology import SectionImage, StainSeries, section_shape
from bmcr_app.io.files import require_file
from bmcr_app.io.tables import tabular

COLUMNS = ("flip", "rotate", "position", "exclude", "substitute", "image")
_YES, _NO = ("1", "yes", "y", "true", "x", "ja"), ("0", "no", "n", "false", "nein")
_EMPTY = ("", "n/a", "na", "-")


@dataclass(frozen=True)
class Edit:
    """What the user says of one section. Without a word on `flip`, it is found where that is possible."""

    flip: bool | None = None
    """Mirror the image from left to right."""
    rotate: float = 0.0
    """Then turn it clockwise by so many degrees."""
    position: float | None = None
    """The section number at which it really belongs."""
    exclude: bool = False
    substitute: int | None = None
    """The neighbour whose picture stands in for it."""
    image: Path | None = None
    """A repaired image, with the pixel size of the original."""


def _given(table: tabular.Table, row: int, column: str) -> str | None:
    cell = table.columns[column][row] if column in table.columns else ""
    return None if cell.casefold() in _EMPTY else cell


def _mark(table: tabular.Table, row: int, column: str) -> bool | None:
    if (cell := _given(table, row, column)) is not None and cell.casefold() not in (*_YES, *_NO):
        raise table.complain(row, column, "yes or no")
    return None if cell is None else cell.casefold() in _YES


def _number(table: tabular.Table, row: int, column: str, *, whole: bool = False) -> float | None:
    if (cell := _given(table, row, column)) is None:
        return None
    single = replace(table, columns={column: [cell.removesuffix("°")]}, lines=[table.lines[row]])
    return (single.integers if whole else single.numbers)(column).item()


def _read_row(table: tabular.Table, row: int) -> Edit:
    substitute, image = _number(table, row, "substitute", whole=True), _given(table, row, "image")
    return Edit(
        flip=_mark(table, row, "flip"),
        rotate=_number(table, row, "rotate") or 0.0,
        position=_number(table, row, "position"),
        exclude=bool(_mark(table, row, "exclude")),
        substitute=None if substitute is None else int(substitute),
        image=None if image is None else table.path.parent / image.replace("\\", "/"),
    )


def read_edit_rows(path: Path) -> tuple[tabular.Table, list[tuple[int, str, Edit]]]:
    """The table, and for each row the section's number, the stain if it names one, and the edit."""
    table = tabular.read_table(path, ("section",))
    if not table.columns.keys() & set(COLUMNS):
        raise DataError(f"{path} has the columns {', '.join(table.header)}. Add one of {', '.join(COLUMNS)}.")
    for name in table.columns.keys() - {"section", "stain", *COLUMNS}:
        if close := difflib.get_close_matches(name, set(COLUMNS) - table.columns.keys(), n=1, cutoff=0.7):
            raise DataError(f"{path} has the column {name!r}. Did you mean {close[0]}? Rename it.")
    numbers = enumerate(table.integers("section").tolist())
    return table, [(n, (_given(table, row, "stain") or "").casefold(), _read_row(table, row)) for row, n in numbers]


def read_edits(path: Path, series: Mapping[str, StainSeries], default: str) -> dict[str, dict[int, Edit]]:
    """Edits by stain and section number. A row that names no stain is about the `default` one."""
    table, rows = read_edit_rows(path)
    edits: dict[str, dict[int, Edit]] = {stain: {} for stain in series}
    for row, (number, named, edit) in enumerate(rows):
        stain = named or default
        if stain not in series:
            raise table.complain(row, "stain", f"one of this sample's: {', '.join(series)}")
        known = series[stain].sections
        expected = f"the number of a {stain} section, from {min(known)} to {max(known)}"
        if number not in known and edit.substitute is None and edit.image is None:
            raise table.complain(row, "section", expected)
        if edit.substitute is not None and (edit.substitute not in known or edit.substitute == number):
            raise table.complain(row, "substitute", f"{expected}, other than its own")
        if number in edits[stain]:
            raise DataError(f"{path}, line {table.lines[row]}: {stain} section {number} is listed twice. Keep one row.")
        edits[stain][number] = edit
    return {stain: {n: edit for n, edit in own.items() if edit != Edit()} for stain, own in edits.items()}


def apply_edits(series: StainSeries, edits: Mapping[int, Edit], where: object) -> StainSeries:
    """The series with repaired images and corrected depths. A lost section takes the image of its substitute."""
    sections, first = dict(series.sections), next(iter(series.sections.values()))

    def depth_at(position: float) -> float:
        return first.depth_mm + (position - first.number) * series.spacing_mm

    for number, edit in sorted(edits.items(), key=lambda item: item[1].substitute is not None):
        other = edits.get(edit.substitute) if edit.substitute is not None else None
        if other and (other.exclude or other.substitute is not None):
            raise DataError(
                f"{where}: section {number} takes {edit.substitute}, which is itself left out. Choose another."
            )
        if number not in sections:
            source = sections[edit.substitute] if edit.substitute is not None else first
            sections[number] = replace(source, number=number, depth_mm=depth_at(number))
        if edit.image:
            require_file(edit.image)
            sections[number] = replace(sections[number], path=edit.image, shape=section_shape(edit.image))
        if edit.position is not None:
            sections[number] = replace(sections[number], depth_mm=depth_at(edit.position))
    taken: dict[float, SectionImage] = {}
    for section in (one for number, one in sections.items() if not edits.get(number, Edit()).exclude):
        if (twin := taken.setdefault(round(section.depth_mm, 6), section)) is not section:
            raise DataError(
                f"{where} puts the {series.stain} sections {twin.number} and {section.number} at one position. "
                "Give both a position, or one between two numbers, such as 12.5."
            )
    if not taken:
        raise DataError(f"{where} excludes every {series.stain} section. Keep some.")
    return replace(series, sections=dict(sorted(sections.items())))


def edit_cells(edit: Edit, table: Path) -> tuple[object, ...]:
    """An edit as the `COLUMNS` of that table would state it."""
    flip = {None: None, True: "yes", False: "no"}[edit.flip]
    image = edit.image and os.path.relpath(edit.image, table.parent)
    return flip, edit.rotate or None, edit.position, "yes" if edit.exclude else None, edit.substitute, image
