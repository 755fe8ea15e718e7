"""Corrections that a user keeps in `derivatives/annotations`. A run only ever reads them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.bids import geojson
from bmcr_app.io.bids.names import Names, parse_name
from bmcr_app.io.files import list_folder, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.io.tables import tabular

_KINDS: dict[tuple[str | None, str], str] = {
    ("injection", "mask"): "injection",
    **{(word, "mask"): "exclude" for word in ("exclude", "artefact", "artifact")},
    **{(word, "sections"): "sections" for word in (None, "exclude")},
    ("injection", "cells"): "cells",
    ("labelled", "cells"): "labelled",
    (None, "landmarks"): "landmarks",
    ("tracer", "edits"): "tracer",
    ("injection", "edits"): "site",
    ("exclude", "edits"): "regions",
}
OF_STROKES = ("tracer", "site", "regions")
"""The kinds of file that hold strokes: on a tracer's mask, on its site, and round what is excluded."""

_EXTENSIONS = {"mask": nifti.SELF_CONTAINED, "edits": (geojson.EXTENSION,)}
_YES, _NO = ("1", "yes", "y", "true", "x"), ("0", "no", "n", "false", "", "n/a")
_ABOUT_THE_DATASET = re.compile(r"(dataset_description|readme|changes|license|citation)\b", re.I)
_OF_A_REVIEW = re.compile(r".*_desc-checked_views\b|sub-[A-Za-z0-9]+_review\.tsv$")
LANDMARK_COLUMNS = ("x", "y", "z", "template_x", "template_y", "template_z")
CELL_COLUMNS = ("x", "y", "z", "action")


def annotations_folder(bids_dir: Path) -> Path:
    return bids_dir / "derivatives" / "annotations"


def kind_of_file(name: str) -> str | None:
    """What a file of that name corrects, as `Annotations` calls it. Landmarks of any template are `landmarks`."""
    entities, suffix, _ = parse_name(name)
    return _KINDS.get((entities.get("desc"), suffix))


def read_section_marks(path: Path) -> tuple[tabular.Table, list[tuple[int, str]]]:
    """The table, and for each row the section's number and whether it is to be left out: yes, no or drop."""
    table = tabular.read_table(path, ("section",))
    for name in () if "exclude" in table.columns else table.columns.keys() - {"section"}:
        written = {cell.casefold() for cell in table.columns[name]} - {"", tabular.MISSING}
        if written and written <= {*_YES, *_NO, "drop"}:
            raise DataError(
                f"{table.path} has marks under {name!r}, but no column exclude, so every section in it would be "
                "left out. Rename that column to exclude, or remove it."
            )
    meanings = {**dict.fromkeys(_YES, "yes"), **dict.fromkeys(_NO, "no"), "drop": "drop"}
    marks = [mark.casefold() for mark in table.columns.get("exclude", ["1"] * len(table))]
    for row, mark in enumerate(marks):
        if mark not in meanings:
            raise table.complain(row, "exclude", "yes or no, or drop")
    return table, [(n, meanings[mark]) for n, mark in zip(table.integers("section").tolist(), marks, strict=True)]


def read_cell_rows(path: Path) -> tuple[tabular.Table, Array, Array]:
    """The table, its points, and which of them are to be added. The others are to be deleted."""
    table = tabular.read_table(path, CELL_COLUMNS)
    actions = [action.casefold() for action in table.columns["action"]]
    for row, action in enumerate(actions):
        if action not in ("add", "delete", "remove"):
            raise table.complain(row, "action", "add or delete")
    return table, table.points(), np.array([action == "add" for action in actions], bool)


def read_cell_edits(path: Path | None) -> tuple[Array, Array]:
    """Points to add, and points to delete."""
    if path is None:
        return np.zeros((0, 3)), np.zeros((0, 3))
    _, points, added = read_cell_rows(path)
    return points[added], points[~added]


def read_landmark_rows(path: Path) -> tuple[tabular.Table, Array, Array]:
    """The table, and the same places in the template and in the subject."""
    table = tabular.read_table(path, LANDMARK_COLUMNS)
    return table, np.column_stack([table.numbers(f"template_{axis}") for axis in "xyz"]), table.points()


