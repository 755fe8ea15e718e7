"""The Marmoset Brain Connectivity Atlas's injections and cells, carried from its template into linked spaces."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app import __version__
from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.cells import cell_density_stack
from bmcr_app.histology.retrograde.areas import CellLocations, CellLocator
from bmcr_app.histology.retrograde.density import density_map
from bmcr_app.histology.retrograde.mbca import looks_reversed, share_near
from bmcr_app.histology.retrograde.settings import RetrogradeSettings
from bmcr_app.io.bids.names import Names, file_name
from bmcr_app.io.bids.raw import BIDS_VERSION
from bmcr_app.io.files import FORMAT_VERSION, is_stray, read_json, write_json
from bmcr_app.io.plots import mbca
from bmcr_app.io.plots.plotted import tracer_label
from bmcr_app.spaces.routes import reachable, route, route_files
from bmcr_app.spaces.stereotaxic import stereotaxic_columns
from bmcr_app.spaces.templates import Template, TemplateLibrary
from bmcr_app.workflows.records import Record, code_version, fingerprint
from bmcr_app.workflows.steps import cells_tables as tables

SPACINGS_UM = (100, 400)
MAX_VOXELS = 2**28
_NAME = "Marmoset Brain Connectivity Atlas"
_CREDIT = {"License": "CC BY-SA 4.0", "SourceDatasets": [{"URL": "https://www.marmosetbrain.org"}]}
_LEAST_INSIDE = 0.7
_SIDE = "L"


def check_folder(root: Path) -> None:
    """The Atlas's cases must never mix with a study's own subjects."""
    description = root / "dataset_description.json"
    if root.exists() and not root.is_dir():
        raise UsageError(f"{root} is a file. Give a folder for the Atlas's data.")
    if description.is_file() and (name := read_json(description).get("Name")) != _NAME:
        raise UsageError(f"{root} holds another dataset, {name!r}. Give a folder of its own, such as {root / 'mbca'}.")
    if not description.is_file() and any(not is_stray(path.name) for path in root.glob("sub-*")):
        raise UsageError(f"{root} holds other subjects. Give a folder of its own, such as {root / 'mbca'}.")


def describe_folder(root: Path) -> None:
    description = {"Name": _NAME, "BIDSVersion": BIDS_VERSION, "DatasetType": "derivative", **_CREDIT}
    generated = {"GeneratedBy": [{"Name": "bmcr mbca import", "Version": __version__}], "FormatVersion": FORMAT_VERSION}
    write_json(root / "dataset_description.json", description | generated)


@dataclass(frozen=True, eq=False)
class Origin:
    """The template whose world is the Atlas's stereotaxic space."""

    template: Template

    @cached_property
    def _tissue(self) -> Volume:
        grid = self.template.grid
        return self.template.mask("cortex") or self.template.mask() or Volume(np.ones(grid.shape, bool), grid.affine)

    def check_fit(self, points: Array, what: str) -> None:
        if len(points) and (share := share_near(points, self._tissue, self.template.midline)) < _LEAST_INSIDE:
            raise DataError(
                f"Only {share:.0%} of {what} lie in or near the brain of template {self.template.name}. It must be the "
                "Atlas's own template, in Paxinos coordinates: import that, link it, and name it with --from."
            )

    def read_cells(self, path: Path, injection: mbca.AtlasInjection) -> mbca.AtlasCells:
        cells = mbca.read_cells(path, injection)
        if looks_reversed(cells.points, injection.centre):
            raise DataError(
                f"{path}: the cells lie at the far end of the brain from their injection. A-P must be positive caudal "
                "for cells, and positive rostral for injections: this source seems to count otherwise."
            )
        self.check_fit(cells.points, f"the cells in {path}")
        return cells


