"""From an edit that the page sends to the entries of its file."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.channels import TRACER, role_of
from bmcr_app.core.strokes import Stroke, paint
from bmcr_app.explorer.editing import fields
from bmcr_app.explorer.editing.documents import Document, Splice, StrokeDocument, TableDocument
from bmcr_app.explorer.editing.refusals import RefusalError
from bmcr_app.explorer.editing.targets import OwnSpace, TargetFile
from bmcr_app.io.bids import checked_views, geojson, reviews
from bmcr_app.io.bids.annotations import CELL_COLUMNS, LANDMARK_COLUMNS
from bmcr_app.io.bids.histology_annotations import default_stain
from bmcr_app.io.images.store import Pyramid

MAX_POINTS = 20_000
MAX_NOTE_CHARACTERS = 2000
_DECIMALS_PX = 2
_SAME_CELL_MM = 0.001
_MOUNTED = ("flip", "rotate", "exclude")
_COLUMNS: dict[str, Sequence[str]] = {
    "section": ("section",),
    "cell": CELL_COLUMNS,
    "landmark": LANDMARK_COLUMNS,
    "mounted": ("section", "stain", *_MOUNTED),
    "view": checked_views.COLUMNS,
    "verdict": reviews.COLUMNS,
}
_YES_OR_NO = {True: "yes", False: "no", None: None}


def new_document(space: OwnSpace, target: TargetFile) -> Document:
    if target.kind in _COLUMNS:
        return TableDocument.new(target.path, _COLUMNS[target.kind])
    assert space.store
    size = space.store.grid.shape[:0:-1]
    return StrokeDocument.of(target.path, {"type": "FeatureCollection", geojson.SECTION_SIZE: size})


def strokes_in(document: Document | None, section: int) -> list[Stroke]:
    found = (one.values for one in (document.corrections if document else ()) if one)
    here = (one for one in found if one["section"] <= section <= one.get("last_section", one["section"]))
    return [
        geojson.stroke_of({"type": "Feature", "properties": dict(one), "geometry": one["geometry"]}) for one in here
    ]


def _rounded(coordinates: Any) -> Any:
    return (
        [_rounded(part) for part in coordinates] if isinstance(coordinates, list) else round(coordinates, _DECIMALS_PX)
    )


@dataclass
class Change:
    """What one request does to one file, and to the masks of its views: their content, or None to remove them.

    `tracer` is the document of the strokes that a view shows.
    """

    space: OwnSpace
    target: TargetFile
    document: Document
    tracer: Document | None = None
    back: list[Splice] = field(default_factory=list)
    masks: dict[Path, bytes | None] = field(default_factory=dict)
    _newly_excluded: set[int] = field(default_factory=set)

    def splice(self, *splices: Splice) -> None:
        self.document, back = self.document.spliced(splices)
        self.back[:0] = back

    def add(self, edit: Mapping[str, Any]) -> None:
        adders: dict[str, Callable[[Mapping[str, Any]], None]] = {
            "section": self._exclude_section,
            "cell": self._add_cell,
            "landmark": self._add_landmark,
            "mounted": self._correct_mounted,
            "view": self._check_view,
            "verdict": self._add_verdict,
        }
        adders.get(self.target.kind, self._add_stroke)(edit)

    def remove(self, position: int) -> None:
        """A row that also holds what was written by hand stays, without its correction."""
        entry, correction = self.document.entries[position], self.document.corrections[position]
        assert correction
        cleared: dict[str, Any] = {}
        if correction.kind == "section" and "exclude" in self._table.columns:
            cleared = {"exclude": "no"}
        elif correction.kind == "mounted":
            cleared = dict.fromkeys(name for name in _MOUNTED if name in self._table.columns)
        elif correction.kind == "view":
            self.masks[checked_views.mask_path(self.target.path, correction.values)] = None
        others = (
            {name: cell for name, cell in self._table.cells(entry).items() if name not in cleared} if cleared else {}
        )
        is_noted = any(cell not in ("", "n/a") for name, cell in others.items() if name not in ("section", "stain"))
        self.splice(Splice(position, entry, self._table.entry(cleared, like=entry) if is_noted else None))

    @property
    def _table(self) -> TableDocument:
        assert isinstance(self.document, TableDocument)
        return self.document

    @property
    def _store(self) -> Pyramid:
        assert self.space.store
        return self.space.store

    def _append(self, entry: str) -> None:
        self.splice(Splice(len(self.document.entries), None, entry))

    def _append_row(self, values: Mapping[str, Any]) -> None:
        self.document = self._table.with_columns(list(values))
        if (entry := self._table.entry(values)) not in self.document.entries or self.target.kind == "verdict":
            self._append(entry)

    def _add_stroke(self, edit: Mapping[str, Any]) -> None:
        properties = {key: edit[key] for key in ("section", "last_section", "action", "width") if key in edit}
        feature = {
            "type": "Feature",
            "id": str(uuid.uuid4()),
            "properties": properties,
            "geometry": edit.get("geometry"),
        }
        try:
            stroke = geojson.stroke_of(feature)
            if sum(map(len, (*(ring for rings in stroke.polygons for ring in rings), *stroke.lines))) > MAX_POINTS:
                raise RefusalError(f"A stroke may have {MAX_POINTS:,} points. Draw it in parts.", "too-large")
            feature["geometry"] = self._geometry(stroke, edit["geometry"]["type"].startswith("Multi"))
            if why := geojson.why_misplaced(geojson.stroke_of(feature), self.space.slots, self._store.grid.shape[1:]):
                raise ValueError(why)
        except ValueError as error:
            raise RefusalError(f"The stroke was not saved: {error}.") from None
        self._append(StrokeDocument.entry(feature))

    @staticmethod
    def _geometry(stroke: Stroke, is_multiple: bool) -> dict[str, Any]:
        """As GeoJSON demands it: rings are closed, and a line has two points at least."""
        parts: list[Any]
        if stroke.polygons:
            closed = ([np.vstack([r, r[:1]]) if (r[0] != r[-1]).any() else r for r in own] for own in stroke.polygons)
            name, parts = "Polygon", [[ring.tolist() for ring in rings] for rings in closed]
        elif all(len(line) == 1 for line in stroke.lines):
            name, parts = "Point", [line[0].tolist() for line in stroke.lines]
        else:
            name, parts = "LineString", [line.tolist() * (1 + (len(line) == 1)) for line in stroke.lines]
        return {"type": "Multi" * is_multiple + name, "coordinates": _rounded(parts if is_multiple else parts[0])}

    def _rows_of_section(self, number: int) -> Iterator[int]:
        for position, entry in enumerate(self._table.entries):
            cell = self._table.cells(entry).get("section", "").replace(",", ".")
            if cell.replace(".", "", 1).isdecimal() and float(cell) == number:
                yield position

    def _set_row(self, position: int, values: Mapping[str, Any]) -> None:
        old = self.document.entries[position]
        self.splice(Splice(position, old, self._table.entry(values, like=old)))

    def _exclude_section(self, edit: Mapping[str, Any]) -> None:
        number = fields.section(edit, self.space.slots)
        excluded = {one.values["section"] for one in self.document.corrections if one} | self._newly_excluded
        self._newly_excluded.add(number)
        if excluded | {number} >= self.space.slots.keys():
            raise RefusalError("That is the last section that counts, so it cannot be excluded. Reject the brain.")
        if number in excluded:
            return
        mark = {"exclude": "yes"} if "exclude" in self._table.columns else {}
        if (position := next(self._rows_of_section(number), None)) is None:
            self._append_row({"section": number, **mark})
        else:
            self._set_row(position, mark)

    def _add_cell(self, edit: Mapping[str, Any]) -> None:
        action, point = fields.choice(edit, "action", ("add", "delete")), fields.point(edit, "point", self._store.grid)
        # A row that deletes takes the nearest cell that was detected, which would be a neighbour of one that was added.
        for position, one in enumerate(self.document.corrections):
            is_there = one and max(abs(a - b) for a, b in zip(one.values["point"], point, strict=True)) < _SAME_CELL_MM
            if one and is_there and one.values["action"] != action:
                self.remove(position)
                return
        self._append_row({**dict(zip("xyz", point, strict=True)), "action": action})

    def _add_landmark(self, edit: Mapping[str, Any]) -> None:
        own, template = self.space.templates[self.target.about["template"]]
        places = [*fields.point(edit, "point", own), *fields.point(edit, "template_point", template)]
        self._append_row(dict(zip(LANDMARK_COLUMNS, places, strict=True)))

    def _correct_mounted(self, edit: Mapping[str, Any]) -> None:
        stain, path = self.target.about["stain"], self.target.path
        number, values = fields.section(edit, self.space.mounted[stain]), dict[str, Any]()
        if "flip" in edit:
            values["flip"] = _YES_OR_NO[fields.choice(edit, "flip", (True, False, None))]
        if "rotate" in edit:
            values["rotate"] = round(fields.number(edit, "rotate") % 360, _DECIMALS_PX) or None
        if "exclude" in edit:
            values["exclude"] = _YES_OR_NO[fields.choice(edit, "exclude", (True, False)) or None]
        self.document, default = self._table.with_columns(_MOUNTED), default_stain(path, self.space.mounted)
        for position in self._rows_of_section(number):
            named = self._table.cells(self.document.entries[position]).get("stain", "").casefold()
            if stain == (named if named in self.space.mounted else default):
                self._set_row(position, values)
                return
        if any(values.values()):
            names_stain = "stain" in self._table.columns or stain != default
            self._append_row({"section": number, **({"stain": stain} if names_stain else {}), **values})

    def _check_view(self, edit: Mapping[str, Any]) -> None:
        """The mask is kept as it is shown now, so that neither another model nor a later stroke changes the label."""
        store, view = self._store, dict[str, Any](section=fields.section(edit, self.space.slots))
        for start, side, size in zip(("row", "column"), ("height", "width"), store.grid.shape[1:], strict=True):
            smallest = min(checked_views.SMALLEST_SIDE, size)
            view[start] = fields.whole(edit, start, 0, size - smallest)
            view[side] = fields.whole(edit, side, smallest, min(checked_views.LARGEST_SIDE, size - view[start]))
        stain, slot, box = (
            self.target.about["stain"] or "",
            self.space.slots[view["section"]],
            checked_views.box_of(view),
        )
        mask, strokes = store.mask_of(stain).array().read(0, slot, *box) > 0, strokes_in(self.tracer, view["section"])
        paint(mask, strokes, (view["row"], view["column"]))
        pixels = store.array().read(list(store.channels).index(role_of(TRACER, stain)), slot, *box)
        view["mask"] = f"section-{view['section']}_{uuid.uuid4().hex[:8]}.png"
        view |= {"pixels": checked_views.pixels_digest(pixels), "strokes": checked_views.strokes_digest(view, strokes)}
        self.masks[checked_views.mask_path(self.target.path, view)] = checked_views.encode_mask(mask)
        self._append_row(view)

    def _add_verdict(self, edit: Mapping[str, Any]) -> None:
        self._append_row(
            {
                "verdict": fields.choice(edit, "verdict", ("accept", "reject")),
                "note": fields.text(edit, "note", MAX_NOTE_CHARACTERS),
                "date": datetime.now(UTC).astimezone().isoformat(timespec="seconds"),
                "results": reviews.results_digest(self.space.names.root, self.space.subject),
            }
        )
