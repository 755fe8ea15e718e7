"""Replies of the Marmoset Brain Connectivity Atlas, with its stereotaxic coordinates turned into RAS.

M-L grows laterally and D-V dorsally. A-P is positive rostral for injections, but positive caudal for cells. Every
case is given as a left hemisphere, whichever side was injected.
"""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import read_text

MAX_REPLY_BYTES = 128 * 2**20
_FARTHEST_MM = 60
_ID = re.compile(r"([A-Za-z0-9]{1,32})-([A-Za-z0-9][A-Za-z0-9+_-]{0,31})")
_CELL_COLUMNS = ("case_id", "tracer_id", "target", "source", "m-l", "a-p", "d-v", "laminar position")
_LAYERS = np.array(["infragranular", "", "supragranular"])


@dataclass(frozen=True, eq=False)
class AtlasInjection:
    """`id` is the case and the tracer, as the API wants them. `display_name` is what the portal shows."""

    id: str
    display_name: str
    area: str
    centre: Array
    memo: str = ""

    @property
    def case(self) -> str:
        return self.id.partition("-")[0]

    @property
    def tracer(self) -> str:
        return self.id.partition("-")[2]


@dataclass(frozen=True, eq=False)
class AtlasCells:
    """Each cell's place, its layer, and the area that the Atlas gives it."""

    points: Array
    layers: Array
    areas: Array


def _content(path: Path) -> Any:
    text = read_text(path, max_bytes=MAX_REPLY_BYTES).strip()
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return json.loads(f"[{text.rstrip(',')}]")  # the search page lists objects without brackets
    except (json.JSONDecodeError, RecursionError):
        raise DataError(f"{path} is not a whole JSON reply: it begins {text[:40]!r}. Save it again.") from None


def _listed(path: Path, content: Any, key: str) -> list[Any]:
    if not isinstance(content, dict) or not isinstance(content.get(key), list):
        said = content.get("message") or ", ".join(content) if isinstance(content, dict) else type(content).__name__
        raise DataError(f"{path} has no list of {key}, but {str(said)[:200]!r}. Save the reply of the API again.")
    return content[key]


def _millimetres(values: Any, where: str) -> Array:
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{where} has a coordinate that is not a number ({error}). Save the reply again.") from None
    if len(wild := numbers[~(np.abs(numbers) <= _FARTHEST_MM)]):
        raise DataError(f"{where} has the coordinate {wild[0]:g}, which cannot be mm in a marmoset's brain.")
    return numbers


def _injection(entry: Mapping[str, Any], path: Path) -> AtlasInjection:
    from_api = "A-P" in entry
    keys = ("M-L", "A-P", "D-V", "area", "id") if from_api else ("l", "a", "h", "region", "case_id", "tracer")
    if missing := [key for key in keys if key not in entry]:
        raise DataError(
            f"{path} lists an injection without {missing[0] if from_api else 'A-P'!r}. Save the reply again."
        )
    name = str(entry["id"]) if from_api else f"{entry['case_id']}-{entry['tracer']}"
    if not _ID.fullmatch(name):
        raise DataError(f"{path} lists the injection {name[:80]!r}, which is not a case and tracer such as CJ70X-DY.")
    centre = _millimetres([entry[key] for key in keys[:3]], f"{path}: {name}") * [-1, 1, 1]
    shown = entry.get("display_name" if from_api else "injection_id") or name
    return AtlasInjection(name, str(shown), str(entry[keys[3]]), centre, str(entry.get("memo") or "").strip())


def read_injections(path: Path) -> list[AtlasInjection]:
    """The reply to `injections`, or the list of the portal's search page."""
    content = _content(path)
    entries = content if isinstance(content, list) else _listed(path, content, "injections")
    if not entries or not all(isinstance(entry, dict) for entry in entries):
        raise DataError(f"{path} lists no injections. Save the reply of the API again.")
    found: dict[str, AtlasInjection] = {}
    for injection in (_injection(entry, path) for entry in entries):
        if found.setdefault(re.sub(r"[+_-]", "", injection.id.casefold()), injection) is not injection:
            raise DataError(f"{path} lists the injection {injection.id} twice. Keep one.")
    return list(found.values())


def read_cells(path: Path, injection: AtlasInjection) -> AtlasCells:
    """The reply to `cells?injection_id=`. Columns are taken by their headers where all are named."""
    content = _content(path)
    rows, headers = _listed(path, content, "cells"), content.get("headers")
    headers = [str(name).casefold() for name in headers] if isinstance(headers, list) else []
    order = [headers.index(name) for name in _CELL_COLUMNS] if set(_CELL_COLUMNS) <= set(headers) else list(range(8))
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) <= max(order):
            raise DataError(
                f"{path}: cell {number} is {str(row)[:80]}, without M-L, A-P, D-V and layer. Some versions of the "
                "Atlas's server leave the positions out: use replies that have all eight columns."
            )
    if str(promised := content.get("total_cells")) not in ("None", str(len(rows))):
        raise DataError(f"{path} holds {len(rows):,} cells, but its total_cells is {promised!r}. Save it again.")
    case, tracer, _, source, *position, layer = ([row[column] for row in rows] for column in order)
    known = {injection.id.casefold(), injection.display_name.casefold()}
    if others := {f"{a}-{b}" for a, b in zip(case, tracer, strict=True) if f"{a}-{b}".casefold() not in known}:
        raise DataError(
            f"{path} holds cells of {min(others)[:80]!r}, not of {injection.id}. Rename it, or save it again."
        )
    codes = {"-1": -1, "0": 0, "1": 1, "None": 0, "": 0}
    words = [str(value).strip().removeprefix("+").removesuffix(".0") for value in layer]
    if unknown := set(words) - set(codes):
        raise DataError(f"{path} has the layer {min(unknown)[:40]!r}, where +1, -1 or 0 is expected. Save it again.")
    points = _millimetres(position, str(path)).T.reshape(-1, 3) * [-1, -1, 1]
    areas = np.array([str(name or "") for name in source], str)
    return AtlasCells(points, _LAYERS[np.array([codes[word] for word in words], int) + 1], areas)
