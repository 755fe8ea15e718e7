"""Read a flatmap stack, with the flat map that it lies on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.files import store
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.images import nifti
from bmcr_app.report.figures.drawing import AtlasOptions, coverage_of
from bmcr_app.report.flatmaps import Backdrop, backdrop_of
from bmcr_app.spaces.templates import Template


@dataclass(frozen=True, eq=False)
class Stack:
    """`values` has the flat map's layers, or a single one for all depths. `holds_areas` if they are an atlas's ids."""

    values: Volume
    coverage: Volume | None
    template: Template
    atlas: str | None
    backdrop: Backdrop
    holds_areas: bool


def _top_layer(grid: Grid) -> Grid:
    affine = grid.affine.copy()
    affine[2, 2:] = 1, 0.5
    return Grid((*grid.shape[:2], 1), affine)


class StackReader:
    """Each flat map is loaded once, however many stacks lie on it."""

    def __init__(self, anatomy: AtlasOptions, hemi: str | None) -> None:
        self._anatomy, self._hemi = anatomy, hemi
        self._backdrops: dict[tuple[Path, str | None], Backdrop] = {}

    def read(self, path: Path) -> Stack:
        entities, anatomy = parse_name(path.name)[0], self._anatomy
        holds_areas = "atlas" in entities and "tpl" in entities
        values = nifti.read_labels(path) if holds_areas else nifti.read_volume(path)
        template = anatomy.template(path)
        if (side := entities.get("hemi", self._hemi)) is None:
            raise UsageError(f"The name of {path} tells no hemisphere. Give it as --hemi.")
        files = self._files_under(path, values.grid, template, side)
        atlas = (replace(anatomy, atlas=entities["atlas"]) if holds_areas else anatomy).atlas_of(template)
        if (key := (files.forward, atlas)) not in self._backdrops:
            self._backdrops[key] = backdrop_of(template, files.load(), atlas, files.name)
        coverage = coverage_of(path)
        examined = nifti.read_volume(coverage) if coverage else None
        return Stack(values, examined, template, atlas, self._backdrops[key], holds_areas)

    @staticmethod
    def _files_under(path: Path, grid: Grid, template: Template, hemi: str) -> store.FlatmapFiles:
        store.find_flatmap(template, hemi)
        for files in (own[hemi] for own in store.stored_flatmaps(template).values() if hemi in own):
            own = nifti.read_grid(files.forward)
            if (_top_layer(own).matches(_top_layer(grid)) and grid.shape[2] == 1) or own.matches(grid):
                return files
        raise DataError(
            f"{path} lies on no flat map of {template.name}. Make a stack with `bmcr transform --to flatmap`, or run "
            "the participant level again if the flat map is new."
        )
