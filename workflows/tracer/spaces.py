"""The workflow of one output space: maps, region tables, flatmap stacks and sections at full resolution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from bmcr_app.cortex.files import store
from bmcr_app.io.bids.outputs import Output
from bmcr_app.spaces.sections import coronal_grid
from bmcr_app.spaces.stereotaxic import stereotaxic_matrix
from bmcr_app.workflows.acquisition import Space
from bmcr_app.workflows.engine import Flow, Workflow, call
from bmcr_app.workflows.engine.fingerprints import digest
from bmcr_app.workflows.parcellations import SpaceAtlases
from bmcr_app.workflows.stores import StoreLayout, StoreSidecar, add_coronal_store
from bmcr_app.workflows.tracer.acquisition import TwoPhotonSeries
from bmcr_app.workflows.tracer.axons import ResampleAxons
from bmcr_app.workflows.tracer.costs import GB_PER_PIXEL, volume_cost
from bmcr_app.workflows.tracer.flatmaps import ProjectToFlatmap
from bmcr_app.workflows.tracer.resampling import MeasureRegions, ResampleInjection, ResampleMaps
from bmcr_app.workflows.tracer.section_sums import OWN_SPACE


@dataclass(frozen=True)
class NativeOutputs:
    """The `outputnode`s of the workflows in the series' own space. None stands for a channel that it lacks."""

    stitched: Any
    calibrated: Any
    injected: Any
    traced: Any
    axons: Any


def has_flatmaps(series: TwoPhotonSeries, space: Space) -> bool:
    wanted = (series.has("tracer") or series.has_site) and not space.tables_only
    return wanted and bool(store.stored_flatmaps(space.template))


def _merged(*tables: dict[str, Any]) -> dict[str, Any]:
    return {name: value for table in tables for name, value in table.items()}


def _add_maps(flow: Flow, series: TwoPhotonSeries, space: Space, route: Any, native: NativeOutputs) -> dict[str, Any]:
    """The channels are averaged over all that was imaged, so that they outlive a dead tracer channel."""
    cost, shared = volume_cost(series.nominal, 300, 5), {"route": route, "names": series.names}
    title, template = f"Maps in {space.name}", space.template
    channels = flow.add(
        ResampleMaps,
        f"channels-{space.name}",
        cost,
        title=title,
        maps=native.stitched.channels,
        coverage=native.calibrated.imaged,
        **shared,
    )
    measured = flow.add(
        ResampleMaps,
        f"maps-{space.name}",
        cost,
        title=title,
        maps=native.traced.maps if native.traced else {},
        coverage=native.calibrated.coverage,
        with_coverage=True,
        **shared,
    )
    outputs = {"maps": call(_merged, channels.maps, measured.maps), "site": None, "centre": None, "cells": None}
    flow.drop(f"carry-{space.name}")  # in version 0.1.0, one step did the work of these three
    if native.injected:
        placed = flow.add(
            ResampleInjection,
            f"injection-{space.name}",
            volume_cost(series.nominal, 100, 3),
            title=title,
            site=native.injected.site,
            centre=native.injected.centre,
            cells=native.injected.cells,
            template=template,
            frame=(template.midline, stereotaxic_matrix(template)),
            flatmap_files=store.flatmap_files(template) if has_flatmaps(series, space) else [],
            **shared,
        )
        outputs |= {"site": placed.site, "centre": placed.centre, "cells": placed.cells}
    return outputs


def _add_axons(flow: Flow, series: TwoPhotonSeries, space: Space, route: Any, native: NativeOutputs) -> Any:
    return flow.add(
        ResampleAxons,
        f"axons-{space.name}",
        volume_cost(series.nominal, 600, 11),
        title=f"Maps in {space.name}",
        maps=native.axons.maps,
        coverage=native.calibrated.coverage,
        density=native.traced.density,
        canvas=native.stitched.canvas,
        route=route,
        names=series.names,
    ).maps


