"""Tracer maps that were made elsewhere, as a raw dataset keeps them: a folder each in `sourcedata`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import DataError
from bmcr_app.io.bids.dataset import source_folders
from bmcr_app.io.files import read_json, require_file

KIND = "map"
DESCRIPTION = "map.json"
DENSITY = "density.nii.gz"
COVERAGE = "coverage.nii.gz"
SITE = "injection.nii.gz"
CELLS = "cells.tsv"
STREAMLINES = "streamlines.tck"


@dataclass(frozen=True)
class ImportedMapFiles:
    """One import. All its images share a grid, in the RAS mm of the template `space`."""

    entities: Mapping[str, str]
    folder: Path

    @cached_property
    def description(self) -> dict[str, Any]:
        return read_json(self.folder / DESCRIPTION)

    @property
    def space(self) -> str:
        if not isinstance(space := self.description.get("Space"), str):
            raise DataError(f"{self.folder / DESCRIPTION} names no Space. Import the map again, with --overwrite.")
        return space

    @property
    def density(self) -> Path:
        require_file(self.folder / DENSITY)
        return self.folder / DENSITY

    def optional(self, name: str) -> Path | None:
        """None unless the import wrote it. One that has been lost since is an error."""
        if name not in self.description.get("Files", ()):
            return None
        require_file(self.folder / name)
        return self.folder / name


def find_imported_maps(root: Path, label: str) -> Iterator[ImportedMapFiles]:
    """A subject's, in any session."""
    for entities, kind, folder in source_folders(root, label):
        if kind == KIND:
            yield ImportedMapFiles(entities, folder)
