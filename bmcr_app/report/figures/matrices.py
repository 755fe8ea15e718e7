"""Any table of numbers whose first column names its rows."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.io.tables.measurements import measured
from bmcr_app.io.tables.tabular import NoHeaderError, Table, as_written, read_table
from bmcr_app.report.comparison import matrix_figure, row_label
from bmcr_app.report.figures.drawing import Drawing, about, label_of
from bmcr_app.report.paper import Style
from bmcr_app.statistics.matrices import SIDES

MOST_CELLS = 4_000_000


def _plain(name: str) -> str:
    side, _, rest = name.partition("_")
    return rest if side in SIDES else name


def chosen(names: Sequence[str], wanted: Sequence[str], option: str) -> list[int]:
    """The places of the wanted names, in the order asked for; of all if none is. A region stands for both its sides."""
    places = []
    for word in wanted:
        own = [i for i, name in enumerate(names) if word.casefold() in (name.casefold(), _plain(name).casefold())]
        if not own:
            close = difflib.get_close_matches(word, [*dict.fromkeys(map(_plain, names))], 4, 0)
            raise UsageError(f"{option} {word!r} is not there. The nearest are: {', '.join(close)}.")
        places += own
    return list(dict.fromkeys(places)) or list(range(len(names)))


def _read(path: Path) -> Table:
    try:
        return read_table(path, ("injection",))
    except NoHeaderError:
        return read_table(path, ())


def draw_matrix(path: Path, style: Style, *, rows: Sequence[str], columns: Sequence[str], side: str | None) -> Drawing:
    table = _read(path)
    titles = dict(zip(table.columns, table.header, strict=True))
    first = "injection" if "injection" in titles else next(iter(titles))
    corner, keys = titles.pop(first), list(titles)
    if not 0 < len(keys) * len(table) <= MOST_CELLS:
        raise DataError(
            f"{path} has {len(table)} rows of {len(keys)} numbers. A figure takes 1 to {MOST_CELLS:,}, "
            "below a first line that names the columns."
        )
    ids, headings = ([as_written(cell) for cell in cells] for cells in (table.columns[first], titles.values()))
    down, across = chosen(ids, rows, "--row"), chosen(headings, columns, "--column")
    if not (across := [i for i in across if not side or headings[i].startswith(f"{side}_")]):
        raise UsageError(f"{path} has no such columns that begin with {side}_. Leave out --side.")
    try:
        values = np.column_stack([measured(table, keys[i]) for i in across])[down]
    except DataError as error:
        raise DataError(f"{error} Or choose the columns to draw with --column.") from None
    ids, headings, areas = [ids[i] for i in down], [headings[i] for i in across], about(path).get("InjectedAreas", {})
    labels = [row_label(name, areas.get(name)) for name in ids]
    figure = matrix_figure(labels, headings, values, style.labelled(label_of(path)))
    lines = [[name, *own] for name, own in zip(ids, values.tolist(), strict=True)]
    return Drawing(figure, [corner, *headings], lines, "The values drawn. Grey is n/a.")
