"""The workflow of an injection's streamlines, and of their comparison with its tracer."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from bmcr_app.cortex.files import store
from bmcr_app.io.bids.outputs import Output
from bmcr_app.report.streamlines import StreamlinesInSpace
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.workflows.acquisition import Space
from bmcr_app.workflows.branch import Branch
from bmcr_app.workflows.dwi.agreement import CompareWithTracer
from bmcr_app.workflows.dwi.planning import InjectionStreamlines, TemplateTractogram, plan_streamlines
from bmcr_app.workflows.dwi.reportlet import ReportStreamlines
from bmcr_app.workflows.dwi.streamlines import MapStreamlines, MeasureStreamlineRegions, SelectStreamlines
from bmcr_app.workflows.engine import Cost, Flow, Workflow, call
from bmcr_app.workflows.parcellations import SpaceAtlases
from bmcr_app.workflows.registration import report_cost


def _cost(space: Space) -> Cost:
    voxels = math.prod(space.template.grid.shape)
    return Cost(3 + voxels * 1e-6, 0.8 + voxels * 2.5e-8)


def _add_selection(flow: Flow, injection: InjectionStreamlines, traced: Any, earlier: Mapping[str, Any]) -> Any:
    source = injection.source
    if isinstance(source, TemplateTractogram):
        tractogram, mask, legs = source.file, source.mask, call(getattr, traced.routes[source.space], "legs")
    else:
        dwi = earlier[source.label]
        tractogram, mask, legs = dwi.tractogram, dwi.mask, [dwi.from_microscopy[injection.brain.label]]
    return flow.add(
        SelectStreamlines,
        "select",
        Cost(10, 1.5),
        tractogram=tractogram,
        tracked_mask=mask,
        site=traced.site,
        background=traced.background,
        legs=legs,
        names=injection.names,
    )


def _add_regions(flow: Flow, injection: InjectionStreamlines, space: Space, traced: Any, selected: Any) -> Any:
    """Returns the tables by atlas."""
    if not space.template.atlases:
        return {}
    return flow.add(
        MeasureStreamlineRegions,
        f"regions-{space.name}",
        _cost(space),
        title=f"Measuring streamlines in the regions of {space.name}",
        streamlines=selected.streamlines,
        count=selected.count,
        tracked=selected.tracked,
        site=traced.site,
        route=traced.routes[space.name],
        atlases=SpaceAtlases.of(space.template),
        names=injection.names,
    ).tables


def _add_maps(flow: Flow, injection: InjectionStreamlines, space: Space, traced: Any, selected: Any) -> Any:
    hemispheres = store.hemispheres(space.template) if store.stored_flatmaps(space.template) else {}
    return flow.add(
        MapStreamlines,
        f"carry-{space.name}",
        _cost(space),
        title=f"Mapping the streamlines in {space.name}",
        streamlines=selected.streamlines,
        count=selected.count,
        route=traced.routes[space.name],
        flatmaps={hemi: files.forward for hemi, files in hemispheres.items()},
        midline=space.template.midline if hemispheres else None,
        names=injection.names,
    )


def _add_comparison(
    flow: Flow, injection: InjectionStreamlines, space: Space, traced: Any, selected: Any, density: Any, tables: Any
) -> Any:
    tracer_maps = traced.space_maps[space.name]
    return flow.add(
        CompareWithTracer,
        f"agreement-{space.name}",
        _cost(space),
        tracer_density=tracer_maps["density"],
        coverage=tracer_maps["coverage"],
        site=traced.space_sites[space.name],
        centre=traced.space_centres[space.name],
        tracer_tables=traced.region_tables[space.name] if space.template.atlases else {},
        streamline_density=density,
        streamline_tables=tables,
        tracked=selected.tracked,
        spacing_mm=selected.spacing_mm,
        route=traced.routes[space.name],
        atlases=SpaceAtlases.of(space.template),
        settings=injection.run.config.tractography.agreement,
        names=injection.names,
    ).agreement


def _origin(injection: InjectionStreamlines) -> str:
    if isinstance(injection.source, TemplateTractogram):
        return f"the tractogram of {injection.source.space}"
    return "the subject's own tractogram"


def init_streamlines_wf(injection: InjectionStreamlines, earlier: Mapping[str, Any]) -> Workflow:
    """Select the streamlines that touch an injection site, map and measure them, and compare them with its tracer.

    `earlier` has the outputs of the microscopy's workflow and of the diffusion series', by label.

    The `outputnode` has `streamlines` in the microscopy's space and their `count`; by space `densities`,
    `region_tables` (by atlas) and `agreements`; `reportlet` and `warnings`.
    """
    flow, traced = injection.flow("streamlines"), injection.tracer.outputs_in(earlier[injection.brain.label])
    has_tracer = injection.tracer.has_tracer
    selected = _add_selection(flow, injection, traced, earlier)
    tables = {space.name: _add_regions(flow, injection, space, traced, selected) for space in injection.spaces}
    densities, agreements, shown = {}, {}, []
    for space in injection.output_spaces:
        name, mapped = space.name, _add_maps(flow, injection, space, traced, selected)
        densities[name] = mapped.density
        if has_tracer:
            agreements[name] = _add_comparison(flow, injection, space, traced, selected, mapped.density, tables[name])
        background, atlas = traced.space_maps[name]["background"], main_atlas(space.template)
        shown.append(StreamlinesInSpace(name, atlas, background, mapped.directions, agreements.get(name)))
    report = flow.add(
        ReportStreamlines,
        "report",
        report_cost(injection, 5),
        count=selected.count,
        origin=_origin(injection),
        spaces=shown,
        comparison=injection.run.config.tractography.agreement if agreements else None,
        spacing_mm=selected.spacing_mm,
    )
    return flow.finish(
        streamlines=selected.streamlines,
        count=selected.count,
        densities=densities,
        region_tables=tables,
        agreements=agreements,
        reportlet=report.reportlet,
    )


def _describe(injection: InjectionStreamlines) -> str:
    source, injected = injection.source, injection.names.channel or "the injection"
    if isinstance(source, TemplateTractogram):
        return f"Streamlines of {injected}, from {source.file.name}"
    tractogram = Output.TRACTOGRAM.path(source.names, space=source.own, desc=source.run.config.tractography.method)
    return f"Streamlines of {injected}, from {tractogram.name}"


BRANCH = Branch(
    prominence=12,
    kind=InjectionStreamlines,
    plan=plan_streamlines,
    wire=init_streamlines_wf,
    describe=_describe,
)
