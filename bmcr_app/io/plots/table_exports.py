"""Tables of cells: a user's own, QuPath's measurements, and Fiji's Results."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.plots.exports import ExportedPlot
from bmcr_app.io.plots.plot_tables import PlotTable, read_plot_table
from bmcr_app.io.plots.plotted import PlotDefaults, marks_of

_IMAGE = re.compile(r".*\.(tiff?|png|jpe?g|jp2|czi|svs|ndpi|vsi|scn|mrxs|qptiff|lif|nd2|ims|zarr)\b", re.I)
_QUPATH_CELLS = ("", "cell", "detection")
_FIJI_SUMMARY = ["Mean", "SD", "Min", "Max"]


def _qupath_cells(table: PlotTable, notes: list[str]) -> PlotTable:
    """The centroid of an annotation is a cell only if the annotation is a single point."""
    kinds, is_points = np.char.lower(table.text("object type")), np.char.lower(table.text("roi")) == "points"
    for row in np.flatnonzero(is_points & (table.text("num points") != "1"))[:1]:
        raise DataError(
            f"{table.path}, line {table.line(row)} is an annotation of several points, and gives only their centroid. "
            "Save the points themselves with QuPath's Points tool, and import those with --units px."
        )
    is_cell = (np.isin(kinds, _QUPATH_CELLS) & ~(table.has("num detections") & (kinds == ""))) | is_points
    if others := Counter(kind or "annotation" for kind in kinds[~is_cell].tolist()):
        counts = ", ".join(f"{count:,} of the type {kind}" for kind, count in others.items())
        if not is_cell.any():
            raise DataError(f"{table.path} holds no detections, but {counts}. Export the detections' measurements.")
        notes.append(f"{table.path.name}: objects other than detections were not read as cells ({counts}).")
    return table.take(is_cell)


def _without_summary(table: PlotTable, notes: list[str]) -> PlotTable:
    """Fiji's Summarize adds four rows, whose x and y look like any cell's."""
    if table.text("label")[-len(_FIJI_SUMMARY) :].tolist() != _FIJI_SUMMARY:
        return table
    notes.append(f"{table.path.name}: the rows {', '.join(_FIJI_SUMMARY)} were not read as cells.")
    return table.take(np.arange(len(table)) < len(table) - len(_FIJI_SUMMARY))


def _classes(table: PlotTable) -> Array | None:
    """QuPath's classes, or the counters of Fiji's multi-point tool and of its Cell Counter."""
    if table.has("tracer"):
        return None
    column = "classification" if table.has("classification") else "class"
    if table.has(column) and (table.from_qupath or table.has("color")):  # its Points tool writes x, y, class and color
        return table.text(column)
    if table.has("counter"):
        return np.char.add("Counter ", table.text("counter"))
    return np.char.add("Type ", table.text("type")) if table.from_cell_counter else None


def _images(table: PlotTable) -> Array | None:
    """Fiji's label is the image's name, followed by that of the region or the slice."""
    if table.has("image"):
        images = table.text("image")
        return images if table.from_qupath or all(map(_IMAGE.match, set(images))) else None
    found = {label: _IMAGE.match(label.partition(":")[0]) for label in set(table.text("label").tolist())}
    names = {label: match[0] for label, match in found.items() if match}
    return np.array([names[label] for label in table.text("label")]) if len(names) == len(found) else None


def read_table_plot(path: Path, defaults: PlotDefaults) -> ExportedPlot:
    """A table of cells. Those that name no tracer, or no class, get the one of the `defaults`."""
    table, notes = read_plot_table(path, ()), list[str]()
    table = _qupath_cells(table, notes) if table.from_qupath else _without_summary(table, notes)
    if not len(table):
        raise DataError(f"{path} holds a summary, but no cells.")
    if (classes := _classes(table)) is not None:
        table = table.with_column("tracer", classes)
    marks = marks_of(table, replace(defaults, section=0))
    if table.from_qupath:  # it measures from a pixel's corner, and we from its centre
        marks = replace(marks, xy=marks.xy - 0.5 * (marks.unit == "px")[:, None])
    # Fiji gives a single image the slice 1, which says nothing of its section.
    is_plane = table.from_cell_counter or (table.has_heading("slice") and (marks.section == 1).all())
    numbering = ("plane" if is_plane else "section") if table.has("section") else None
    return ExportedPlot(marks, numbering, _images(table), classes is not None, notes)  # type: ignore[arg-type]
