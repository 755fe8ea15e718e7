"""Tables as DataFrames, in which n/a is NaN and a label such as 01 or NA stays text."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from bmcr_app.io.tables.tabular import MISSING, Table, read_frame, without_apostrophe

_TEXT = frozenset(
    """
    name acronym abbreviation label tracer stain hemisphere flat_hemisphere stated_hemisphere side layer flags
    participant_id subject session sample case brain injection anterograde partner other other_area space atlas
    area mbca_area memo node source injected group reference tile image outliers
    """.split()  # noqa: SIM905
)
"""Columns that hold names even where these look like numbers, as cortical area 8 does."""

_WHOLE = r"[-+]?(?:0|[1-9]\d{0,17})"
_NUMBER = r"[-+]?(?:(?:0|[1-9]\d*)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
"""A leading zero marks a label."""


def _typed(name: str, cells: pd.Series) -> pd.Series:
    given = cells.dropna()
    if name.casefold() in _TEXT or not given.str.fullmatch(_NUMBER).all():
        return cells.str.replace(r"^'(?=[=+@-])", "", regex=True)
    is_whole = len(given) == len(cells) > 0 and given.str.fullmatch(_WHOLE).all()
    return cells.astype(np.int64 if is_whole else np.float64)


def _with_types(text: pd.DataFrame, numbers: tuple[str, ...] = ()) -> pd.DataFrame:
    columns = {without_apostrophe(name): _typed("" if name in numbers else name, text[name]) for name in text}
    return pd.DataFrame(columns, index=text.index)


def read_result_table(path: Path, numbers: tuple[str, ...] = ()) -> pd.DataFrame:
    """A table that bmcr-app wrote. `numbers` are columns of measurements whose headings elsewhere stand for names."""
    return _with_types(read_frame(path, dtype=str), numbers)


def frame_of(table: Table) -> pd.DataFrame:
    """A user's table, under the headings that they wrote."""
    columns = zip(table.header, table.columns.values(), strict=True)
    text = pd.DataFrame({heading: pd.Series(cells, dtype=str) for heading, cells in columns})
    return _with_types(text.mask(text.isin([MISSING, ""])))
