"""The first file that the page reads: every space, with its brains, atlases and flat map. No image is read for it."""

from __future__ import annotations

from collections.abc import Sequence

from bmcr_app import __version__
from bmcr_app.core.errors import BmcrError, MissingInputError, UsageError
from bmcr_app.core.geometry import Grid
from bmcr_app.explorer.anatomy import CORONAL, Anatomy, add_warp
from bmcr_app.explorer.atlases import AtlasRoute
from bmcr_app.explorer.fields import FlatSites
from bmcr_app.explorer.layers import BrainLayers, Entry, Stage
from bmcr_app.explorer.neighbours import neighbours
from bmcr_app.explorer.outputs import BrainOutputs, key_of
from bmcr_app.explorer.overview import overview_grid
from bmcr_app.explorer.shelf import ResourceIndex
from bmcr_app.explorer.stacks import world_axes
from bmcr_app.explorer.stores import open_store
from bmcr_app.io.bids.names import RESERVED, report_path
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.files import FORMAT_VERSION, read_json
from bmcr_app.io.images import nifti
from bmcr_app.spaces.of_run import latest_spaces
from bmcr_app.spaces.templates import TemplateLibrary

NATIVE = "native"
_OWN_SPACES = {"2PE": "two-photon", "BF": "mounted sections", "T2w": "MRI", "dwi": "diffusion MRI"}
_ACQUIRED = {
    "2PE": ("background", "tracer", "injection", "cells"),
    "BF": ("nissl", "backlit", "fluorescence"),
    "T2w": ("T2w", "T1w", "MTR"),
    "dwi": ("fa", "fibres"),
}
"""The kinds of layer that were acquired in each of a brain's own spaces, on the first of which it opens."""


def _extent(brains: Sequence[BrainOutputs], space: str, unread: list[BmcrError]) -> tuple[Grid, int] | None:
    """The grid of the first readable image in a space, and the axis across which it was cut. Stores come first.

    If none can be read, the first error is added to `unread`. Otherwise each layer says what is wrong with it.
    """
    errors = []
    own = (one for brain in brains for one in brain.outputs if one.entities.get("space") == space)
    for output in sorted(own, key=lambda one: (one.extension != ".ome.zarr", one.suffix != "2PE")):
        try:
            if output.extension == ".ome.zarr":
                grid = open_store(output.path).grid
                return grid, world_axes(grid)[0]
            if output.extension in nifti.EXTENSIONS and output.suffix != "flatmap":
                return nifti.read_grid(output.path), CORONAL
        except BmcrError as error:
            errors.append(error)
    unread += errors[:1]
    return None