class Destination:
    """One output space. Its anatomy is loaded only if something has to be written."""

    def __init__(self, root: Path, library: TemplateLibrary, origin: Origin, template: Template) -> None:
        self.root, self.template, self.origin = root, template, origin.template
        self.pair = route(library, self.origin.name, template.name)
        legs = route_files(reachable(library, self.origin)[template.name])
        self.ingredients = fingerprint(legs, tables.anatomy_ingredients(template), self.origin.name)
        self.grids = {size: template.grid.with_spacing(size / 1000) for size in SPACINGS_UM}
        if np.prod(self.grids[min(SPACINGS_UM)].shape, dtype=float) > MAX_VOXELS:
            raise DataError(f"Template {template.name} at 100 µm is past the limit of {MAX_VOXELS:,} voxels. Crop it.")

    @cached_property
    def anatomy(self) -> CellLocator:
        return tables.load_anatomy(self.template, RetrogradeSettings.reach_um / 1000)

    def _record(self, name: str) -> Record:
        return Record(self.root / ".records" / self.template.name / f"{name}.json", code_version())

    def _about(self, text: str, **more: Any) -> dict[str, Any]:
        reference = f"{self.template.folder.name}/{self.template.reference.name}"
        return {"Description": text, "Sources": [_NAME], "SpatialReference": reference, **_CREDIT, **more}

    def _write_table(self, record: Record, path: Path, cells: tables.Cells, text: str) -> CellLocations:
        located = self.anatomy.locate(cells.points, _SIDE)
        about = self._about(f"{text} The Atlas gives every case as a left hemisphere.")
        about["Atlas"] = next(iter(self.anatomy.atlases), None)
        tables.write_columns(record, path, cells.table(tables.located_columns(located, self.anatomy)), about)
        return located

    def write_injections(self, injections: Sequence[mbca.AtlasInjection]) -> None:
        record = self._record("injections")
        if record.is_current(self.ingredients, injections):
            return
        keys = {"id": "id", "case": "case", "tracer": "tracer", "display_name": "display_name", "mbca_area": "area"}
        columns = {
            name: np.array([getattr(one, key) for one in injections]) for name, key in (keys | {"memo": "memo"}).items()
        }
        points = self.pair.transform_points([one.centre for one in injections])
        centres = tables.Cells(points, columns | stereotaxic_columns(self.template, points))
        path = self.root / file_name({"space": self.template.name}, "injections.tsv")
        self._write_table(record, path, centres, "The centre of each injection.")
        record.save()

    def write_cells(self, injection: mbca.AtlasInjection, found: mbca.AtlasCells) -> Iterator[str]:
        """The table, the densities and the flatmaps of one injection, unless they are there. Yields warnings."""
        record = self._record(injection.id)
        if not record.is_current(self.ingredients, found):
            record.save(Warnings=self._write_cells(record, injection, found))
        yield from record.facts["Warnings"]

    def _write_cells(self, record: Record, injection: mbca.AtlasInjection, found: mbca.AtlasCells) -> list[str]:
        entities = {"sub": injection.case, "sample": "brain", "stain": tracer_label(injection.tracer)}
        names, warnings = Names(self.root, {**entities, "space": self.template.name}), []
        tracers = np.full(len(found.points), injection.tracer)
        columns = {"tracer": tracers, "layer": found.layers, "mbca_area": found.areas}
        cells = tables.Cells(self.pair.transform_points(found.points), columns)
        located = self._write_table(record, names.micr("cells.tsv", desc="retrograde"), cells, "Labelled cells.")
        flatmaps = self.anatomy.layout.flatmaps if self.anatomy.layout else ()
        for what, rows in cells.layer_rows("total").items():
            keys = {"Units": "1/mm^3", "Injection": injection.id, "Cells": int(rows.sum())}
            for size, grid in self.grids.items():
                path = names.micr("density.nii.gz", res=f"{size}um", desc=what)
                about = self._about(tables.DENSITY, Resolution=f"{size} µm", **keys)
                record.write_volume(path, density_map(cells.points[rows], grid), about)
            for flatmap in (one for one in flatmaps if one.hemi == _SIDE):
                path = names.micr("flatmap.nii.gz", hemi=_SIDE, desc=f"{what}Density")
                stack = cell_density_stack(located.take(rows).cortical, flatmap)
                record.write_volume(path, stack, self._about("Cells per mm³ of cortex.", **keys))
        indices = self.template.grid.to_index(cells.points) + 0.5
        if beyond := int(((indices < 0) | (indices > self.template.grid.shape)).any(axis=1).sum()):
            warnings.append(
                f"{beyond:,} cells of {injection.id} lie beyond the grid of {self.template.name}: in no map."
            )
        return warnings
