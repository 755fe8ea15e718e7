"""Tables and flatmaps of cells in a template, for a subject's own cells and the Connectivity Atlas's alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.connectivity import retrograde
from bmcr_app.core.geometry import Array
from bmcr_app.cortex.files import store
from bmcr_app.histology.retrograde.areas import CellLocations, CellLocator, CorticalGeometry
from bmcr_app.spaces import stereotaxic
from bmcr_app.spaces.templates import Template, main_atlas
from bmcr_app.workflows.records import Record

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
_FIRST = ("tracer", "section", "layer", "cell", "origin")


@dataclass(frozen=True, eq=False)
class Cells:
    """Points (n, 3), and what else is known of each."""

    points: Array
    columns: Mapping[str, Array]

    @staticmethod
    def apart(columns: Mapping[str, Array]) -> dict[str, Array]:
        """A user's own columns, under names that ours do not take."""
        return {f"plot_{k}" if k in COLUMNS or k.startswith("area_") else k: values for k, values in columns.items()}

    @classmethod
    def join(cls, parts: Sequence[Cells]) -> Cells:
        columns = {}
        for name in dict.fromkeys(name for part in parts for name in part.columns):
            text = next(part.columns[name] for part in parts if name in part.columns).dtype.kind == "U"
            filled = [part.columns.get(name, np.full(len(part), "" if text else np.nan)) for part in parts]
            columns[name] = np.concatenate(filled)
        return cls(np.concatenate([part.points for part in parts]), columns)

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Array) -> Cells:
        return Cells(self.points[rows], {name: values[rows] for name, values in self.columns.items()})

    def of_tracer(self, tracer: str) -> Cells:
        return self.take(self.columns["tracer"] == tracer)

    def layer_rows(self, total: str) -> dict[str, Array]:
        """Which cells go into each map: all, under the name `total`, and each layer if they have labels."""
        layers = {name: self.columns["layer"] == name for name in ("supragranular", "infragranular")}
        return {total: np.ones(len(self), bool), **(layers if any(map(np.any, layers.values())) else {})}

    def by_layer(self, total: str) -> dict[str, Array]:
        return {name: self.points[rows] for name, rows in self.layer_rows(total).items()}

    def table(self, more: Mapping[str, Array] | None = None) -> dict[str, Array]:
        first = {name: self.columns[name] for name in _FIRST if name in self.columns}
        return {**dict(zip("xyz", self.points.T, strict=True)), **first, **(more or {}), **self.columns}


def write_columns(record: Record, path: Path, columns: Mapping[str, Any], about: Mapping[str, Any]) -> None:
    described = {name: {"Description": COLUMNS[name]} for name in columns if name in COLUMNS}
    rows = zip(*(np.asarray(values).tolist() for values in columns.values()), strict=True)
    record.write_table(path, list(columns), rows, {**described, **about})


def write_regions(record: Record, path: Path, rows: Sequence[Sequence[Any]], about: Mapping[str, Any]) -> None:
    described = {name: {"Description": text} for name, text in retrograde.COLUMNS.items()}
    record.write_table(path, list(retrograde.COLUMNS), rows, {**described, **about})


def anatomy_ingredients(template: Template) -> list[Any]:
    """What `load_anatomy` and the tables depend on, for a fingerprint."""
    masks = [template.mask_path(kind) for kind in ("cortex", "WM")]
    frame = template.midline, template.grid, stereotaxic.stereotaxic_matrix(template)
    return [template.atlases, masks, *frame, store.flatmap_files(template)]


def load_anatomy(template: Template, reach_mm: float, *, flat: bool = True) -> CellLocator:
    """The main atlas comes first. Depth and flat maps are loaded if `flat`, and if the template has them."""
    names = dict.fromkeys(filter(None, [main_atlas(template), *template.atlases]))
    stored, layout = bool(store.stored_flatmaps(template)), None
    if stored and flat:
        layout = CorticalGeometry(
            *store.load_depth(template), [files.load() for files in store.hemispheres(template).values()]
        )
    cortex = store.load_cortex(template) if stored else template.mask("cortex")
    atlases = {name: template.atlas(name) for name in names}
    return CellLocator(template.midline, atlases, cortex, template.mask("WM"), layout, reach_mm)


def what_is_lacking(template: Template) -> list[str]:
    notes = [] if template.atlases else [f"Template {template.name} has no atlas, so cells get no areas and no FLNe."]
    if template.atlases and not template.mask_path("cortex"):
        notes.append(f"Template {template.name} has no cortex mask, so every region of its atlases counts as cortex.")
    if reason := store.why_no_flatmaps(template):
        notes.append(f"Cells have no depth and no flat coordinates in {template.name}. {reason}")
    return notes


def located_columns(located: CellLocations, anatomy: CellLocator) -> dict[str, Array]:
    count = len(located.hemisphere)
    columns = {"hemisphere": located.hemisphere, "area": np.full(count, ""), "area_index": np.full(count, np.nan)}
    others = {}
    for number, (name, ids) in enumerate(located.areas.items()):
        found, which = np.unique(ids, return_inverse=True)
        names = np.array([anatomy.atlases[name].name_of(i) if i else "" for i in found.tolist()], str)[which]
        if number:
            others[f"area_{name}"] = names
        else:
            columns |= {"area": names, "area_index": np.where(ids != 0, ids.astype(str), "")}
    cortical = located.cortical.columns()
    depths = {name: cortical[name] for name in ("depth_from_pia", "depth_from_pia_normalised", "flat_x", "flat_y")}
    return {**columns, "distance_to_cortex": located.distance_mm.round(4), **depths, **others}
