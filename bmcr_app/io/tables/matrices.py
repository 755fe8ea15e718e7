"""Tables of regions. In a square one, the first column and the header name the nodes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import read_text
from bmcr_app.io.tables.tabular import MAX_TABLE_BYTES, MISSING, as_written, split_rows


def column_keys(columns: Mapping[str, str]) -> dict[str, Any]:
    """What each column of a table means, as the keys of its sidecar."""
    return {name: {"Description": text} for name, text in columns.items()}


def matrix_table(labels: Sequence[str], matrix: Array) -> tuple[list[str], Iterator[list[Any]]]:
    """Header and rows. Whole numbers keep all their digits."""
    cells = ([int(value) if value.is_integer() else value for value in row] for row in matrix.astype(float).tolist())
    return ["node", *labels], ([label, *row] for label, row in zip(labels, cells, strict=True))


def read_matrix(path: Path) -> tuple[list[str], Array]:
    """One that bmcr-app wrote: its nodes, and its values with n/a as NaN."""
    rows = [cells for _, cells in split_rows(read_text(path, max_bytes=MAX_TABLE_BYTES), "\t", path)]
    try:
        values = np.array([["nan" if cell == MISSING else cell for cell in row[1:]] for row in rows[1:]], float)
        return [as_written(row[0]) for row in rows[1:]], values.reshape(len(rows) - 1, len(rows[0]) - 1)
    except (ValueError, IndexError):
        raise DataError(f"{path} is not a matrix as bmcr-app writes it. Run the participant level again.") from None