class Catalogue:
    def __init__(self, shelf: ResourceIndex, brains: Sequence[BrainOutputs], library: TemplateLibrary) -> None:
        self._shelf = shelf
        self._brains = brains
        self._library = library
        self._templates = library.templates()
        self._anatomies: dict[str, Anatomy] = {}
        self._unread: list[BmcrError] = []

    def _anatomy(self, name: str | None) -> Anatomy | None:
        if name in self._templates and name not in self._anatomies:
            self._anatomies[name] = Anatomy(self._templates[name], self._library, self._shelf)
        return self._anatomies.get(name or "")

    def _brain(self, brain: BrainOutputs, listed: BrainLayers) -> Entry:
        root = self._shelf.root
        return {
            "name": brain.name,
            "layers": listed.layers,
            "imported": brain.imported.get("Imported"),
            "report": report_path(root, brain.subject).name if brain.dataset == root else None,
        }

    def _space(self, stage: Stage, brains: Sequence[BrainOutputs], way: AtlasRoute, unlinked: str) -> Entry:
        listed = [BrainLayers(brain, stage) for brain in brains]
        anatomy = self._anatomy(stage.template)
        return {
            "axis": stage.axis,
            "overview": {"shape": stage.overview.shape, "affine": stage.overview.affine},
            "template": stage.template,
            "brains": [self._brain(brain, own) for brain, own in zip(brains, listed, strict=True)],
            "injections": [
                injection | (anatomy.left_cortex(stage) if anatomy and brain.dataset != self._shelf.root else {})
                for brain, own in zip(brains, listed, strict=True)
                for injection in own.injections()
            ],
            "atlases": anatomy.atlases(stage, way) if anatomy else [],
            "noAtlas": f"Template {stage.template} and those linked to it have no atlas." if anatomy else unlinked,
            "flat": anatomy.flat() if anatomy else {"missing": unlinked},
        }

    def _template_space(self, name: str) -> Entry | None:
        brains = [brain for brain in self._brains if name in brain.spaces]
        anatomy = self._anatomy(name)
        extent = _extent(brains, name, self._unread)
        if extent is None and not (
            anatomy and anatomy.template.folder.is_relative_to(self._shelf.root / "templateflow")
        ):
            cells = any(brain.find(key_of(Output.RETROGRADE_CELLS), name) for brain in brains)
            if not (anatomy and cells):  # a linked space, which has region tables alone
                return None
        grid = anatomy.template.grid if anatomy else extent[0]  # type: ignore[index]
        stage = Stage(name, CORONAL, overview_grid(grid), name, self._shelf)
        space = self._space(
            stage, brains, AtlasRoute(), f"Template {name} was not found. Give its folder as --templates-dir."
        )
        if anatomy:
            space["brains"].insert(0, {"name": f"Template {name}", "isTemplate": True, "layers": anatomy.layers(stage)})
        if anatomy and anatomy.forward:
            sites = FlatSites([one["centre"] for one in space["injections"]], anatomy.forward)
            space["flat"]["sites"] = self._shelf.add(("sites", name), lambda: sites)
        try:
            space["neighbours"] = neighbours(self._shelf.root, name, space["injections"])
        except BmcrError as error:
            space["noNeighbours"] = f"The list of similar injections could not be read. {self._shelf.plain(error)}"
        return {"id": name, "name": name, NATIVE: False, **space}

    def _native_space(self, brain: BrainOutputs, own: str) -> Entry | None:
        if (extent := _extent([brain], own, self._unread)) is None:
            return None
        legs = brain.transforms(own)
        anatomy = self._anatomy(next((name for name in legs if name in self._templates), None))
        template = anatomy.template.name if anatomy else None
        stage = Stage(own, extent[1], overview_grid(extent[0]), template, self._shelf)
        way = AtlasRoute([legs[template]] if template else [])
        space = self._space(stage, [brain], way, "These images are not registered to a template that was found.")
        if anatomy:
            space["toTemplate"] = add_warp(self._shelf, ("toTemplate", way), extent[0], way.there)
            space["fromTemplate"] = add_warp(self._shelf, ("fromTemplate", way), anatomy.template.grid, way.back)
        space["acquired"] = _ACQUIRED[own]
        return {"id": f"{brain.name}/{own}", "name": f"{brain.name}, {_OWN_SPACES[own]}", NATIVE: True, **space}

    def describe(self, wanted: Sequence[str] | None, title: str | None) -> Entry:
        """`wanted` names templates, and `native` stands for the brains' own spaces."""
        root = self._shelf.root
        used = [space for brain in self._brains for space in brain.spaces if space not in RESERVED]
        latest = latest_spaces(root)
        used.sort(key=lambda space: space not in latest)
        built = [name for name, one in self._templates.items() if one.folder.parent == root / "templateflow"]
        choices = list(dict.fromkeys([*used, *built, NATIVE]))
        if unknown := [name for name in wanted or () if name not in choices]:
            raise UsageError(f"{root} has nothing in a space {unknown[0]!r}. Choose from: {', '.join(choices)}.")
        spaces: list[Entry | None] = []
        for name in dict.fromkeys(wanted or choices):
            if name == NATIVE:
                spaces += [self._native_space(brain, own) for brain in self._brains for own in _OWN_SPACES]
            else:
                spaces.append(self._template_space(name))
        shown = list(filter(None, spaces))
        if not shown:
            cause = self._unread[0] if self._unread else "Run bmcr-app, and look at its report."
            raise MissingInputError(f"{root} holds no finished images. {cause}")
        links = {name: anatomy.links(self._anatomies) for name, anatomy in self._anatomies.items()}
        credits = {one["id"]: one for anatomy in self._anatomies.values() for one in anatomy.credits()}
        for dataset in dict.fromkeys(brain.dataset for brain in self._brains if brain.dataset != root):
            description = read_json(dataset / "dataset_description.json")
            credits[dataset.name] = {"id": dataset.name, **{key: description.get(key) for key in ("Name", "License")}}
        for text in (text for brain in self._brains for text in brain.imported.get("Citations", ())):
            credits[text] = {"id": "Imported maps", "Name": text}
        return {
            "FormatVersion": FORMAT_VERSION,
            "version": __version__,
            "title": title or root.name,
            "spaces": [space | {"links": links.get(space["template"], {})} for space in shown],
            "problems": [self._shelf.plain(error) for error in self._unread],
            "credits": list(credits.values()),
        }
