"""Import the Marmoset Brain Connectivity Atlas's injections and cells, from its template into linked spaces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app import __version__
from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.histology.retrograde.mbca import looks_reversed, share_near
from bmcr_app.histology.retrograde.settings import RetrogradeSettings
from bmcr_app.io.bids.raw import BIDS_VERSION
from bmcr_app.io.files import FORMAT_VERSION, is_stray, read_json, write_json
from bmcr_app.io.plots import mbca
from bmcr_app.spaces.routes import reachable, route, route_files
from bmcr_app.spaces.templates import Template, TemplateLibrary
from bmcr_app.workflows.cell_atlases import CellAtlases, load_locator
from bmcr_app.workflows.engine import Cost, ResumableInterface, Workspace
from bmcr_app.workflows.retrograde.mbca import CREDIT, NAME, SPACINGS_UM, ImportAtlasCells, ImportAtlasInjections

MAX_VOXELS = 2**28
_LEAST_INSIDE = 0.7


def check_folder(root: Path) -> None:
    """The Atlas's cases must never mix with a study's own subjects."""
    description = root / "dataset_description.json"
    if root.exists() and not root.is_dir():
        raise UsageError(f"{root} is a file. Give a folder for the Atlas's data.")
    if description.is_file() and (name := read_json(description).get("Name")) != NAME:
        raise UsageError(f"{root} holds another dataset, {name!r}. Give a folder of its own, such as {root / 'mbca'}.")
    if not description.is_file() and any(not is_stray(path.name) for path in root.glob("sub-*")):
        raise UsageError(f"{root} holds other subjects. Give a folder of its own, such as {root / 'mbca'}.")


def describe_folder(root: Path) -> None:
    description = {"Name": NAME, "BIDSVersion": BIDS_VERSION, "DatasetType": "derivative", **CREDIT}
    generated = {"GeneratedBy": [{"Name": "bmcr mbca import", "Version": __version__}], "FormatVersion": FORMAT_VERSION}
    write_json(root / "dataset_description.json", description | generated)


@dataclass(frozen=True, eq=False)
class AtlasOrigin:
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


class AtlasDestination:
    """One output space. Its atlases are loaded only if something has to be written."""

    def __init__(self, root: Path, library: TemplateLibrary, origin: AtlasOrigin, template: Template) -> None:
        self.root, self.template = root, template
        pair = route(library, origin.template.name, template.name)
        if np.prod(template.grid.with_spacing(min(SPACINGS_UM) / 1000).shape, dtype=float) > MAX_VOXELS:
            raise DataError(f"Template {template.name} at 100 µm is past the limit of {MAX_VOXELS:,} voxels. Crop it.")
        self._shared = {
            "origin": origin.template.name,
            "legs": route_files(reachable(library, origin.template)[template.name]),
            "atlases": CellAtlases.of(template),
            "load": cache(lambda: (pair, load_locator(template, RetrogradeSettings.reach_um / 1000))),
        }

    def _execute(self, step: type[ResumableInterface], name: str, **inputs: Any) -> list[str]:
        record = self.root / ".records" / self.template.name / f"{name}.json"
        workspace = Workspace(self.root, self.root, self.root)
        return step(workspace, record, Cost(), **self._shared, **inputs).execute()["warnings"]

    def write_injections(self, injections: Sequence[mbca.AtlasInjection]) -> None:
        self._execute(ImportAtlasInjections, "injections", injections=list(injections))

    def write_cells(self, injection: mbca.AtlasInjection, cells: mbca.AtlasCells) -> list[str]:
        """The table, the densities and the flatmaps of one injection, unless they are there. Returns warnings."""
        named = {"injection": injection.id, "case": injection.case, "tracer": injection.tracer}
        return self._execute(ImportAtlasCells, injection.id, cells=cells, **named)
