"""Tables of cells and of injections."""

from __future__ import annotations

import csv
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.explorer.stacks import Resource, pack
from bmcr_app.io.plots.plotted import tracer_label

LAYERS = {"supragranular": 1, "infragranular": 2}


def read_points(path: Path) -> Iterator[tuple[list[float], dict[str, str]]]:
    """The place and the columns of each row of a table of ours, a row at a time."""
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as stream:
        rows = csv.DictReader(stream, delimiter="\t")
        try:
            for row in rows:
                point = [float(row[axis]) for axis in "xyz"]
                if not np.isfinite(sum(point)):
                    raise ValueError
                yield point, row
        except (KeyError, TypeError, ValueError, csv.Error):
            raise DataError(
                f"{path}, line {rows.line_num} has no x, y and z as bmcr-app writes them. Run bmcr-app again."
            ) from None


class CellPoints(Resource):
    """Four numbers for each cell: x, y, z, and its layer as in `LAYERS` or 0. `stain` picks one tracer's."""

    def __init__(self, path: Path, stain: str | None) -> None:
        self._path, self._stain = path, stain

    def names(self) -> Iterator[str]:
        yield "cells.bin"

    def read(self, name: str) -> bytes:
        numbers = array("f")
        for point, row in read_points(self._path):
            if self._stain in (None, tracer_label(row.get("tracer") or "")):
                numbers.extend([*point, LAYERS.get(row.get("layer", ""), 0)])
        return pack(np.array(numbers, np.float32)) if numbers else b""
