"""Tables of regions. In a square one, the first column and the header name the nodes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.tables.tabular import as_written, read_frame


def column_keys(columns: Mapping[str, str]) -> dict[str, Any]:
    """What each column of a table means, as the keys of its sidecar."""
    return {name: {"Description": text} for name, text in columns.items()}


def matrix_table(labels: Sequence[str], matrix: Array) -> tuple[list[str], Iterator[list[Any]]]:
    """Header and rows. Whole numbers keep all their digits."""
    cells = ([int(value) if value.is_integer() else value for value in row] for row in matrix.astype(float).tolist())
    return ["node", *labels], ([label, *row] for label, row in zip(labels, cells, strict=True))


def read_matrix(path: Path) -> tuple[list[str], Array]:
    """One that bmcr-app wrote: its nodes, and its values with n/a as NaN."""
    frame = read_frame(path, index_col=0, converters={0: str})
    if frame.shape[0] != frame.shape[1] or any(kind.kind not in "if" for kind in frame.dtypes):
        raise DataError(f"{path} is not a matrix as bmcr-app writes it. Run the participant level again.")
    return [as_written(str(node)) for node in frame.index], frame.to_numpy(float, copy=True)
