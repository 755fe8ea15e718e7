"""Strokes as GeoJSON: what the Explorer saves, and what a user writes by hand or exports from QuPath."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.strokes import Stroke
from bmcr_app.io.files import read_json_value

EXTENSION = ".geojson"
SECTION_SIZE = "section_size"
"""The collection's member with the columns and rows of the sections on which it was drawn."""

_ACTIONS = {"add": True, "erase": False}
_FARTHEST_PIXEL = 1e7


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < _FARTHEST_PIXEL


def _properties(feature: Mapping[str, Any]) -> dict[str, Any]:
    """By lower-case name. QuPath keeps numbers among its measurements, and its class serves as the action."""
    own, found = feature.get("properties"), dict[str, Any]()
    if not isinstance(own, dict):
        return found
    if isinstance(named := own.get("classification"), dict):
        found["action"] = named.get("name")
    for table in (own.get("measurements"), own.get("metadata"), own):
        if isinstance(table, dict):
            found |= {key.strip().casefold(): value for key, value in table.items() if value is not None}
    return found


def _section(properties: Mapping[str, Any], key: str) -> int:
    value = properties.get(key)
    if isinstance(value, str) and value.strip().isdecimal():
        value = int(value)
    if value is None or not _is_number(value) or value != int(value):
        stated = "is missing" if value is None else f"is {value!r}"
        raise ValueError(f"its property {key} {stated}. Give the section's number, as the report shows it")
    return int(value)


def _parts(value: Any, name: str) -> list[Any]:
    if not isinstance(value, list) or not value:
        raise ValueError(f"its coordinates are not those of a {name}. Check their brackets")
    return value


def _points(value: Any, name: str, fewest: int) -> Array:
    for point in _parts(value, name):
        if len(_parts(point, name)) < 2 or not all(map(_is_number, point[:2])):
            raise ValueError(f"{str(point)[:60]} is not a point of a {name}. Give its column and its row")
    if len({tuple(point[:2]) for point in value}) < fewest:
        raise ValueError("one of its outlines has fewer than three corners. Complete it, or remove it")
    return np.array([point[:2] for point in value], float)


def _shapes(geometry: Any) -> tuple[tuple[tuple[Array, ...], ...], tuple[Array, ...]]:
    """Its polygons and its lines."""
    name = str(geometry.get("type")) if isinstance(geometry, dict) else "None"
    simple = name.removeprefix("Multi")
    if simple not in ("Polygon", "LineString", "Point"):
        raise ValueError(f"its geometry is {name}. Give a Polygon or a MultiPolygon, or a LineString with a width")
    parts = [geometry.get("coordinates")] if simple == name else _parts(geometry.get("coordinates"), name)
    if simple == "Polygon":
        return tuple(tuple(_points(ring, name, 3) for ring in _parts(rings, name)) for rings in parts), ()
    return (), tuple(_points([part] if simple == "Point" else part, name, 1) for part in parts)


def stroke_of(feature: Any) -> Stroke:
    """Raises a `ValueError` whose text says what is wrong with the feature, and how to mend it."""
    if not isinstance(feature, dict) or feature.get("type") != "Feature":
        raise ValueError("it is not a GeoJSON Feature. Give it the type Feature, properties and a geometry")
    properties = _properties(feature)
    action = properties.get("action")
    if (adds := _ACTIONS.get(str(action).strip().casefold())) is None:
        raise ValueError(f"its property action is {'missing' if action is None else repr(action)}. Write add or erase")
    first = _section(properties, "section")
    last = _section(properties, "last_section") if "last_section" in properties else first
    if last < first:
        raise ValueError(f"its last_section, {last}, comes before its section, {first}. Swap them")
    polygons, lines = _shapes(feature.get("geometry"))
    width = properties.get("width", 0) if lines else 0
    if lines and not (_is_number(width) and width > 0):
        raise ValueError("a line or a point covers no area. Give it the property width, in pixels, or draw a Polygon")
    return Stroke(first, last, adds, polygons, lines, float(width))


def why_misplaced(stroke: Stroke, sections: Collection[int], shape: Sequence[int]) -> str | None:
    """`sections` are the numbers that there are, and `shape` has their rows and columns."""
    for number in (number for number in (stroke.section, stroke.last_section) if number not in sections):
        return (
            f"there is no section {number}: they run from {min(sections)} to {max(sections)}. Use the numbers that "
            "the report and the tile table show"
        )
    if not stroke.reaches(slice(0, shape[0]), slice(0, shape[1])):
        (left, top), (right, bottom) = stroke.bounds
        return (
            f"it lies at columns {left:g} to {right:g} and rows {top:g} to {bottom:g}, off the section, which has "
            f"{shape[1]} columns and {shape[0]} rows. Give pixels of the stitched section, the column first"
        )
    if not stroke.lines and all(np.linalg.matrix_rank(rings[0] - rings[0][0]) < 2 for rings in stroke.polygons):
        return "its corners lie on one line, so it covers nothing. Draw it again"
    return None


@dataclass(frozen=True)
class StrokeFile:
    """`features` are as they were written, one for each of the `strokes`. `members` are the collection's other keys."""

    path: Path
    members: Mapping[str, Any]
    features: Sequence[Any]
    strokes: Sequence[Stroke]

    def check(self, sections: Collection[int], shape: Sequence[int], *, margin: float = 0.0) -> None:
        """With a `margin`, the `shape` is an estimate that may be short by so many pixels."""
        drawn_on, size = self.members.get(SECTION_SIZE), [shape[1], shape[0]]
        if self.strokes and not margin and drawn_on not in (None, size):
            raise DataError(
                f"{self.path} was drawn on sections of {drawn_on} columns and rows, but they were stitched again and "
                f"have {size}, so its strokes may have shifted. Look at them in the Explorer. If they still fit, "
                f"write the new size under {SECTION_SIZE} in that file; if not, move it away and draw them again."
            )
        for place, stroke in enumerate(self.strokes, start=1):
            if why := why_misplaced(stroke, sections, [math.ceil(side + margin) for side in shape]):
                raise DataError(f"{self.path}, feature {place}: {why}.")


def read_strokes(path: Path) -> StrokeFile:
    """A FeatureCollection, a list of features or a single one."""
    content = read_json_value(path)
    if isinstance(content, dict) and content.get("type") == "Feature":
        content = [content]
    members = {"type": "FeatureCollection", "features": content} if isinstance(content, list) else content
    if not isinstance(members, dict) or not isinstance(features := members.pop("features", None), list):
        raise DataError(f"{path} holds no GeoJSON features. Save it as a FeatureCollection.")
    strokes = []
    for place, feature in enumerate(features, start=1):
        try:
            strokes.append(stroke_of(feature))
        except ValueError as error:
            raise DataError(f"{path}, feature {place}: {error}.") from None
    return StrokeFile(path, members, features, strokes)
