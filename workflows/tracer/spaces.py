"""From a tracer's maps in its own space to each output space: maps, region tables and flatmap stacks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from bmcr_app.cortex.files import store
from bmcr_app.spaces.stereotaxic import stereotaxic_matrix
from bmcr_app.workflows.acquisition import Space
from bmcr_app.workflows.engine import Flow, Workflow
from bmcr_app.workflows.parcellations import SpaceAtlases
from bmcr_app.workflows.tracer.acquisition import MappedBrain
from bmcr_app.workflows.tracer.axons import ResampleAxons
from bmcr_app.workflows.tracer.costs import flatmap_cost, space_cost, volume_cost
from bmcr_app.workflows.tracer.flatmaps import ProjectToFlatmap
from bmcr_app.workflows.tracer.patches import FindPatches
from bmcr_app.workflows.tracer.resampling import MeasureRegions, ResampleInjection, ResampleMaps
from bmcr_app.workflows.tracer.shown_spaces import ShownSpace


@dataclass(frozen=True)
class NativeMaps:
    """What a tracer has in its own space, as files or as outputs of steps. None stands for what it lacks.

    Each file has a name from `Output`, with its space, and a sidecar with a `Description`.
    """

    coverage: Any
    density: Any = None
    intensity: Any = None
    averaged: Any = None
    """The maps to resample, by name. By default, density and intensity."""
    site: Any = None
    is_uninjected: bool = False
    """Whether an empty `site` is the user's word that there is none."""
    centre: Any = None
    cells: Any = None
    counted_cells: Any = None
    """The same table, unless an empty one means that no cells were sought."""
    axons: Any = None
    """The maps `length`, `orientation` and `unresolved`, by name. They need the `canvas` and its `spacing_mm`."""
    canvas: Any = None
    spacing_mm: tuple[float, ...] | None = None

    @property
    def signals(self) -> dict[str, Any]:
        maps = {"density": self.density, "intensity": self.intensity}
        return {name: one for name, one in maps.items() if one is not None}

    @property
    def has_site(self) -> bool:
        return self.site is not None

    @property
    def has_axons(self) -> bool:
        return self.axons is not None


def _has_flatmaps(space: Space, native: NativeMaps) -> bool:
    wanted = (bool(native.signals) or native.has_site) and not space.tables_only
    return wanted and bool(store.stored_flatmaps(space.template))


def _normalisation(brain: MappedBrain, native: NativeMaps) -> str | None:
    return brain.run.config.intensity.normalise if "intensity" in native.signals else None


def add_injection(flow: Flow, brain: MappedBrain, space: Space, route: Any, native: NativeMaps) -> Any:
    """The site and its cells in an output space."""
    template = space.template
    return flow.add(
        ResampleInjection,
        f"injection-{space.name}",
        space_cost(brain.nominal, brain.maps_grid(space), 30, copies=1, held=0.5, written=0),
        title=f"Warping the maps to {space.name}",
        site=native.site,
        centre=native.centre,
        cells=native.cells,
        template=template,
        frame=(template.midline, stereotaxic_matrix(template)),
        flatmap_files=store.flatmap_files(template) if _has_flatmaps(space, native) else [],
        route=brain.maps_route(space, route),
        names=brain.names,
    )


def _add_maps(flow: Flow, brain: MappedBrain, space: Space, route: Any, native: NativeMaps) -> dict[str, Any]:
    measured = flow.add(
        ResampleMaps,
        f"maps-{space.name}",
        space_cost(brain.nominal, brain.maps_grid(space), 80, copies=5, held=0.3, written=0.15),
        title=f"Warping the maps to {space.name}",
        maps=native.signals if native.averaged is None else native.averaged,
        coverage=native.coverage,
        with_coverage=True,
        route=brain.maps_route(space, route),
        names=brain.names,
    )
    if not native.has_site:
        return {"maps": measured.maps}
    placed = add_injection(flow, brain, space, route, native)
    return {"maps": measured.maps, "site": placed.site, "centre": placed.centre, "cells": placed.cells}


def _add_axons(flow: Flow, brain: MappedBrain, space: Space, route: Any, native: NativeMaps) -> Any:
    cost = partial(space_cost, brain.nominal, brain.maps_grid(space), 140, written=0.15)
    reading, writing = cost(copies=5, held=1.3), cost(copies=0, held=4)
    return flow.add(
        ResampleAxons,
        f"axons-{space.name}",
        max(reading, writing, key=lambda cost: cost.mem_gb),
        title=f"Warping the maps to {space.name}",
        maps=native.axons,
        coverage=native.coverage,
        density=native.density,
        canvas=native.canvas,
        route=brain.maps_route(space, route),
        names=brain.names,
    ).maps


