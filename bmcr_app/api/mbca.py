"""Import the Marmoset Brain Connectivity Atlas's injections and cells, from its template into linked spaces."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app import __version__
from bmcr_app.core.errors import DataError, MissingInputError, UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.histology.retrograde.mbca import looks_reversed, share_near
from bmcr_app.histology.retrograde.settings import RetrogradeSettings
from bmcr_app.importers.mbca_client import SavedReplies, Service
from bmcr_app.io.bids.raw import BIDS_VERSION
from bmcr_app.io.files import FORMAT_VERSION, is_stray, read_json, write_json
from bmcr_app.io.plots import mbca
from bmcr_app.spaces.routes import reachable, route, route_files
from bmcr_app.spaces.templates import Template, TemplateLibrary
from bmcr_app.workflows.cell_atlases import CellAtlases, load_locator, what_is_lacking
from bmcr_app.workflows.engine import Cost, ResumableInterface, Workspace
from bmcr_app.workflows.retrograde.mbca import CREDIT, NAME, SPACINGS_UM, ImportAtlasCells, ImportAtlasInjections

MAX_VOXELS = 2**28
_LEAST_INSIDE = 0.7
_MOST_NAMED = 10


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


def _open_source(source: str, cache_dir: Path, *, refresh: bool) -> SavedReplies | Service:
    if "://" in source:
        return Service(source, cache_dir, refresh)
    if not Path(source).exists():
        raise MissingInputError(f"--source {source} does not exist. Give a folder, or an address with https://.")
    return SavedReplies(Path(source))


def _atlas_template(library: TemplateLibrary, name: str) -> Template:
    if name == "MBCA" and name not in library.templates():
        raise UsageError(
            "There is no template MBCA. Import the Atlas's own with `bmcr template import MBCA --image BF=FILE`, and "
            "link it to yours with `bmcr template link`. If it has another name, give that as --from."
        )
    return library.get(name)


def _choose(injections: Sequence[mbca.AtlasInjection], wanted: Sequence[str]) -> list[mbca.AtlasInjection]:
    """Those with a wanted id, name, case or area, in any letter case. If none is wanted, all."""
    words = [(one.id, one.display_name, one.case, one.display_name.partition("-")[0], one.area) for one in injections]
    known = {word.casefold(): word for own in words for word in own}
    for word in wanted:
        if word.casefold() not in known:
            close = [known[key] for key in difflib.get_close_matches(word.casefold(), known, 3)] or [injections[0].id]
            raise UsageError(
                f"--injection {word!r} is not an injection, case or area of the Atlas. Try {', '.join(close)}."
            )
    asked = {word.casefold() for word in wanted or known}
    return [one for one, own in zip(injections, words, strict=True) if asked & {word.casefold() for word in own}]


def import_mbca(
    out: Path,
    source: str,
    *,
    atlas_template: str = "MBCA",
    output_spaces: Sequence[str] = (),
    injections: Sequence[str] = (),
    with_cells: bool = True,
    cache_dir: Path | None = None,
    refresh: bool = False,
    templates_dir: Path | None = None,
    feedback: Feedback = QUIET,
) -> None:
    """Write the Atlas's injections and cells as tables, densities and flatmaps.

    An injection whose cells cannot be read does not stop the others. The error is raised at the end.

    Parameters
    ----------
    out
        A folder of its own, for the results.
    source
        The address of the Atlas's API, or a folder of saved replies.
    atlas_template, output_spaces
        The Atlas's own template, and templates linked to it. By default the outputs lie in its own.
    injections
        Ids, cases or injected areas whose cells are wanted. By default, all.
    with_cells
        If false, only the table of injections is written.
    cache_dir, refresh
        Where replies are kept, by default in `sourcedata`, and whether to ask again for those.
    templates_dir
        A folder of templates, used before `$TEMPLATEFLOW_HOME`.
    feedback
        Receives progress and warnings.
    """
    root = out.absolute()
    replies = _open_source(source, cache_dir or out / "sourcedata", refresh=refresh)
    library = TemplateLibrary.of(templates_dir)
    check_folder(root)
    origin = AtlasOrigin(_atlas_template(library, atlas_template))
    templates = dict.fromkeys(library.get(name) for name in output_spaces or [origin.template.name])
    spaces = [AtlasDestination(root, library, origin, template) for template in templates]
    listed = mbca.read_injections(replies.injections())
    chosen = _choose(listed, injections) if with_cells else []
    origin.check_fit(np.array([one.centre for one in listed]), "the injections")

    describe_folder(root)
    for space in spaces:
        space.write_injections(listed)
        feedback.warn_all(what_is_lacking(space.template))
    failures = []
    for number, injection in enumerate(chosen, 1):
        try:
            cells = origin.read_cells(replies.cells(injection), injection)
        except (DataError, MissingInputError) as error:
            failures.append((injection.id, error))
            continue
        if not len(cells.points):
            feedback.warn(f"The Atlas lists no cells for {injection.id}, so it has no maps.")
            continue
        for space in spaces:
            feedback.warn_all(space.write_cells(injection, cells))
        feedback.say(f"{number}/{len(chosen)} {injection.id}: {len(cells.points):,} cells")
    feedback.say(f"Wrote {len(listed)} injection(s), and the cells of {len(chosen) - len(failures)}, to {root}.")
    if failures:
        names = ", ".join(name for name, _ in failures[:_MOST_NAMED]) + ", ..." * (len(failures) > _MOST_NAMED)
        first = failures[0][1]
        raise type(first)(f"The cells of {len(failures)} injection(s) were NOT imported ({names}). {first}")