@dataclass(frozen=True)
class Annotations:
    """Files by kind: injection, exclude, sections, cells, labelled, `OF_STROKES`, and landmarks-T for a template T."""

    files: Mapping[str, Path] = field(default_factory=dict)
    unused: tuple[Path, ...] = ()

    def excluded_sections(self) -> list[int]:
        """The sections listed, or those marked in a column `exclude` if there is one."""
        return self._sections_marked("yes")

    def dropped_sections(self) -> list[int]:
        """Those marked `drop` in that column, which are not even stitched."""
        return self._sections_marked("drop")

    def _sections_marked(self, wanted: str) -> list[int]:
        marks = read_section_marks(self.files["sections"])[1] if "sections" in self.files else []
        return sorted({number for number, mark in marks if mark == wanted})

    def strokes(self, kind: str) -> geojson.StrokeFile | None:
        """None if there is no such file, or no stroke in it."""
        found = geojson.read_strokes(self.files[kind]) if kind in self.files else None
        return found if found and found.strokes else None

    def landmarks(self, template: str) -> tuple[Array, Array] | None:
        """The same places in the template and in the subject."""
        if (path := self.files.get(f"landmarks-{template}")) is None:
            return None
        table, in_template, in_subject = read_landmark_rows(path)
        if not len(table):
            raise DataError(f"{path} lists no landmark. Add a row for each, or remove the file.")
        return in_template, in_subject

    def check(self, sections: set[int]) -> None:
        """Read everything once, so that a mistake shows before the long work."""
        if unknown := [number for number in self.excluded_sections() if number not in sections]:
            raise DataError(
                f"{self.files['sections']} excludes section {unknown[0]}, but the sections run from {min(sections)} "
                f"to {max(sections)}. Use the numbers that the report and the tile table show."
            )
        for kind, path in self.files.items():
            if kind.startswith("landmarks-"):
                self.landmarks(kind.removeprefix("landmarks-"))
            elif kind in ("injection", "exclude"):
                nifti.read_mask(path, allow_empty=True)
            elif kind in ("cells", "labelled"):
                read_cell_rows(path)


def _is_plot(path: Path) -> bool:
    """Plotted cells and their injections have a reader of their own."""
    return "_injections." in path.name or "_desc-retrograde" in path.name


def _annotation_files(folder: Path) -> Iterator[Path]:
    """All below a folder but sidecars, reviews and the files that describe a dataset. A store counts as one."""
    entries = list_folder(folder)
    described = {sidecar_of(path) for path in entries if path.suffix.lower() != ".json"}
    for path in (path for path in entries if not _OF_A_REVIEW.match(path.name)):
        if path.is_dir() and path.suffix.lower() != ".zarr":
            if not folder.resolve().is_relative_to(path.resolve()):  # a link may lead back up
                yield from _annotation_files(path)
        elif path not in described and not _ABOUT_THE_DATASET.match(path.name):
            yield path


def list_annotations(bids_dir: Path, output_dir: Path, subject: str) -> list[Path]:
    """Every file that lies in a subject's folder or is named for it, and those of no subject that the study has.

    Plots in the subject's folder are left out, since their reader names those that it does not use.
    """
    top = annotations_folder(bids_dir)
    homes = (bids_dir, bids_dir / "sourcedata", output_dir)  # an archived subject has only outputs
    subjects = {path.name for home in homes for path in home.glob("sub-*")}
    own, found = f"sub-{subject}", []
    for path in _annotation_files(top) if top.is_dir() else ():
        folder, named = path.relative_to(top).parts[0], path.name.partition("_")[0]
        is_own = own in (folder, named) or not subjects & {folder, named}
        if is_own and not (folder == own and _is_plot(path) and path.suffix != ".json"):
            found.append(path)
    return found


def find_annotations(
    bids_dir: Path,
    entities: Mapping[str, str],
    datatype: str = "micr",
    own: str = "2PE",
    required: str = "sub",
    others: Sequence[Mapping[str, str]] = (),
) -> Annotations:
    """The annotations of one acquisition, whose own space is named `own`. Each bears the entity `required`.

    A name may leave entities out, unless it then is that of one of the subject's `others`, which has other pixels.
    """
    folder = Names(annotations_folder(bids_dir), entities).folder(datatype)
    files: dict[str, Path] = {}
    unused = []
    for path in list_folder(folder) if folder.is_dir() else ():
        its, suffix, extension = parse_name(path.name)
        kind, space, target = _KINDS.get((its.pop("desc", None), suffix)), its.pop("space", own), its.pop("to", None)
        kind = kind if datatype == "micr" or kind == "landmarks" else None
        elsewhere = suffix == "BFsections" or _is_plot(path) or path.is_dir() or _OF_A_REVIEW.match(path.name)
        if extension == ".json" or elsewhere or not {"sub", required} <= its.keys() or its.items() - entities.items():
            continue  # a sidecar, histology's, or another acquisition's; `list_annotations` finds those of none
        if its != entities and {key: its[key] for key in its if key != required or key == "sub"} in others:
            continue
        readable = extension in _EXTENSIONS.get(suffix, tabular.EXTENSIONS)
        if not kind or not readable or (kind == "landmarks") != bool(target):
            unused.append(path)
        elif space != own:
            raise DataError(f"{path} is in space {space}. Draw on the subject's own images, those named space-{own}.")
        elif (other := files.setdefault(f"{kind}-{target}" if target else kind, path)) != path:
            raise DataError(f"{path} and {other.name} correct the same thing. Keep one.")
    return Annotations(files, tuple(unused))