def _add_regions(flow: Flow, brain: MappedBrain, space: Space, route: Any, native: NativeMaps) -> Any:
    atlases = len(space.template.atlases)
    return flow.add(
        MeasureRegions,
        f"regions-{space.name}",
        space_cost(brain.nominal, space.template.grid, 80 + 20 * atlases, copies=4.5, held=0.5 + atlases, written=0),
        title=f"Measuring the regions of {space.name}",
        maps={"coverage": native.coverage, **native.signals},
        axons={name: native.axons[name] for name in ("length", "unresolved")} if native.has_axons else None,
        spacing_mm=native.spacing_mm,
        site=native.site,
        is_uninjected=native.is_uninjected or None,
        cells=native.counted_cells,
        normalisation=_normalisation(brain, native),
        route=route,
        atlases=SpaceAtlases.of(space.template),
        names=brain.names,
    ).tables


def _add_flatmaps(flow: Flow, brain: MappedBrain, space: Space, route: Any, native: NativeMaps) -> Any:
    cost = volume_cost(brain.nominal, 700, 7)
    maps = {f"tracer{name.title()}": one for name, one in native.signals.items()}
    if native.has_axons:
        maps |= {"axonLength": native.axons["length"], "axonUnresolved": native.axons["unresolved"]}
    return flow.add(
        ProjectToFlatmap,
        f"flatmaps-{space.name}",
        replace(cost, seconds=cost.seconds + 30, mem_gb=cost.mem_gb + 1.5),
        title=f"Projecting onto the flatmaps of {space.name}",
        maps=maps | ({"injection": native.site} if native.has_site else {}),
        coverage=native.coverage,
        cells=native.counted_cells,
        normalisation=_normalisation(brain, native),
        route=route,
        template=space.template,
        flatmap_files=store.flatmap_files(space.template),
        atlases=space.template.atlases if native.signals else {},
        names=brain.names,
    )


def _add_patches(flow: Flow, brain: MappedBrain, space: Space, stacks: Any, site: Any) -> Any:
    return flow.add(
        FindPatches,
        f"patches-{space.name}",
        flatmap_cost(space.template, 350 + 40 * len(space.template.atlases)),
        title=f"Finding patches and layers in {space.name}",
        stacks=stacks,
        site=site,
        settings=brain.run.config.patches,
        template=space.template,
        flatmap_files=store.flatmap_files(space.template),
        atlases=space.template.atlases,
        names=brain.names,
    )


def init_space_wf(brain: MappedBrain, space: Space, route: Any, native: NativeMaps) -> Workflow:
    """Everything that a tracer has in one space, along the `route` from its own.

    The `outputnode` has `maps` by name (`coverage`, `density`, `intensity`), the `site` with its `centre` and `cells`,
    the maps of `axons` by name, region `tables` and depth `profiles` by atlas, and flatmap `stacks` by hemisphere and
    `desc`, with the table of `patches` and those of `layers` by atlas. A space that is only linked to an output
    space has the region tables alone.
    """
    flow, given = brain.flow(f"space_{space.name}"), (brain, space, route, native)
    outputs: dict[str, Any] = {"maps": {}, "site": None, "centre": None, "cells": None}
    outputs |= {"tables": {}, "stacks": {}, "profiles": {}, "axons": {}, "patches": None, "layers": {}}
    if native.signals and space.template.atlases:
        outputs["tables"] = _add_regions(flow, *given)
    if not space.tables_only:
        outputs |= _add_maps(flow, *given)
        if native.has_axons:
            outputs["axons"] = _add_axons(flow, *given)
    if _has_flatmaps(space, native):
        projected = _add_flatmaps(flow, *given)
        outputs |= {"stacks": projected.stacks, "profiles": projected.profiles}
        if "density" in native.signals:
            found = _add_patches(flow, brain, space, projected.stacks, outputs["site"])
            outputs |= {"patches": found.table, "layers": found.layers}
    return flow.finish(**outputs)


def init_spaces_wf(brain: MappedBrain, routes: Mapping[str, Any], native: NativeMaps) -> Workflow:
    """A tracer's maps, region tables and flatmaps in all the brain's spaces. `routes` lead there, by name.

    The `outputnode` has by space the `space_maps` and `space_axons` by name, `space_sites`, `space_centres` and
    `region_tables` by atlas; and for the report a `ShownSpace` of each output space, in `shown`.
    """
    flow = brain.flow("spaces")
    spaces = {one.name: flow.nest(init_space_wf(brain, one, routes[one.name], native)) for one in brain.spaces}

    def by_space(field: str) -> dict[str, Any]:
        return {name: getattr(outputs, field) for name, outputs in spaces.items()}

    def shown(space: Space) -> ShownSpace:
        own, files = spaces[space.name], store.flatmap_files(space.template) if _has_flatmaps(space, native) else []
        return ShownSpace(
            space.name, own.site, own.tables, own.stacks, own.profiles, own.patches, own.layers, files, space.template
        )

    return flow.finish(
        space_maps=by_space("maps"),
        space_axons=by_space("axons"),
        space_sites=by_space("site"),
        space_centres=by_space("centre"),
        region_tables=by_space("tables"),
        shown=[shown(space) for space in brain.output_spaces],
    )
