"""One injection's rows of a region table that the participant level wrote."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.injections import Injection
from bmcr_app.io.tables.measurements import measured
from bmcr_app.io.tables.tabular import as_written, read_table


@dataclass(frozen=True, eq=False)
class RegionRows:
    """`regions` has each row's id and hemisphere, and `injected` its part of the injection site."""

    regions: list[tuple[int, str]]
    columns: dict[str, Array]
    injected: Array


def read_region_rows(path: Path, injection: Injection, measures: Collection[str]) -> RegionRows:
    """A retrograde table holds all the tracers of a sample. A measure that an earlier version lacked is NaN."""
    table = read_table(path, ("index", "hemisphere", "share"))
    unknown = np.full(len(table), np.nan)
    own, injected = np.ones(len(table), bool), np.zeros(len(table))
    if injection.kind == "retrograde":
        own = np.array([as_written(tracer) == injection.tracer for tracer in table.columns["tracer"]], bool)
        injected = np.equal(table.columns["injected"], "yes")
    elif injection.kind == "anterograde":
        injected = np.nan_to_num(measured(table, "injection_overlap"))
    regions = zip(table.integers("index").tolist(), table.columns["hemisphere"], strict=True)
    return RegionRows(
        [region for region, is_own in zip(regions, own, strict=True) if is_own],
        {measure: (measured(table, measure) if measure in table.columns else unknown)[own] for measure in measures},
        injected[own],
    )
