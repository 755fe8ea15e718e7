"""The injections of retrograde tracers: for each tracer one row with its centre, or several that outline it."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.marks import Marks, PlottedInjection, in_plot_frame, plot_of
from bmcr_app.io.files import write_sidecar
from bmcr_app.io.plots.plot_tables import read_plot_table
from bmcr_app.io.plots.plotted import settle_tracers
from bmcr_app.io.tables import tabular

_SIDES = {"l": "L", "left": "L", "lh": "L", "r": "R", "right": "R", "rh": "R", "": ""}


def _only(values: Array, what: str, where: str) -> str:
    """The one value that an injection's rows give. It may stand in just one of them."""
    given = list(dict.fromkeys(value for value in values.tolist() if value))
    if len({value.casefold() for value in given}) > 1:
        raise DataError(
            f"{where} has the {what} {given[0]!r} and {given[1]!r}. One tracer has one injection: correct the rows, "
            "or keep only those of the injection that labelled the cells."
        )
    return given[0] if given else ""


def read_injections(path: Path, unit: str | None = None) -> list[PlottedInjection]:
    """`unit` applies to x and y where the table states none."""
    table = read_plot_table(path, ("tracer", "hemisphere", "section"))
    tracers = table.choices("tracer", lambda name: name or None, "the tracer's name in every row")
    sides = table.choices("hemisphere", lambda word: _SIDES.get(word.casefold()), "L or R")
    xy, units = table.places(unit if table.has("x") and not table.unit and not table.has("unit") else None)
    marks = Marks.of(xy, kind="injection", section=table.sections(), unit=units)
    spelling = settle_tracers(tracers.tolist(), path)
    tracers, injections = np.array([spelling[name] for name in tracers.tolist()]), []
    for tracer in dict.fromkeys(spelling.values()):
        rows, where = tracers == tracer, f"{path}: the injection of {tracer}"
        if not (side := _only(sides[rows], "hemisphere", where)):
            raise DataError(f"{where} has no hemisphere. Write L or R.")
        numbers, counts = np.unique(marks.section[rows], return_counts=True)
        if (counts == 2).any():
            raise DataError(
                f"{where} has two points on section {numbers[counts == 2][0]}. Give one, its centre, or three or more "
                "around its outline."
            )
        injections.append(
            PlottedInjection(tracer, side, _only(table.text("area")[rows], "area", where), marks.take(rows))
        )
    return injections


def check_against(
    injections: Sequence[PlottedInjection], plots: Marks | None, tracers: Sequence[str], where: object, notes: list[str]
) -> None:
    """Whether each injection can be placed, and is among the `tracers` that have cells."""
    for injection in injections:
        for section in sorted(set(injection.marks.section.tolist())) if in_plot_frame(injection, plots) else ():
            if plot_of(injection, section, plots) is None:
                raise DataError(
                    f"{where}: the injection of {injection.tracer} has x and y in a plot's frame, but section "
                    f"{section} has no plot with an outline or fiducials. Add that, or give column and row."
                )
        if tracers and injection.tracer.casefold() not in map(str.casefold, tracers):
            notes.append(f"{injection.tracer} was injected, but no cell has it: only {', '.join(tracers)}.")


def write_injections(path: Path, injections: Sequence[PlottedInjection]) -> None:
    rows = [
        (one.tracer, one.hemisphere, section, repr(x), repr(y), unit, one.area)
        for one in injections
        for section, (x, y), unit in zip(one.marks.section, one.marks.xy.tolist(), one.marks.unit, strict=True)
    ]
    tabular.write_table(path, ("tracer", "hemisphere", "section", "x", "y", "unit", "area"), rows)
    write_sidecar(path, {"Description": "The centre of each tracer's injection, or the points of its outline."})
