"""The workflows in the series' own space: calibration, the injection site, the tracer and its axons."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bmcr_app.workflows.engine import Cost, Flow, Workflow, call
from bmcr_app.workflows.tracer.acquisition import TwoPhotonSeries
from bmcr_app.workflows.tracer.axons import MapAxons, MeasureAxons
from bmcr_app.workflows.tracer.bleed import Bleed
from bmcr_app.workflows.tracer.calibration import CalibrateSections, LevelledChannels, MapCoverage
from bmcr_app.workflows.tracer.costs import section_cost, volume_cost
from bmcr_app.workflows.tracer.injection import DetectCells, OutlineSite
from bmcr_app.workflows.tracer.method_choice import COARSEST_CELLS_MM, model_for
from bmcr_app.workflows.tracer.quality import WriteQuality
from bmcr_app.workflows.tracer.recovery import MeasureRecovery
from bmcr_app.workflows.tracer.segmentation import MapTracer, SegmentTracer
from bmcr_app.workflows.tracer.site_location import LocateInjection
from bmcr_app.workflows.tracer.strokes import add_exclusions, by_section, checked_strokes

_WINDOWS_S = 0.2
"""Reading and measuring the windows of one large section."""


def init_calibration_wf(series: TwoPhotonSeries, stitched: Any) -> Workflow:
    """Estimate each section's levels, find what is dead, and map the coverage.

    The `outputnode` has `levels`, `quality`, `gaps` and `gap_digests` by section; `counted` and `channels`, from which
    later steps stack volumes; the maps `coverage` and `imaged`; and `excluded_sections`.
    """
    flow, stack, files = series.flow("calibration"), series.stack, series.annotations.files
    cost, windows_s = volume_cost(series.nominal, 120, 2, 0), min(section_cost(series.nominal, 100).seconds, _WINDOWS_S)
    artefacts = add_exclusions(flow, series, stitched.canvas)
    calibrated = flow.add(
        CalibrateSections,
        "calibrate",
        replace(cost, seconds=cost.seconds + windows_s * len(series.slots)),
        store=stitched.store,
        digests=stitched.digests,
        sums=stitched.sums,
        canvas=stitched.canvas,
        roles=series.roles,
        layers=None if series.roles == stack.roles and "background" in stack.roles else series.channels,
        slots=dict(series.slots),
        places=stitched.places if stack.tiled else None,
        tile_shape=stack.tile_shape,
        excluded=series.annotations.excluded_sections(),
        artefacts=artefacts,
    )
    covered = flow.add(
        MapCoverage,
        "coverage",
        volume_cost(series.nominal, 30, 3, 0.1),
        sums=stitched.sums,
        counted=calibrated.counted,
        quality=calibrated.quality,
        artefacts=artefacts,
        sources=[series.source, *(files[kind] for kind in ("exclude", "regions", "sections") if kind in files)],
        names=series.names,
        private=(series.counts_cells and not series.stain) or None,
    )
    channels = flow.gather("channels", LevelledChannels(stitched.sums, calibrated.counted, series.channels))
    return flow.finish(
        levels=calibrated.levels,
        quality=calibrated.quality,
        gaps=calibrated.gaps,
        gap_digests=calibrated.gap_digests,
        counted=calibrated.counted,
        channels=channels,
        coverage=covered.coverage,
        imaged=covered.imaged,
        excluded_sections=covered.excluded_sections,
    )


def _add_detection(
    flow: Flow, series: TwoPhotonSeries, stitched: Any, located: Any, bleed: Bleed, model: Path | None
) -> Any:
    """Returns the files of the infected cells, by section."""
    config, stack = series.run.config, series.stack
    return flow.add_batches(
        DetectCells,
        "detect",
        section_cost(series.nominal, 2, model),
        sections=list(series.slots),
        store=stitched.store,
        canvas=stitched.canvas,
        roles=series.roles,
        slot=dict(series.slots),
        digest=stitched.digests,
        search=located.searches,
        unmixing=bleed.unmixing,
        pixel_mm=stack.pixel_mm,
        model=model,
        scale_um=config.cells.scale_um,
    ).cells


def init_injection_wf(series: TwoPhotonSeries, stitched: Any, calibrated: Any, bleed: Bleed) -> Workflow:
    """Find the injection sites and their cells. Without an injection channel, they are sought in the tracer channel.

    The `outputnode` has the mask `site` with its `centre`, the table `cells`, and `counted_cells`: that table, if cells
    were sought.
    """
    flow, config, stack, files = series.flow("injection"), series.run.config, series.stack, series.annotations.files
    channel = stitched.channels[series.channels["injection"]] if series.has("injection") else None
    seeks_cells = series.has("injection") and max(stack.pixel_mm) <= COARSEST_CELLS_MM
    model = model_for(config, "cells", stack.pixel_mm)
    strokes = checked_strokes(series, "site", stitched.canvas)
    located = flow.add(
        LocateInjection,
        "locate",
        volume_cost(series.nominal, 90, 7, 0),
        channels=calibrated.channels,
        injection=channel,
        imaged=calibrated.imaged,
        levels=calibrated.levels,
        store=stitched.store,
        digests=stitched.digests,
        roles=series.roles,
        unmixing=bleed.unmixing,
        others=bleed.channels,
        drawn=files.get("injection"),
        strokes=strokes,
        slots=None if strokes is None else dict(series.slots),
        only_strokes=not (series.has_tracer or series.has("injection") or "injection" in files) or None,
        settings=series.injection_settings,
        cells=config.cells if seeks_cells else None,
    )
    if not seeks_cells:
        flow.drop(series.records / "detect")
    outlined = flow.add(
        OutlineSite,
        "site",
        volume_cost(series.nominal, 15, 3, 0),
        rough=located.site,
        valid=located.valid,
        imaged=calibrated.imaged,
        cells=_add_detection(flow, series, stitched, located, bleed, model) if seeks_cells else {},
        canvas=stitched.canvas,
        slots=dict(series.slots),
        drawn=files.get("injection"),
        strokes=strokes,
        doubts=located.doubts,
        edits=files.get("cells"),
        injection=channel,
        tracer=stitched.channels[series.channels["tracer"]] if series.has_tracer else None,
        detector=("unet" if model else "classical") if seeks_cells else None,
        settings=series.injection_settings,
        cell_settings=config.cells,
        names=series.names,
    )
    return flow.finish(
        site=outlined.mask, centre=outlined.centre, cells=outlined.table, counted_cells=outlined.counted_cells
    )


def _plane(canvas: Any) -> tuple[Any, ...]:
    return canvas.shape[1:], canvas.spacing[1:].tolist()


def _unedited(labels: Mapping[int, str], beneath_strokes: Mapping[int, str]) -> dict[int, str]:
    return {**labels, **beneath_strokes}


def init_segmentation_wf(
    series: TwoPhotonSeries, stitched: Any, calibrated: Any, store: Any, site: Any, bleed: Bleed
) -> Workflow:
    """Segment the tracer in every section, and map it. `store` has the empty arrays of its mask.

    The `outputnode` has the digests of the `labels` by section, and as `unedited` those that they have without the
    user's strokes; `density`, `intensity`, `maps` (those two and any others, by name) and the table `quality`.
    """
    flow, config = series.flow("segmentation"), series.run.config
    model = model_for(config, "tracer", series.stack.pixel_mm)
    strokes = checked_strokes(series, "tracer", stitched.canvas)
    segmented = flow.add_batches(
        SegmentTracer,
        "segment",
        section_cost(series.nominal, 66 if model else 30, model),
        sections=list(series.slots),
        store=store,
        canvas=stitched.canvas,
        plane=call(_plane, stitched.canvas),
        roles=series.roles,
        stain=series.stain or None,
        slot=dict(series.slots),
        digest=stitched.digests,
        levels=calibrated.levels,
        unmixing=bleed.unmixing,
        gaps=calibrated.gaps,
        gap_digest=calibrated.gap_digests,
        settings=config.tracer,
        model=model,
        strokes=None if strokes is None else call(by_section, strokes, list(series.slots)),
        stitched_sums=stitched.sums,
    )
    mapped = flow.add(
        MapTracer,
        "maps",
        volume_cost(series.nominal, 55, 5, 0.3),
        sums=segmented.sums,
        counted=calibrated.counted,
        levels=calibrated.levels,
        coverage=calibrated.coverage,
        site=site,
        settings=config.intensity,
        tracer_settings=config.tracer,
        model=model,
        names=series.names,
    )
    quality = flow.add(
        WriteQuality,
        "quality",
        quality=calibrated.quality,
        areas_mm2=segmented.areas_mm2,
        store=stitched.store,
        names=series.names,
    )
    return flow.finish(
        labels=segmented.labels,
        unedited=segmented.labels if strokes is None else call(_unedited, segmented.labels, segmented.unedited),
        density=mapped.density,
        intensity=mapped.intensity,
        maps=mapped.maps,
        quality=quality.table,
    )


def init_axons_wf(series: TwoPhotonSeries, stitched: Any, calibrated: Any, traced: Any, bleed: Bleed) -> Workflow:
    """Measure the length and direction of the segmented axons, and test how many the segmenter finds.

    The `outputnode` has the `maps` (`length`, `orientation` and `unresolved`) and the table `recovery`.
    """
    flow, config = series.flow("axons"), series.run.config
    measured = flow.add_batches(
        MeasureAxons,
        "centre-lines",
        Cost(section_cost(series.nominal, 10).seconds, 0.6),
        sections=list(series.slots),
        store=stitched.store,
        canvas=stitched.canvas,
        plane=call(_plane, stitched.canvas),
        stain=series.stain or None,
        slot=dict(series.slots),
        labels=traced.labels,
    )
    mapped = flow.add(
        MapAxons,
        "axons",
        volume_cost(series.nominal, 75, 5, 0.3),
        sums=measured.sums,
        counted=calibrated.counted,
        coverage=calibrated.coverage,
        density=traced.density,
        names=series.names,
    )
    model, cost = model_for(config, "tracer", series.stack.pixel_mm), volume_cost(series.nominal, 20, 4, 0)
    tested = flow.add(
        MeasureRecovery,
        "recovery",
        replace(cost, seconds=cost.seconds + 1, mem_gb=cost.mem_gb + 0.4, gpu=True) if model else cost,
        store=stitched.store,
        digests=stitched.digests,
        roles=series.roles,
        pixel_mm=series.stack.pixel_mm,
        channels=calibrated.channels,
        coverage=calibrated.coverage,
        levels=calibrated.levels,
        unmixing=bleed.unmixing,
        settings=config.tracer,
        model=model,
        seed=series.run.seed,
        names=series.names,
    )
    return flow.finish(maps=mapped.maps, recovery=tested.table)
