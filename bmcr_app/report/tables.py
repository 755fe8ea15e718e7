"""Rows of results as a page's table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bmcr_app.report.links import View
from bmcr_app.report.page import Cell

_SIGNIFICANT = 0.05
_HEADINGS = {
    "low": "95% CI, lower",
    "high": "95% CI, upper",
    "zeros": "Animals with zero",
    "regions_spearman": "Spearman ρ over regions",
    "correlation": "Pearson r",
    "cosine": "Cosine similarity",
    "pearson": "Pearson r",
    "spearman": "Spearman ρ",
    "greatest_share": "Largest fraction of a site",
    **{axis: f"{axis} (mm)" for axis in "xyz"},
}


def heading_of(column: str) -> str:
    words = column.replace("_mm3", " (mm³)").replace("_mm", " (mm)").replace("_", " ").replace("spearman", "Spearman")
    return _HEADINGS.get(column) or (words if len(words) == 1 else words[0].upper() + words[1:])


def table_of(
    rows: Iterable[Mapping[str, Any]],
    columns: Iterable[str],
    marked: Sequence[str] = (),
    views: Callable[[Mapping[str, Any]], Mapping[str, View]] = lambda _: {},
) -> list[Sequence[str | Cell]]:
    """The `marked` columns are p or q, and stand out below 0.05. `views` gives a row's links, by column."""

    def cell(row: Mapping[str, Any], name: str) -> Cell:
        stands_out = name in marked and row[name] < _SIGNIFICANT
        plain = Cell.of(row.get(name), f"Below {_SIGNIFICANT}" if stands_out else "")
        return replace(plain, link=views(row).get(name, ""))

    header = list(columns)
    return [[heading_of(name) for name in header], *([cell(row, name) for name in header] for row in rows)]


def region_rows(rows: Iterable[Sequence[Any]], view: View, atlas: str) -> Iterator[list[Cell]]:
    """From rows that begin with a region's index, name and hemisphere. The name leads to the region."""
    for index, name, hemisphere, *values in rows:
        named = replace(Cell.of(name), link=view.of_region(atlas, index, hemisphere))
        yield [named, *map(Cell.of, (hemisphere, *values))]
