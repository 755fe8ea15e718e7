"""The injections that belong to a flatmap stack, from the files beside it."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.cortex.borders import on_side
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.io.bids.names import ENTITY_ORDER, file_name, parse_name
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.tables.measurements import measured
from bmcr_app.io.tables.tabular import as_written, read_table
from bmcr_app.statistics.similarity import flat_places

_RETROGRADE = ("retrograde", "supragranular", "infragranular", "examined")


def beside(path: Path, ending: str, **changes: str | None) -> Path:
    """The output in the same folder whose name differs by some entities."""
    entities = {key: value for key, value in parse_name(path.name)[0].items() if key in ENTITY_ORDER}
    return path.with_name(file_name({**entities, **changes}, ending))


def read_centres(path: Path, tracer: str | None = None) -> Array:
    """x, y and z of a table's rows, or of those of one tracer."""
    table = read_table(path, "xyz")
    centres = np.column_stack([measured(table, axis) for axis in "xyz"])
    if tracer and "tracer" in table.columns:
        return centres[np.array([as_written(cell) == tracer for cell in table.columns["tracer"]], bool)]
    return centres


def centres_of(stack: Path) -> Array:
    """In the template (n, 3). There are none for a stack that is no subject's."""
    if parse_name(stack.name)[0].get("desc", "").startswith(_RETROGRADE):
        table = beside(stack, "injections.tsv", hemi=None, stain=None, desc="retrograde")
        tracer = read_json(sidecar_of(stack)).get("Tracer") if sidecar_of(stack).is_file() else None
        return read_centres(table, tracer) if table.is_file() and tracer else np.empty((0, 3))
    sidecar = beside(stack, "mask.json", hemi=None, desc="injection")
    keys = read_json(sidecar) if sidecar.is_file() else {}
    return np.reshape([site["Centre"] for site in keys.get("Sites", [keys]) if site.get("Centre")], (-1, 3))


def places_on(flatmap: Flatmap, centres: Array) -> Array:
    """In the flat map's mm (n, 2), of those centres that lie in or just beneath its cortex."""
    own = centres[np.isfinite(centres).all(axis=1)]
    own = own[on_side(own, flatmap.hemi, flatmap.midline_mm)]
    if not len(own):
        return np.empty((0, 2))
    own[:, 0] = flatmap.midline_mm - np.abs(own[:, 0] - flatmap.midline_mm)
    places = flat_places(flatmap, own)
    return places[np.isfinite(places[:, 0])]
