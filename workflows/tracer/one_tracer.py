"""The workflows that each tracer has for itself: its site, its mask, its axons, and its maps in the output spaces."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from bmcr_app.workflows.engine import Flow
from bmcr_app.workflows.tracer.acquisition import TwoPhotonSeries
from bmcr_app.workflows.tracer.bleed import Bleed
from bmcr_app.workflows.tracer.infected_density import init_infected_density_wf
from bmcr_app.workflows.tracer.native import init_axons_wf, init_injection_wf, init_segmentation_wf
from bmcr_app.workflows.tracer.spaces import NativeMaps, init_spaces_wf


@dataclass(frozen=True)
class TracerOutputs:
    """`spaces` is the `outputnode` of `init_spaces_wf`. The digests `labels` and the tables need a tracer channel."""

    native: NativeMaps
    spaces: Any
    labels: Any = None
    unedited: Any = None
    quality: Any = None
    recovery: Any = None


def add_site(
    flow: Flow, series: TwoPhotonSeries, stitched: Any, calibrated: Any, routes: Mapping[str, Any], bleed: Bleed
) -> NativeMaps:
    """Nest the workflows of an injection site and its cells."""
    injected = flow.nest(init_injection_wf(series, stitched, calibrated, bleed))
    if series.may_have_infected_cells:
        flow.nest(init_infected_density_wf(series, stitched.canvas, injected.counted_cells, routes))
    return NativeMaps(
        calibrated.coverage,
        site=injected.site,
        is_uninjected=series.injection_settings.sites == 0 or series.has_drawn_site,
        centre=injected.centre,
        cells=injected.cells,
        counted_cells=injected.counted_cells,
    )


def add_tracer(
    flow: Flow,
    series: TwoPhotonSeries,
    stitched: Any,
    calibrated: Any,
    store: Any,
    routes: Mapping[str, Any],
    bleed: Bleed,
) -> TracerOutputs:
    """Nest one tracer's workflows. A brain without an unnamed tracer gets only its coverage from this."""
    native, tables = NativeMaps(calibrated.coverage), {}
    if series.has_site:
        native = add_site(flow, series, stitched, calibrated, routes, bleed)
    if series.has_tracer:
        traced = flow.nest(init_segmentation_wf(series, stitched, calibrated, store, native.site, bleed))
        axons = flow.nest(init_axons_wf(series, stitched, calibrated, traced, bleed))
        native = replace(
            native,
            density=traced.density,
            intensity=traced.intensity,
            averaged=traced.maps,
            axons=axons.maps,
            canvas=stitched.canvas,
            spacing_mm=(series.stack.spacing_mm, *series.stack.pixel_mm),
        )
        tables = {name: getattr(traced, name) for name in ("labels", "unedited", "quality")}
        tables["recovery"] = axons.recovery
    return TracerOutputs(native, flow.nest(init_spaces_wf(series, routes, native)), **tables)
