"""Find a subject's imported maps, and the spaces that each can reach."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Grid
from bmcr_app.io.bids import imported_maps
from bmcr_app.io.bids.annotations import Annotations
from bmcr_app.io.bids.imported_maps import ImportedMapFiles, find_imported_maps
from bmcr_app.io.bids.names import IMPORTED, Names
from bmcr_app.io.images import nifti
from bmcr_app.spaces.routes import reachable, route_files
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.acquisition import Space
from bmcr_app.workflows.branch import Planning
from bmcr_app.workflows.tracer.acquisition import MappedBrain

_MOST_SPLIT_VOXELS = 32_000_000


@dataclass(frozen=True)
class ImportedMap(MappedBrain):
    """`home` is the template that it lies in. Each of its voxels is measured as `split` a side."""

    files: ImportedMapFiles
    home: Template
    split: int

    own: ClassVar[str] = IMPORTED

    @property
    def has_tracer(self) -> bool:
        return True

    @property
    def has_site(self) -> bool:
        return self.files.optional(imported_maps.SITE) is not None

    @property
    def streamlines(self) -> Path | None:
        """Those that came with it."""
        return self.files.optional(imported_maps.STREAMLINES)

    @property
    def origin(self) -> str:
        return str(self.files.description.get("Origin") or "a map made elsewhere")


def _check_home(files: ImportedMapFiles, home: Template) -> None:
    """The map has no anatomy by which to follow a template that was replaced. Another voxel size does no harm."""
    then, now = Grid.from_json(files.description["SpaceGrid"]), home.grid
    moved = max(np.abs(bound(then.corners, axis=0) - bound(now.corners, axis=0)).max() for bound in (np.min, np.max))
    if moved > max(then.spacing.max(), now.spacing.max()):
        raise DataError(
            f"{files.folder} was imported into another {home.name} than {home.folder}: their edges are {moved:.2g} mm "
            "apart. Give the first one's folder as --templates-dir, or import the map again with --overwrite."
        )


def _spaces(planning: Planning, home: Template, notes: list[str]) -> list[Space]:
    """With no image to register, only links lead from `home`. If none leads to an output space, it becomes one."""
    routes, wanted = reachable(planning.library, home), [template.name for template in planning.templates]
    for name in (name for name in wanted if name not in routes):
        notes.append(
            f"The imported map is NOT written in {name}, because it lies in {home.name}, which is not linked to that. "
            f"Run `bmcr template link {home.name} {name}`."
        )
    written = [name for name in wanted if name in routes] or [home.name]
    names = dict.fromkeys([*written, *routes])
    return [Space(routes[name][-1], home, route_files(routes[name]), tables_only=name not in written) for name in names]


def _split(grid: Grid, home: Template) -> int:
    """A voxel counts for the one region at its centre, so thin regions of a finer atlas would have none."""
    affordable = int((_MOST_SPLIT_VOXELS / math.prod(grid.shape)) ** (1 / 3))
    return max(1, min(affordable, round(grid.spacing.min() / home.grid.spacing.min())))


def plan_imported(planning: Planning) -> Iterator[ImportedMap]:
    run = planning.run
    for files in find_imported_maps(run.bids_dir, planning.subject.label):
        names = Names(run.output_dir, files.entities)
        if any(isinstance(one, MappedBrain) and one.names == names for one in planning.acquisitions):
            raise DataError(f"{files.folder} and two-photon sections both hold {names.label}. Move one of them away.")
        home, grid = planning.library.get(files.space), nifti.read_grid(files.density)
        _check_home(files, home)
        notes, split = list(files.description.get("Warnings", ())), _split(grid, home)
        spaces = _spaces(planning, home, notes)
        yield ImportedMap(run, names, Annotations(), spaces, notes, grid, files, home, split)


def describe_imported(brain: ImportedMap) -> str:
    voxel = " × ".join(f"{size * 1000:.4g}" for size in brain.nominal.spacing)
    return f"An imported tracer map in {brain.home.name}, with voxels of {voxel} µm: {brain.origin}"