def _add_regions(flow: Flow, series: TwoPhotonSeries, space: Space, route: Any, native: NativeOutputs) -> Any:
    traced, injected = native.traced, native.injected
    return flow.add(
        MeasureRegions,
        f"regions-{space.name}",
        volume_cost(series.nominal, 600, 6),
        title=f"Regions of {space.name}",
        maps={"coverage": native.calibrated.coverage, "density": traced.density, "intensity": traced.intensity},
        axons={name: native.axons.maps[name] for name in ("length", "unresolved")},
        spacing_mm=(series.stack.spacing_mm, *series.stack.pixel_mm),
        site=injected and injected.site,
        cells=injected and injected.counted_cells,
        normalisation=series.run.config.intensity.normalise,
        route=route,
        atlases=SpaceAtlases.of(space.template),
        names=series.names,
    ).tables


def _add_flatmaps(flow: Flow, series: TwoPhotonSeries, space: Space, route: Any, native: NativeOutputs) -> Any:
    traced, injected, cost = native.traced, native.injected, volume_cost(series.nominal, 700, 7)
    maps = {"tracerDensity": traced.density, "tracerIntensity": traced.intensity} if traced else {}
    if native.axons:
        maps |= {"axonLength": native.axons.maps["length"], "axonUnresolved": native.axons.maps["unresolved"]}
    return flow.add(
        ProjectToFlatmap,
        f"flatmaps-{space.name}",
        replace(cost, seconds=cost.seconds + 30, mem_gb=cost.mem_gb + 1.5),
        title=f"Flatmaps of {space.name}",
        maps=maps | ({"injection": injected.site} if injected else {}),
        coverage=native.calibrated.coverage,
        cells=injected and injected.counted_cells,
        normalisation=traced and series.run.config.intensity.normalise,
        route=route,
        template=space.template,
        flatmap_files=store.flatmap_files(space.template),
        atlases=space.template.atlases if traced else {},
        names=series.names,
    )


def _add_sections(flow: Flow, series: TwoPhotonSeries, space: Space, route: Any, native: NativeOutputs) -> Any:
    """One digest stands for all sections, so that no batch of planes has to look at each."""
    settings, stack, names, stitched = series.run.config.full_resolution, series.stack, series.names, native.stitched
    pixel_mm = max(settings.pixel_um / 1000, min(stack.pixel_mm))
    grid = coronal_grid(space.template.grid, pixel_mm, max(settings.spacing_um / 1000, stack.spacing_mm))
    source, target = (Output.STITCHED_SECTIONS.path(names, space=name) for name in (OWN_SPACE, space.name))
    sources = [source, names.xfm(OWN_SPACE, space.name)]
    keys = {"Parameters": {"full_resolution": settings}, "AnatomicalOrientation": "RIP"}
    return add_coronal_store(
        flow,
        (f"sections-{space.name}", f"sealed-{space.name}"),
        StoreLayout(source, stitched.canvas, stack.roles, labels=series.has("tracer")),
        call(digest, [stitched.digests, native.traced and native.traced.labels]),
        StoreLayout(target, grid, stack.roles, labels=series.has("tracer")),
        route,
        StoreSidecar("Coronal sections.", sources, space.template.reference, keys),
        title=f"Sections in {space.name}",
        gb_per_pixel=len(stack.roles) * GB_PER_PIXEL,
        windows=stitched.windows,
    )


def init_space_wf(series: TwoPhotonSeries, space: Space, route: Any, native: NativeOutputs) -> Workflow:
    """Everything that a series has in one space, along the `route` from its own.

    The `outputnode` has `maps` by name (the channels, `coverage`, `density`, `intensity`), the `site` with its `centre`
    and `cells`, the maps of `axons` by name, region `tables` and depth `profiles` by atlas, and flatmap `stacks` by
    hemisphere and `desc`. A space that is only linked to an output space has the tables alone.
    """
    flow, given = series.flow(f"space_{space.name}"), (series, space, route, native)
    outputs: dict[str, Any] = {"maps": {}, "site": None, "centre": None, "cells": None}
    outputs |= {"tables": {}, "stacks": {}, "profiles": {}, "axons": {}}
    if native.traced and space.template.atlases:
        outputs["tables"] = _add_regions(flow, *given)
    if not space.tables_only:
        outputs |= _add_maps(flow, *given)
        if native.axons:
            outputs["axons"] = _add_axons(flow, *given)
        if series.run.config.full_resolution.enabled:
            _add_sections(flow, *given)
    if has_flatmaps(series, space):
        projected = _add_flatmaps(flow, *given)
        outputs |= {"stacks": projected.stacks, "profiles": projected.profiles}
    return flow.finish(**outputs)
