"""Corrections that a user keeps in `derivatives/annotations`. They are only ever read."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.bids.names import Names, parse_name
from bmcr_app.io.files import list_folder, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.io.tables import tabular

_KINDS: dict[tuple[str | None, str], str] = {
    ("injection", "mask"): "injection",
    **{(word, "mask"): "exclude" for word in ("exclude", "artefact", "artifact")},
    **{(word, "sections"): "sections" for word in (None, "exclude")},
    ("injection", "cells"): "cells",
    (None, "landmarks"): "landmarks",
}
_YES, _NO = ("1", "yes", "y", "true", "x"), ("0", "no", "n", "false", "", "n/a")
_ABOUT_THE_DATASET = re.compile(r"(dataset_description|readme|changes|license|citation)\b", re.I)
_LANDMARK_COLUMNS = ("x", "y", "z", "template_x", "template_y", "template_z")


@dataclass(frozen=True)
class Annotations:
    """Files by kind: injection, exclude, sections, cells, and landmarks-T for each template T."""

    files: Mapping[str, Path] = field(default_factory=dict)
    unused: tuple[Path, ...] = ()

    def excluded_sections(self) -> list[int]:
        """The sections listed, or those marked in a column `exclude` if there is one."""
        return self._sections_marked(_YES)

    def dropped_sections(self) -> list[int]:
        """Those marked `drop` in that column, which are not even stitched."""
        return self._sections_marked(("drop",))

    def _sections_marked(self, words: tuple[str, ...]) -> list[int]:
        if "sections" not in self.files:
            return []
        table = tabular.read_table(self.files["sections"], ("section",))
        for name in () if "exclude" in table.columns else table.columns.keys() - {"section"}:
            if {cell.casefold() for cell in table.columns[name]} <= {*_YES, *_NO, "drop"} and any(table.columns[name]):
                raise DataError(
                    f"{table.path} has marks under {name!r}, but no column exclude, so every section in it would be "
                    "left out. Rename that column to exclude, or remove it."
                )
        marks = [mark.casefold() for mark in table.columns.get("exclude", ["1"] * len(table))]
        for row, mark in enumerate(marks):
            if mark not in (*_YES, *_NO, "drop"):
                raise table.complain(row, "exclude", "yes or no, or drop")
        return sorted({n for n, mark in zip(table.integers("section").tolist(), marks, strict=True) if mark in words})

    def cell_edits(self) -> tuple[Array, Array]:
        """Points to add, and points to delete."""
        if "cells" not in self.files:
            return np.zeros((0, 3)), np.zeros((0, 3))
        table = tabular.read_table(self.files["cells"], ("x", "y", "z", "action"))
        actions = [action.casefold() for action in table.columns["action"]]
        for row, action in enumerate(actions):
            if action not in ("add", "delete", "remove"):
                raise table.complain(row, "action", "add or delete")
        points, added = table.points(), np.array([action == "add" for action in actions], bool)
        return points[added], points[~added]

    def landmarks(self, template: str) -> tuple[Array, Array] | None:
        """The same places in the template and in the subject."""
        if (path := self.files.get(f"landmarks-{template}")) is None:
            return None
        table = tabular.read_table(path, _LANDMARK_COLUMNS)
        if not len(table):
            raise DataError(f"{path} lists no landmark. Add a row for each, or remove the file.")
        return np.column_stack([table.numbers(f"template_{axis}") for axis in "xyz"]), table.points()

    def check(self, sections: set[int]) -> None:
        """Read everything once, so that a mistake shows before the long work."""
        if unknown := [number for number in self.excluded_sections() if number not in sections]:
            raise DataError(
                f"{self.files['sections']} excludes section {unknown[0]}, but the sections run from {min(sections)} "
                f"to {max(sections)}. Use the numbers that the report and the tile table show."
            )
        self.cell_edits()
        for kind, path in self.files.items():
            if kind.startswith("landmarks-"):
                self.landmarks(kind.removeprefix("landmarks-"))
            elif kind in ("injection", "exclude"):
                nifti.read_mask(path, allow_empty=True)


def _is_plot(path: Path) -> bool:
    """Plotted cells and their injections have a reader of their own."""
    return "_injections." in path.name or "_desc-retrograde" in path.name


def _annotation_files(folder: Path) -> Iterator[Path]:
    """All below a folder but sidecars and the files that describe a dataset. A store counts as one."""
    entries = list_folder(folder)
    described = {sidecar_of(path) for path in entries if path.suffix.lower() != ".json"}
    for path in entries:
        if path.is_dir() and path.suffix.lower() != ".zarr":
            if not folder.resolve().is_relative_to(path.resolve()):  # a link may lead back up
                yield from _annotation_files(path)
        elif path not in described and not _ABOUT_THE_DATASET.match(path.name):
            yield path


def list_annotations(bids_dir: Path, output_dir: Path, subject: str) -> list[Path]:
    """Every file that lies in a subject's folder or is named for it, and those of no subject that the study has.

    Plots in the subject's folder are left out, since their reader names those that it does not use.
    """
    top = bids_dir / "derivatives" / "annotations"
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
    bids_dir: Path, entities: Mapping[str, str], datatype: str = "micr", own: str = "2PE", required: str = "sub"
) -> Annotations:
    """The annotations of one acquisition, whose own space is named `own`. Each bears the entity `required`."""
    folder = Names(bids_dir / "derivatives" / "annotations", entities).folder(datatype)
    files: dict[str, Path] = {}
    unused = []
    for path in list_folder(folder) if folder.is_dir() else ():
        its, suffix, extension = parse_name(path.name)
        kind, space, target = _KINDS.get((its.pop("desc", None), suffix)), its.pop("space", own), its.pop("to", None)
        kind = kind if datatype == "micr" or kind == "landmarks" else None
        elsewhere = suffix == "BFsections" or _is_plot(path) or path.is_dir()
        if extension == ".json" or elsewhere or not {"sub", required} <= its.keys() or its.items() - entities.items():
            continue  # a sidecar, histology's, or another acquisition's; `list_annotations` finds those of none
        readable = extension in (nifti.SELF_CONTAINED if suffix == "mask" else tabular.EXTENSIONS)
        if not kind or not readable or (kind == "landmarks") != bool(target):
            unused.append(path)
        elif space != own:
            raise DataError(f"{path} is in space {space}. Draw on the subject's own images, those named space-{own}.")
        elif (other := files.setdefault(f"{kind}-{target}" if target else kind, path)) != path:
            raise DataError(f"{path} and {other.name} correct the same thing. Keep one.")
    return Annotations(files, tuple(unused))
