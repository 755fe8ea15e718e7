"""The workflow of a `cells` channel: from its sections to counts in every space."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bmcr_app.core.channels import BACKGROUND, CELLS
from bmcr_app.workflows.acquisition import Space
from bmcr_app.workflows.cell_atlases import CellAtlases
from bmcr_app.workflows.engine import Cost, Flow, Workflow
from bmcr_app.workflows.tracer.acquisition import TwoPhotonSeries
from bmcr_app.workflows.tracer.bleed import Bleed
from bmcr_app.workflows.tracer.cell_counting import FindProfiles, MergeCells
from bmcr_app.workflows.tracer.cell_mapping import CountLabelledCells, MapLabelledCells
from bmcr_app.workflows.tracer.cells_reportlet import ReportLabelledCells, ShownCounts
from bmcr_app.workflows.tracer.costs import section_cost, volume_cost
from bmcr_app.workflows.tracer.method_choice import whole_brain_model
from bmcr_app.workflows.tracer.one_tracer import add_site
from bmcr_app.workflows.tracer.spaces import NativeMaps, add_injection

_NETWORK_ALONE_UP_TO_MM = 0.0023
_NS_PER_PIXEL = 100
_MERGING_S_A_SECTION = 0.003


def _add_counting(flow: Flow, series: TwoPhotonSeries, stitched: Any, calibrated: Any, site: Any, bleed: Bleed) -> Any:
    """Returns the `CountedCells`."""
    config, stack = series.run.config, series.stack
    model = whole_brain_model(config, stack.pixel_mm)
    found = flow.add_batches(
        FindProfiles,
        "profiles",
        section_cost(series.nominal, _NS_PER_PIXEL, model),
        sections=list(series.slots),
        store=stitched.store,
        canvas=stitched.canvas,
        roles=series.roles,
        pixel_mm=stack.pixel_mm,
        slot=dict(series.slots),
        digest=stitched.digests,
        levels=calibrated.levels,
        unmixing=bleed.unmixing,
        gaps=calibrated.gaps,
        gap_digest=calibrated.gap_digests,
        model=model,
        adds_spots=not config.cells.model and max(stack.pixel_mm) > _NETWORK_ALONE_UP_TO_MM,
        scale_um=config.cells.scale_um,
        threshold=config.cells.threshold,
    )
    cost = volume_cost(series.nominal, 100, 3, 0.2)
    return flow.add(
        MergeCells,
        "merge",
        replace(cost, seconds=cost.seconds + _MERGING_S_A_SECTION * len(series.slots), mem_gb=cost.mem_gb + 0.5),
        profiles=found.profiles,
        counted=calibrated.counted,
        coverage=calibrated.coverage,
        site=site,
        edits=series.annotations.files.get("labelled"),
        channel=series.stain or CELLS,
        detector="unet" if model else "classical",
        has_background=BACKGROUND in series.roles,
        settings=config.cells,
        names=series.names,
    ).cells


def _add_space(flow: Flow, series: TwoPhotonSeries, space: Space, route: Any, cells: Any, centre: Any) -> Any:
    voxels, native = math.prod(space.template.grid.shape), volume_cost(series.nominal, 200, 3, 0)
    step, other = ("counts", "cells") if space.tables_only else ("cells", "counts")
    flow.drop(f"{other}-{space.name}")
    return flow.add(
        CountLabelledCells if space.tables_only else MapLabelledCells,
        f"{step}-{space.name}",
        Cost(native.seconds + 5 + voxels * 1e-6, native.mem_gb + 1.5 + voxels * 3e-8),
        title=f"Counting cells in {space.name}",
        cells=cells,
        centre=centre,
        route=route if space.tables_only else series.maps_route(space, route),
        atlases=CellAtlases.of(space.template),
        names=series.names,
    )


def init_cells_wf(
    series: TwoPhotonSeries,
    stitched: Any,
    calibrated: Any,
    routes: Mapping[str, Any],
    image: Any,
    tracer: NativeMaps,
    bleed: Bleed,
) -> Workflow:
    """Find the cells of one channel in the whole brain, merge them across planes, and count them in each space.

    Parameters
    ----------
    series
        One of the brain's `cell_channels`.
    stitched, calibrated
        The `outputnode`s of the brain's stitching, and of this channel's calibration.
    routes
        By space.
    image
        The one that was registered.
    tracer
        The brain's unnamed tracer. Unnamed cells take its site, as those of BMCR's mixed injections do.
    bleed
        Between the brain's labelled channels.

    Returns
    -------
    nipype.Workflow
        Its `outputnode` has the tables `cells` by space and `counts` by space and atlas, and the `reportlet`.
    """
    flow, own = series.flow("labelled"), NativeMaps(calibrated.coverage)
    if series.has_site:
        own = add_site(flow, series, stitched, calibrated, routes, bleed)
        for space in series.output_spaces:
            add_injection(flow, series, space, routes[space.name], own)
    else:
        flow.drop("locate", "site", *(f"injection-{space.name}" for space in series.spaces))
        flow.drop(*series.records.glob("infected-*.json"))
    injected = own if series.has_site or series.stain else tracer
    cells = _add_counting(flow, series, stitched, calibrated, injected.site, bleed)
    mapped = {
        one.name: _add_space(flow, series, one, routes[one.name], cells, injected.centre) for one in series.spaces
    }

    shown = []
    for space in series.output_spaces:
        there = mapped[space.name]
        shown.append(
            ShownCounts(there.table, there.counts, there.profiles, there.summary, CellAtlases.of(space.template))
        )
    cost = volume_cost(series.nominal, 200, 6, 0)
    report = flow.add(
        ReportLabelledCells,
        "report",
        replace(cost, seconds=cost.seconds + 5, mem_gb=cost.mem_gb + 1),
        cells=cells,
        store=stitched.store,
        roles=series.roles,
        counted=calibrated.counted,
        background=image,
        site=injected.site,
        shares_site=injected is tracer,
        injection=stitched.channels[series.channels["injection"]] if series.has("injection") else None,
        infected=own.counted_cells,
        spaces=shown,
    )
    return flow.finish(
        cells={series.own: cells.pick("table"), **{one.name: mapped[one.name].table for one in series.output_spaces}},
        counts={name: one.counts for name, one in mapped.items()},
        reportlet=report.reportlet,
    )
