"""Tables of cells and of injections."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.explorer.stacks import Resource, pack
from bmcr_app.io.plots.plotted import tracer_label
from bmcr_app.io.tables.tabular import MISSING, read_frame

if TYPE_CHECKING:
    import pandas as pd

LAYERS = {"supragranular": 1, "infragranular": 2}


def _read(path: Path, words: Sequence[str]) -> tuple[Array, pd.DataFrame]:
    """The places in a table of ours, and its columns of `words`, which are empty if it lacks them."""
    kinds = dict.fromkeys("xyz", "float64") | dict.fromkeys(words, "object")
    frame = read_frame(path, usecols=kinds.__contains__, dtype=kinds)
    points = frame.reindex(columns=list("xyz")).to_numpy(float)
    for row in np.flatnonzero(~np.isfinite(points).all(axis=1))[:1]:
        raise DataError(f"{path}, line {row + 2} has no x, y and z as bmcr-app writes them. Run bmcr-app again.")
    return points, frame.fillna(MISSING).reindex(columns=words, fill_value="")


def read_points(path: Path, words: Sequence[str]) -> list[tuple[list[float], dict[str, str]]]:
    """The place and the columns of `words` of each row of a small table of ours."""
    points, frame = _read(path, words)
    return list(zip(points.tolist(), frame.to_dict("records"), strict=True))


class CellPoints(Resource):
    """Four numbers for each cell: x, y, z, and its layer as in `LAYERS` or 0. `stain` picks one tracer's."""

    def __init__(self, path: Path, stain: str | None) -> None:
        self._path, self._stain = path, stain

    def names(self) -> Iterator[str]:
        yield "cells.bin"

    def read(self, name: str) -> bytes:
        points, frame = _read(self._path, ["tracer", "layer"])
        numbers = np.column_stack([points, frame["layer"].map(LAYERS).fillna(0)]).astype(np.float32)
        if self._stain is not None:
            tracers = [tracer for tracer in frame["tracer"].unique() if tracer_label(tracer) == self._stain]
            numbers = numbers[frame["tracer"].isin(tracers)]
        return pack(numbers.ravel()) if numbers.size else b""
