"""Rows of results as a page's table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bmcr_app.report.page import Cell

_SIGNIFICANT = 0.05


def heading_of(column: str) -> str:
    words = column.replace("_mm3", " (mm³)").replace("_mm", " (mm)").replace("_", " ").replace("spearman", "Spearman")
    return words if len(words) == 1 else words[0].upper() + words[1:]


def table_of(
    rows: Iterable[Mapping[str, Any]], columns: Iterable[str], marked: Sequence[str] = ()
) -> list[Sequence[str | Cell]]:
    """The `marked` columns are p or q, and stand out below 0.05."""

    def cell(row: Mapping[str, Any], name: str) -> Cell:
        stands_out = name in marked and row[name] < _SIGNIFICANT
        return Cell.of(row.get(name), f"Below {_SIGNIFICANT}" if stands_out else "")

    header = list(columns)
    return [[heading_of(name) for name in header], *([cell(row, name) for name in header] for row in rows)]
