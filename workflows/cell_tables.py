"""Tables of cells and injections, for a subject's own and the Connectivity Atlas's alike."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bmcr_app.core.geometry import Array
from bmcr_app.histology.retrograde.cell_table import CellTable
from bmcr_app.io.arrays import read_arrays
from bmcr_app.spaces import stereotaxic
from bmcr_app.workflows.engine import Record

DENSITY = "Counted cells per mm³. The sum times the voxel's volume is the number of cells."
COLUMNS = {
    **dict.fromkeys("xyz", "Where the transforms put it, in RAS mm. This is never moved to the cortex."),
    "tracer": "The tracer.",
    "section": "The section's number.",
    "layer": "The layer that the plot gives.",
    "cell": "Which of the plotted cells this is, counted from 1 in their table.",
    "origin": "Whether it was plotted, or detected by the network.",
    "score": "The network's confidence.",
    "hemisphere": "L or R, by the template's midline.",
    "area": "The region's name, in the atlas that the key Atlas names. Columns area_A give that in each other atlas A.",
    "area_index": "That region's id.",
    "distance_to_cortex": "In mm; 0 inside the cortex.",
    "depth_from_pia": "In mm along the cortical column; 0 or the column's length for a cell that was moved.",
    "depth_from_pia_normalised": "From 0 at the pia to 1 at the white matter; 0 or 1 for a cell that was moved.",
    **dict.fromkeys(("flat_x", "flat_y"), "The place on the hemisphere's flat map, in mm."),
    **stereotaxic.COLUMNS,
}


def users_columns(columns: Mapping[str, Array]) -> dict[str, Array]:
    """A user's own columns, under names that ours do not take."""
    taken = {name for name in columns if name in COLUMNS or name.startswith("area_")}
    return {f"plot_{name}" if name in taken else name: values for name, values in columns.items()}


def write_columns(record: Record, path: Path, columns: Mapping[str, Array], about: Mapping[str, Any]) -> Path:
    described = {name: {"Description": COLUMNS[name]} for name in columns if name in COLUMNS}
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return record.write_table(path, list(columns), rows, {**described, **about})


def keep_cells(record: Record, cells: CellTable) -> Path:
    """For later steps, since a table rounds its numbers."""
    columns = {f"column{i}": values for i, values in enumerate(cells.columns.values())}
    return record.write_arrays(points=cells.points, names=list(cells.columns), **columns)


def read_cells(path: Path) -> CellTable:
    arrays = read_arrays(path)
    columns = {name: arrays[f"column{i}"] for i, name in enumerate(arrays["names"].tolist())}
    return CellTable(arrays["points"], columns)
