"""Columns of numbers in which some are missing."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.io.tables.tabular import Table

_MISSING = ("", "n/a", "na", "nan", "#n/a", "-", "?", "unknown")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def measured(table: Table, column: str, *, counts: bool = False) -> Array:
    """A column's numbers, with NaN for n/a. 1,300 is refused where it may be thousands; among `counts`, 1.300 too."""
    marked = {row: cell for row, cell in enumerate(table.columns[column]) if "," in cell or (counts and "." in cell)}
    if marked and all(map(_GROUPED.fullmatch, marked.values())):
        raise table.complain(min(marked), column, "thousands without a separator, and fractions with a decimal point")
    missing = np.array([is_missing(cell) for cell in table.columns[column]], bool)
    cells = ["0" if absent else cell for cell, absent in zip(table.columns[column], missing, strict=True)]
    return np.where(missing, np.nan, replace(table, columns={column: cells}).numbers(column))
