"""A series' channels in each output space: averaged on the template's grid, and as sections at full resolution."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bmcr_app.io.bids.outputs import Output
from bmcr_app.spaces.sections import coronal_grid
from bmcr_app.workflows.acquisition import Space
from bmcr_app.workflows.engine import Flow, Workflow, call
from bmcr_app.workflows.engine.fingerprints import digest
from bmcr_app.workflows.stores import StoreLayout, StoreSidecar, add_coronal_store
from bmcr_app.workflows.tracer.acquisition import TwoPhotonSeries
from bmcr_app.workflows.tracer.costs import GB_PER_PIXEL, space_cost
from bmcr_app.workflows.tracer.resampling import ResampleMaps
from bmcr_app.workflows.tracer.section_sums import OWN_SPACE
from bmcr_app.workflows.tracer.strokes import add_corrected_planes


def _add_sections(
    flow: Flow, series: TwoPhotonSeries, space: Space, route: Any, stitched: Any, labels: Mapping[str, Any]
) -> Any:
    """One digest stands for all sections, so that no batch of planes has to look at each."""
    settings, stack, names = series.run.config.full_resolution, series.stack, series.names
    pixel_mm = max(settings.pixel_um / 1000, min(stack.pixel_mm))
    grid = coronal_grid(space.template.grid, pixel_mm, max(settings.spacing_um / 1000, stack.spacing_mm))
    source, target = (Output.STITCHED_SECTIONS.path(names, space=name) for name in (OWN_SPACE, space.name))
    sources = [source, names.xfm(OWN_SPACE, space.name)]
    keys = {"Parameters": {"full_resolution": settings}, "AnatomicalOrientation": "RIP"}
    return add_coronal_store(
        flow,
        (f"sections-{space.name}", f"sealed-{space.name}"),
        StoreLayout(source, stitched.canvas, stack.roles, labels=bool(labels)),
        call(digest, [stitched.digests, *(labels.values() or [None])]),
        StoreLayout(target, grid, stack.roles, labels=bool(labels)),
        route,
        StoreSidecar("Coronal sections.", sources, space.template.reference, keys),
        title=f"Warping the full-resolution sections to {space.name}",
        gb_per_pixel=len(stack.roles) * GB_PER_PIXEL,
        windows=stitched.windows,
        corrected=add_corrected_planes(flow, series, space, stitched.canvas, grid, route),
    )


def init_channels_wf(
    series: TwoPhotonSeries, stitched: Any, calibrated: Any, routes: Mapping[str, Any], labels: Mapping[str, Any]
) -> Workflow:
    """Resample every channel into each output space. `labels` has the digests of each tracer's unedited masks.

    The channels are averaged over all that was imaged, so that they outlive a dead tracer channel. The `outputnode`
    has the `maps`, by space and role.
    """
    flow, maps, count = series.flow("channels"), {}, len(series.stack.roles)
    for space in series.output_spaces:
        maps[space.name] = flow.add(
            ResampleMaps,
            f"channels-{space.name}",
            space_cost(series.nominal, series.maps_grid(space), 55 * count, copies=5, held=0.5, written=0.35 * count),
            title=f"Warping the maps to {space.name}",
            maps=stitched.channels,
            coverage=calibrated.imaged,
            in_16_bits=True,
            route=series.maps_route(space, routes[space.name]),
            names=series.names,
        ).maps
        flow.drop(f"carry-{space.name}")  # in version 0.1.0, one step resampled the channels, the maps and the site
        if series.run.config.full_resolution.enabled:
            _add_sections(flow, series, space, routes[space.name], stitched, labels)
    return flow.finish(maps=maps)
