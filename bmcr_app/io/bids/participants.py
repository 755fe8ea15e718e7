"""The columns of `participants.tsv`: as numbers that can be correlated, or as the groups of a contrast."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from unicodedata import normalize

import numpy as np

from bmcr_app.core.errors import DataError, MissingInputError, UsageError
from bmcr_app.core.geometry import Array
from bmcr_app.core.participants import Column
from bmcr_app.io.tables.measurements import is_missing, measured
from bmcr_app.io.tables.tabular import Table, as_written, read_table

_MOST_CATEGORIES = 6
_SEXES = {"m": "male", "f": "female", "o": "other"}
_HUNDREDS = re.compile(r"[1-9]\d{2,}")
_AMOUNT = re.compile(r"[-+<>~]?\s*\d")
_PLAIN_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_BETWEEN_LETTERS = re.compile(r"(?<=[^\W\d])[\s_-]+(?=[^\W\d])")


@dataclass(frozen=True)
class Covariates:
    """For each name, a value by subject. A category is 1, and what it is set against 0."""

    values: dict[str, dict[str, float]]
    notes: list[str]


def subjects_of(table: Table) -> list[str]:
    """The column `participant_id`, without `sub-`."""
    return [re.sub("^sub-", "", cell, flags=re.IGNORECASE) for cell in table.columns["participant_id"]]


def _own_rows(table: Table, subjects: Collection[str]) -> Table:
    ids = subjects_of(table)
    rows = [row for row, label in enumerate(ids) if label in subjects]
    for row in (row for row in rows if ids.index(ids[row]) != row):
        raise table.complain(row, "participant_id", "each subject in one row only")
    columns = {name: [cells[row] for row in rows] for name, cells in table.columns.items()}
    return replace(table, columns=columns, lines=[table.lines[row] for row in rows])


def _amounts(table: Table, column: str) -> Array:
    # Beside 350, 1.200 is more likely a thousand and two hundred.
    return measured(table, column, counts=any(map(_HUNDREDS.fullmatch, table.columns[column])))


def _words(table: Table, column: str) -> tuple[list[str], dict[str, str]]:
    """The cells, and by its lower case the first spelling of each word. Two that are nearly one are refused."""
    cells = [as_written(cell) for cell in table.columns[column]]
    cells = [_SEXES.get(cell.casefold(), cell) if column == "sex" else cell for cell in cells]
    signs = ("-",) if "+" in cells else ()  # as in a column that says who carries Cre
    spelling = {cell.casefold(): cell for cell in reversed(cells) if cell in signs or not is_missing(cell)}
    alike: dict[str, str] = {}
    for row, cell in enumerate(cells):
        first = alike.setdefault(_BETWEEN_LETTERS.sub("", normalize("NFKC", cell).casefold().rstrip(".")), cell)
        if first.casefold() != cell.casefold() and not is_missing(cell):
            raise table.complain(row, column, f"{first!r} as above, or a word that is clearly another")
    return cells, spelling


def _coded(table: Table, column: str, title: str) -> Iterator[tuple[str, Array]]:
    given = [cell for cell in map(as_written, table.columns[column]) if not is_missing(cell)]
    if 2 * sum(bool(_AMOUNT.match(cell)) for cell in given) >= len(given):
        yield title, _amounts(table, column)
        return
    cells, spelling = _words(table, column)
    if len(spelling) > _MOST_CATEGORIES:
        raise DataError(f"{table.path}: {title} holds {len(spelling)} different words. Use {_MOST_CATEGORIES} at most.")
    levels = sorted(spelling)
    for level in levels if len(levels) > 2 else levels[1:]:
        rest = "the rest" if len(levels) > 2 else spelling[levels[0]]
        values = [float(cell.casefold() == level) if cell.casefold() in spelling else np.nan for cell in cells]
        yield f"{title}: {spelling[level]} against {rest}", np.array(values)


def read_covariates(path: Path, subjects: Collection[str], wanted: Sequence[str] | None) -> Covariates:
    """The `wanted` columns, or all that can be used. Those that cannot are then named in the notes."""
    if not (path.is_file() or wanted):
        return Covariates({}, [])
    table = _own_rows(read_table(path, ("participant_id",)), subjects)
    titles = dict(zip(table.columns, table.header, strict=True))
    del titles["participant_id"]
    for name in (name for name in wanted or () if name.casefold() not in titles):
        raise UsageError(f"[group] covariates has {name!r}, but {path} has only: {', '.join(table.header)}.")
    found, labels = Covariates({}, []), subjects_of(table)
    for column in titles if wanted is None else [name.casefold() for name in wanted]:
        try:
            for name, values in _coded(table, column, titles[column]):
                if len(set(values[np.isfinite(values)])) > 1:
                    found.values[name] = dict(zip(labels, values.tolist(), strict=True))
        except DataError as error:
            if wanted:
                raise
            found.notes.append(f"The column {titles[column]} is not tested. {error}")
    if titles and (absent := [f"sub-{label}" for label in subjects if label not in labels]):
        found.notes.append(f"{path} has no row for {', '.join(absent)}. A spreadsheet may have dropped leading zeros.")
    return found


def read_column(path: Path, subjects: Collection[str], name: str, *, words: bool = False) -> tuple[Column, list[str]]:
    """One column, in any letter case, and notes on the spellings that were taken as one.

    It holds amounts if most cells are plain numbers, unless `words` are asked for.
    """
    if not path.is_file():
        raise MissingInputError(f"{path} is missing. A contrast needs it, with the columns participant_id and {name}.")
    table, column = _own_rows(read_table(path, ("participant_id",)), subjects), name.strip().casefold()
    titles, labels = dict(zip(table.columns, table.header, strict=True)), subjects_of(table)
    del titles["participant_id"]
    if column not in titles:
        raise UsageError(f"{path} has no column {name!r}. Its columns are: {', '.join(titles.values()) or 'none'}.")
    given = [cell for cell in map(as_written, table.columns[column]) if not is_missing(cell)]
    if not words and 2 * sum(bool(_PLAIN_NUMBER.fullmatch(cell)) for cell in given) > len(given):
        amounts = zip(labels, _amounts(table, column).tolist(), strict=True)
        numbers = {label: amount for label, amount in amounts if np.isfinite(amount)}
        return Column(titles[column], {label: f"{amount:.12g}" for label, amount in numbers.items()}, numbers), []

    cells, spelling = _words(table, column)
    notes = []
    for key, word in sorted(spelling.items()):
        if len(forms := list(dict.fromkeys(cell for cell in cells if cell.casefold() == key))) > 1:
            notes.append(f"In the column {titles[column]}, {' and '.join(forms)} are taken as one group, {word}.")
    keys = dict(zip(labels, map(str.casefold, cells), strict=True))
    return Column(titles[column], {label: spelling[key] for label, key in keys.items() if key in spelling}), notes
