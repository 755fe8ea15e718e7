"""The two-photon branch: from tiles to maps in every output space."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images.store import LABELS
from bmcr_app.io.tiles.series import ROLES
from bmcr_app.workflows.branch import Branch
from bmcr_app.workflows.coregistration import Coregister
from bmcr_app.workflows.engine import Flow, Workflow
from bmcr_app.workflows.registration import add_registrations, registration_cost
from bmcr_app.workflows.tracer.acquisition import TwoPhotonSeries
from bmcr_app.workflows.tracer.native import init_axons_wf, init_calibration_wf, init_injection_wf, init_segmentation_wf
from bmcr_app.workflows.tracer.planning import describe_series, plan_tracer
from bmcr_app.workflows.tracer.reportlet import add_tracer_report
from bmcr_app.workflows.tracer.section_sums import OWN_SPACE
from bmcr_app.workflows.tracer.spaces import NativeOutputs, init_space_wf
from bmcr_app.workflows.tracer.stitching import init_stitching_wf

_USUAL_MRI_VOXELS = 4_000_000


def _add_mri_registration(flow: Flow, series: TwoPhotonSeries, background: Any, calibrated: Any, mri: Any) -> Any:
    """The microscopy moves, because the MRI has the brain mask and the microscopy has the gaps."""
    settings = series.run.config.registration
    return flow.add(
        Coregister,
        "register-T2w",
        registration_cost(series, _USUAL_MRI_VOXELS),
        title="Registering to the MRI",
        moving=background,
        levelled=calibrated.image,
        moving_valid=calibrated.registrable,
        fixed=mri.image,
        fixed_mask=mri.mask,
        settings=settings,
        seed=series.run.seed,
        names=series.names,
        spaces=(OWN_SPACE, "T2w"),
        output=Output.BACKGROUND_CHANNEL,
        description="The background channel on the subject's MRI.",
        units="arbitrary",
        parameters={"registration": settings},
        warning_prefix="Registration to the MRI",
    )


def _drop_results_of_absent_channels(flow: Flow, series: TwoPhotonSeries) -> None:
    if not series.has_site:
        flow.drop("locate", "site", *(f"injection-{space.name}" for space in series.spaces))
    if not series.has("tracer"):
        steps = ("regions", "axons") if series.has_site else ("regions", "axons", "flatmaps")
        flow.drop(
            "maps",
            "quality",
            "axons",
            "recovery",
            "label-arrays",
            "labels",
            *(f"{step}-{space.name}" for space in series.spaces for step in steps),
        )
        for space in (OWN_SPACE, *(space.name for space in series.output_spaces)):
            flow.drop((Output.STITCHED_SECTIONS.path(series.names, space=space) / LABELS).parent)


def init_tracer_wf(series: TwoPhotonSeries, mri: Any = None) -> Workflow:
    """Stitch a two-photon series, find its injection and its tracer, and map them in each output space.

    Parameters
    ----------
    series
        What planning has found.
    mri
        The outputs of the workflow of `series.mri`, if the subject has a structural scan.

    Returns
    -------
    nipype.Workflow
        Its `outputnode` has the `store` and its `canvas`; at 50 µm the channels `background`, `tracer` and
        `injection`, `coverage`, `density` and `intensity`; the `site` with its `centre` and `cells`; the maps of
        `axons` by name; the tables `quality` and `recovery`; the `image` to register and its mask `registrable`; and by
        space the `routes`, `space_maps` and `space_axons` by name, `space_sites`, `space_centres` and `region_tables`
        by atlas. What the series has no channel for is not set.
    """
    flow = series.flow("tracer")
    stitched = flow.nest(init_stitching_wf(series))
    calibrated = flow.nest(init_calibration_wf(series, stitched))
    injected = flow.nest(init_injection_wf(series, stitched, calibrated)) if series.has_site else None
    site = injected and injected.site
    traced = flow.nest(init_segmentation_wf(series, stitched, calibrated, site)) if series.has("tracer") else None
    axons = traced and flow.nest(init_axons_wf(series, stitched, calibrated, traced))
    native = NativeOutputs(stitched, calibrated, injected, traced, axons)

    routes = add_registrations(flow, series, calibrated.image, OWN_SPACE, calibrated.registrable)
    spaces = {one.name: flow.nest(init_space_wf(series, one, routes[one.name], native)) for one in series.spaces}
    on_mri = mri and _add_mri_registration(flow, series, stitched.channels["background"], calibrated, mri)
    _drop_results_of_absent_channels(flow, series)

    def by_space(field: str) -> dict[str, Any]:
        return {name: getattr(outputs, field) for name, outputs in spaces.items()}

    return flow.finish(
        store=stitched.store,
        canvas=stitched.canvas,
        **{role: stitched.channels[role] if series.has(role) else None for role in ROLES},
        coverage=calibrated.coverage,
        image=calibrated.image,
        registrable=calibrated.registrable,
        **{field: injected and getattr(injected, field) for field in ("site", "centre", "cells")},
        **{field: traced and getattr(traced, field) for field in ("density", "intensity", "quality")},
        axons=axons and axons.maps,
        recovery=axons and axons.recovery,
        routes=routes,
        space_maps=by_space("maps"),
        space_axons=by_space("axons"),
        space_sites=by_space("site"),
        space_centres=by_space("centre"),
        region_tables=by_space("tables"),
        reportlet=add_tracer_report(flow, series, native, routes, spaces, on_mri, mri),
    )


def _wire(series: TwoPhotonSeries, earlier: Mapping[str, Any]) -> Workflow:
    return init_tracer_wf(series, series.mri and earlier[series.mri.label])


BRANCH = Branch(prominence=10, kind=TwoPhotonSeries, plan=plan_tracer, wire=_wire, describe=describe_series)
