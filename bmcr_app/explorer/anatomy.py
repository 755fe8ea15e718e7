"""A template's part of the catalogue: its images, atlases and flatmap, and the warps to linked templates."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import cached_property
from pathlib import Path

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.cortex.files import store as flatmaps
from bmcr_app.explorer.atlases import AtlasRoute, OwnAtlas, Regions, ResampledAtlas
from bmcr_app.explorer.fields import LATTICE_MM, PageAxes, PointStack, flatmap_stack, warp_stack
from bmcr_app.explorer.kinds import GREY_VALUES
from bmcr_app.explorer.layers import FLAT_AXIS, Entry, Stage
from bmcr_app.explorer.shelf import ResourceIndex
from bmcr_app.explorer.stacks import plane_points, sectioned_grid
from bmcr_app.spaces.routes import reachable, route_files
from bmcr_app.spaces.templates import Template, TemplateLibrary

CORONAL = 1
_AVERAGES = (
    ("nissl", "BF", "Nissl"),
    ("backlit", "BF", "Backlit"),
    ("fa", "dwimap", "Fractional anisotropy"),
    ("colour", "dwimap", "Fibre directions"),
)


def add_warp(shelf: ResourceIndex, key: object, grid: Grid, transform_points: Callable[[Array], Array]) -> str:
    return shelf.add(key, lambda: warp_stack(sectioned_grid(grid, LATTICE_MM, CORONAL), transform_points))


class Anatomy:
    """What a template gives to every space that is tied to it."""

    def __init__(self, template: Template, library: TemplateLibrary, shelf: ResourceIndex) -> None:
        self.template, self._shelf = template, shelf
        self._routes = reachable(library, template)
        self._files = next(iter(flatmaps.stored_flatmaps(template).values()), {})

    @cached_property
    def forward(self) -> dict[str, PointStack]:
        return {hemi: self._field(files.forward, FLAT_AXIS) for hemi, files in self._files.items()}

    def _field(self, path: Path, axis: int) -> PointStack:
        return flatmap_stack(self._shelf.nifti(path, axis, exact=True))

    def _hemisphere(self, hemi: str) -> Entry:
        files, shelf = self._files[hemi], self._shelf
        mask = files.path("flatmap.nii.gz", desc="mask")
        return {
            "forward": shelf.add(files.forward, lambda: self.forward[hemi]),
            "inverse": shelf.add(files.inverse, lambda: self._field(files.inverse, CORONAL)),
            "mask": shelf.add(mask, lambda: shelf.nifti(mask, FLAT_AXIS)),
            "turn": shelf.add(("turn", files.forward), lambda: PageAxes(self.forward[hemi], self.template.midline)),
        }

    def flat(self) -> Entry:
        if not self._files:
            return {"missing": flatmaps.why_no_flatmaps(self.template)}
        return {"midline": self.template.midline, "hemispheres": {hemi: self._hemisphere(hemi) for hemi in self._files}}

    def _flat_atlas(self, owner: Template, name: str, hemi: str) -> str:
        """The stack that the template keeps, whose borders are smoothed; or else the atlas at each column's points."""
        files = self._files[hemi]
        image = owner.atlases[name][0]
        forward = self.forward[hemi]
        way = AtlasRoute(route_files(self._routes[owner.name]))
        stored = files.atlas(name)

        def make() -> ResampledAtlas | OwnAtlas:
            if (
                owner == self.template
                and stored.is_file()
                and files.record["Atlases"].get(name) == flatmaps.digest(image)
            ):
                return OwnAtlas(self._shelf.nifti(stored, FLAT_AXIS, labels=True), owner)
            return ResampledAtlas(image, owner, forward.grid, lambda layer: way.there(forward.locate(layer)))

        return self._shelf.add((files.forward, image), make)

    def _atlas(self, owner: Template, name: str, stage: Stage, first: AtlasRoute) -> Entry:
        image, shelf = owner.atlases[name][0], self._shelf
        way = AtlasRoute((*first.legs, *route_files(self._routes[owner.name])))

        def make() -> ResampledAtlas | OwnAtlas:
            if not way.legs:
                return OwnAtlas(shelf.nifti(image, stage.axis, labels=True), owner)
            grid = sectioned_grid(stage.overview, float(stage.overview.spacing[0]), stage.axis)
            return ResampledAtlas(image, owner, grid, lambda section: way.there(plane_points(grid, section)))

        return {
            "id": f"{owner.name}/{name}",
            "name": name if owner == self.template else f"{name} ({owner.name})",
            "stack": shelf.add((image, way), make),
            "regions": shelf.add(("regions", image, way), lambda: Regions(owner, name, way)),
            "flat": {hemi: self._flat_atlas(owner, name, hemi) for hemi in self._files},
        }

    def atlases(self, stage: Stage, first: AtlasRoute) -> list[Entry]:
        owners = (stops[-1] for stops in self._routes.values())
        return [self._atlas(owner, name, stage, first) for owner in owners for name in owner.atlases]

    def links(self, templates: Collection[str]) -> dict[str, str]:
        """The warp that carries the cursor to each of those templates that is linked to this one."""
        grid = self.template.grid
        ways = {name: AtlasRoute(route_files(stops)) for name, stops in self._routes.items() if name in templates}
        return {name: add_warp(self._shelf, ("link", way), grid, way.there) for name, way in ways.items() if way.legs}

    def layers(self, stage: Stage) -> list[Entry]:
        """Its contrasts, and the averages of stains and of diffusion that a built template may have."""
        contrasts = ((key, key, path) for key, path in self.template.images.items())
        averages = ((key, name, self.template.find(suffix, desc=key)) for key, suffix, name in _AVERAGES)
        return [
            {"id": f"template/{key}", "name": name, "kind": "template", "base": True, "flat": {}}
            | {"unit": "FA" if key in ("fa", "colour") else GREY_VALUES, "directions": key == "colour"}
            | {"channels": [0, 1, 2] if key == "colour" else [0], **stage.image(path)}
            for key, name, path in (*contrasts, *averages)
            if path
        ]

    def left_cortex(self, stage: Stage) -> Entry:
        """Where the Connectivity Atlas looked for cells."""
        return {"seen": stage.stack(self.template.mask_path("cortex")), "leftOf": self.template.midline}

    def credits(self) -> list[Entry]:
        keys = ("Name", "License", "Authors", "HowToAcknowledge", "Simulated")
        owners = (stops[-1] for stops in self._routes.values())
        return [{"id": owner.name, **{key: owner.description.get(key) for key in keys}} for owner in owners]
