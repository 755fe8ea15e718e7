"""Cells as points with named columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array

_FIRST = ("tracer", "section", "layer", "cell", "origin")


@dataclass(frozen=True, eq=False)
class CellTable:
    """Points (n, 3) in RAS mm, and what else is known of each."""

    points: Array
    columns: Mapping[str, Array]

    @classmethod
    def join(cls, parts: Sequence[CellTable]) -> CellTable:
        """One after another. Where a part lacks a column, that is empty or NaN."""
        columns = {}
        for name in dict.fromkeys(name for part in parts for name in part.columns):
            example = next(part.columns[name] for part in parts if name in part.columns)
            missing = "" if example.dtype.kind == "U" else np.nan
            columns[name] = np.concatenate([part.columns.get(name, np.full(len(part), missing)) for part in parts])
        return cls(np.concatenate([part.points for part in parts]), columns)

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Array) -> CellTable:
        return CellTable(self.points[rows], {name: values[rows] for name, values in self.columns.items()})

    def rows_of(self, tracer: str) -> Array:
        return self.columns["tracer"] == tracer

    def layer_rows(self, total: str) -> dict[str, Array]:
        """Which cells go into each map: all, under the name `total`, and each layer if they have labels."""
        layers = {name: self.columns["layer"] == name for name in ("supragranular", "infragranular")}
        labelled = any(rows.any() for rows in layers.values())
        return {total: np.ones(len(self), bool), **(layers if labelled else {})}

    def ordered_columns(self, more: Mapping[str, Array] | None = None) -> dict[str, Array]:
        """x, y and z, then what names a cell, then `more`, then the rest."""
        first = {name: self.columns[name] for name in _FIRST if name in self.columns}
        return {**dict(zip("xyz", self.points.T, strict=True)), **first, **(more or {}), **self.columns}
