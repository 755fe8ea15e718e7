"""The single corrections in annotation files, and which of them a subject's results hold."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import BmcrError
from bmcr_app.io.bids import geojson
from bmcr_app.io.bids.annotations import (
    OF_STROKES,
    annotations_folder,
    kind_of_file,
    list_annotations,
    read_cell_rows,
    read_landmark_rows,
    read_section_marks,
)
from bmcr_app.io.bids.histology_annotations import is_edit_table
from bmcr_app.io.bids.last_run import records_folder
from bmcr_app.io.bids.names import report_path
from bmcr_app.io.bids.section_edits import Edit, read_edit_rows
from bmcr_app.io.files import file_digest, read_json

APPLIED = "corrections.applied"
"""In a subject's folder of records."""

_STROKE_KINDS = {"tracer": "tracer", "site": "site", "regions": "exclude"}


@dataclass(frozen=True)
class UserCorrection:
    """One stroke, one row of a table, or a whole drawn image.

    Its `kind` is tracer, site, exclude, section, cell, landmark, mounted or file. The `values` are those that take
    effect, without what else a user has noted beside them. `line` is where a row ends in its file.
    """

    kind: str
    values: Mapping[str, Any]
    line: int = 0

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps([self.kind, self.values], sort_keys=True).encode()).hexdigest()[:16]


def stroke_correction(path: Path, feature: Mapping[str, Any]) -> UserCorrection:
    """A feature's own `id` tells two strokes apart that are otherwise the same."""
    stroke, geometry = geojson.stroke_of(feature), feature["geometry"]
    values = {
        "section": stroke.section,
        **({"last_section": stroke.last_section} if stroke.last_section != stroke.section else {}),
        "action": "add" if stroke.adds else "erase",
        "geometry": {key: geometry[key] for key in ("type", "coordinates")},
        **({"width": stroke.width} if stroke.lines else {}),
        **({"feature": feature["id"]} if "id" in feature else {}),
    }
    return UserCorrection(_STROKE_KINDS[str(kind_of_file(path.name))], values)


def _excluded_sections(path: Path) -> Iterator[UserCorrection]:
    table, marks = read_section_marks(path)
    for line, (number, mark) in zip(table.lines, marks, strict=True):
        if mark != "no":
            yield UserCorrection("section", {"section": number, **({"drop": True} if mark == "drop" else {})}, line)


def _cells(path: Path) -> Iterator[UserCorrection]:
    table, points, added = read_cell_rows(path)
    for line, point, adds in zip(table.lines, points.tolist(), added, strict=True):
        yield UserCorrection("cell", {"action": "add" if adds else "delete", "point": point}, line)


def _landmarks(path: Path) -> Iterator[UserCorrection]:
    table, in_template, in_subject = read_landmark_rows(path)
    for line, there, here in zip(table.lines, in_template.tolist(), in_subject.tolist(), strict=True):
        yield UserCorrection("landmark", {"point": here, "template_point": there}, line)


def _mounted_sections(path: Path) -> Iterator[UserCorrection]:
    table, rows = read_edit_rows(path)
    for line, (number, stain, edit) in zip(table.lines, rows, strict=True):
        if edit != Edit():
            values = {**vars(edit), "image": edit.image and edit.image.name, "section": number}
            yield UserCorrection("mounted", values | ({"stain": stain} if stain else {}), line)


def read_corrections(path: Path) -> list[UserCorrection]:
    """Those of one annotation file, in their order. Its name tells what it holds."""
    kind = kind_of_file(path.name)
    if kind in OF_STROKES:
        return [stroke_correction(path, feature) for feature in geojson.read_strokes(path).features]
    readers = {"sections": _excluded_sections, "cells": _cells, "labelled": _cells, "landmarks": _landmarks}
    if read := _mounted_sections if is_edit_table(path) else readers.get(kind or ""):
        return list(read(path))
    return [UserCorrection("file", {"name": path.name, "digest": file_digest(path)})]


@dataclass(frozen=True)
class AppliedCorrections:
    """What a subject's last finished run has read, by each file's path from `derivatives/annotations`.

    `digests` are those of its corrections, and `errors_mm` has the remaining error of each landmark, by its digest.
    """

    digests: Mapping[str, Sequence[str]] = field(default_factory=dict)
    errors_mm: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    @classmethod
    def read(cls, records: Path) -> AppliedCorrections:
        stored = read_json(records / APPLIED) if (records / APPLIED).is_file() else {}
        return cls(stored.get("Digests", {}), stored.get("LandmarkErrorsMm", {}))

    def to_json(self) -> dict[str, Any]:
        return {"Digests": self.digests, "LandmarkErrorsMm": self.errors_mm}


def _digests_in(path: Path) -> list[str] | None:
    """None if the file cannot be read, as it could when it was applied."""
    try:
        return [one.digest for one in read_corrections(path)] if path.exists() else []
    except BmcrError:
        return None


def has_pending_corrections(bids_dir: Path, output_dir: Path, subject: str) -> bool:
    """Whether a file that the subject's last run read has changed, or a further one has come since that run."""
    top, page = annotations_folder(bids_dir), report_path(output_dir, subject)
    if not (top.is_dir() and page.is_file()):  # the group level may be given the results without the dataset
        return False
    applied = {
        top / key: own for key, own in AppliedCorrections.read(records_folder(output_dir, subject)).digests.items()
    }
    known = (
        one for one in list_annotations(bids_dir, output_dir, subject) if kind_of_file(one.name) or is_edit_table(one)
    )
    new = (
        path
        for path in known
        if path.name.startswith(f"sub-{subject}_") and path.stat().st_mtime > page.stat().st_mtime
    )
    return any(_digests_in(path) != list(applied.get(path, ())) for path in {*applied, *new})
