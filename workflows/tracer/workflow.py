"""The two-photon branch: from tiles to maps in every output space."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bmcr_app.core.channels import BACKGROUND, INJECTION, TRACER
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images.store import LABELS, labels_folder
from bmcr_app.workflows.branch import Branch
from bmcr_app.workflows.coregistration import Coregister
from bmcr_app.workflows.engine import Flow, Workflow, call
from bmcr_app.workflows.registration import add_registrations, registration_cost
from bmcr_app.workflows.reporting import RegisteredImage
from bmcr_app.workflows.stores import PrepareStore, StoreLayout
from bmcr_app.workflows.tracer.acquisition import TwoPhotonSeries
from bmcr_app.workflows.tracer.bleed import add_bleed
from bmcr_app.workflows.tracer.calibration import MarkRegistrable
from bmcr_app.workflows.tracer.cells_workflow import init_cells_wf
from bmcr_app.workflows.tracer.channel_maps import init_channels_wf
from bmcr_app.workflows.tracer.costs import volume_cost
from bmcr_app.workflows.tracer.native import init_calibration_wf
from bmcr_app.workflows.tracer.one_tracer import TracerOutputs, add_tracer
from bmcr_app.workflows.tracer.own_atlases import add_atlases
from bmcr_app.workflows.tracer.planning import describe_series, plan_tracer
from bmcr_app.workflows.tracer.reportlet import add_tracer_report
from bmcr_app.workflows.tracer.section_sums import OWN_SPACE
from bmcr_app.workflows.tracer.segmentation import SealLabels, SegmentTracer
from bmcr_app.workflows.tracer.stitching import init_stitching_wf

_USUAL_MRI_VOXELS = 4_000_000
_NATIVE_FIELDS = ("coverage", "density", "intensity", "site", "centre", "cells", "axons")


def _add_mri_registration(flow: Flow, series: TwoPhotonSeries, background: Any, trusted: Any, mri: Any) -> Any:
    """The microscopy moves, because the MRI has the brain mask and the microscopy has the gaps."""
    settings = series.run.config.registration
    return flow.add(
        Coregister,
        "register-T2w",
        registration_cost(series, _USUAL_MRI_VOXELS),
        title="Registering to the MRI",
        moving=background,
        levelled=trusted.image,
        moving_valid=trusted.mask,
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
    for one in (one for one in (series, *series.named_tracers) if not one.may_have_infected_cells):
        flow.drop(*one.records.glob("infected-*.json"))
    if not series.has_tracer:
        steps = ["regions", "axons", "patches", *([] if series.has_site else ["flatmaps"])]
        flow.drop("maps", "quality", "axons", "recovery")
        flow.drop(*(f"{step}-{space.name}" for space in series.spaces for step in steps))
    masks = {labels_folder(one.stain) for one in series.tracers if one.has_tracer}
    if not masks:
        flow.drop("label-arrays", "labels")
    for space in (OWN_SPACE, *(space.name for space in series.output_spaces)):
        store = Output.STITCHED_SECTIONS.path(series.names, space=space)
        unused = [path for path in store.glob(f"{LABELS}*") if path.relative_to(store).as_posix() not in masks]
        flow.drop(*(unused if masks else [(store / LABELS).parent]))


def _add_registrable(flow: Flow, series: TwoPhotonSeries, stitched: Any, calibrated: Mapping[str, Any]) -> Any:
    shared, *further = calibrated.values()
    return flow.add(
        MarkRegistrable,
        "registrable",
        volume_cost(series.nominal, 80 + 40 * len(further), 6, 0),
        channels=shared.channels,
        further=[one.channels for one in further] or None,
        background=stitched.channels[BACKGROUND],
        imaged=shared.imaged,
    )


def _add_mask_arrays(flow: Flow, series: TwoPhotonSeries, stitched: Any) -> Any:
    """Returns the store, once it has the empty arrays of every tracer's mask."""
    layout = StoreLayout(stitched.store, stitched.canvas, series.stack.roles, labels=True)
    prepared = flow.add(PrepareStore, "label-arrays", title=SegmentTracer.title, layout=layout)
    return flow.gather("store", prepared.layout.pick("path"))


def _merged(*tables: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """Maps by space and name."""
    return {space: {name: one for table in tables for name, one in table.get(space, {}).items()} for space in tables[0]}


def _fields_of(series: TwoPhotonSeries, stitched: Any, own: TracerOutputs, channels: Any) -> dict[str, Any]:
    """A tracer's fields of the `outputnode`. `channels` are the brain's, by space."""
    native, spaces = own.native, own.spaces
    served = {part: stitched.channels[role] for part, role in series.channels.items()}
    fields = {
        **{part: served.get(part) for part in (TRACER, INJECTION)},
        **{name: getattr(native, name) for name in _NATIVE_FIELDS},
        "quality": own.quality,
        "recovery": own.recovery,
        "space_maps": call(_merged, spaces.space_maps, channels),
        **{name: getattr(spaces, name) for name in ("space_axons", "space_sites", "space_centres", "region_tables")},
    }
    return {f"{name}_{series.stain}" if series.stain else name: value for name, value in fields.items()}


def _init_tracer_report_wf(tracer: TwoPhotonSeries, stitched: Any, image: Any, own: TracerOutputs) -> Workflow:
    """In a workflow of its own, so that its record lies with the tracer's others."""
    flow = tracer.flow("report")
    return flow.finish(reportlet=add_tracer_report(flow, tracer, stitched, image, own))


def init_tracer_wf(series: TwoPhotonSeries, mri: Any = None) -> Workflow:
    """Stitch a two-photon series, find each tracer and its injection, and map them in each output space.

    Stitching and registration are done once, however many channels there are.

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
        by atlas; and of a `cells` channel, by space, the `labelled_cells` and the `labelled_counts` by atlas. What the
        series has no channel for is not set. A named channel's fields end in its name, as in `density_GFP`.
    """
    flow, tracers = series.flow("tracer"), [series, *series.named_tracers]
    stitched = flow.nest(init_stitching_wf(series))
    calibrated = {one.label: flow.nest(init_calibration_wf(one, stitched)) for one in (*tracers, *series.cell_channels)}
    trusted = _add_registrable(flow, series, stitched, calibrated)
    routes = add_registrations(flow, series, trusted.image, OWN_SPACE, trusted.mask)
    on_mri = mri and _add_mri_registration(flow, series, stitched.channels[BACKGROUND], trusted, mri)

    bleed = add_bleed(flow, series, stitched, calibrated)
    segmented = [one for one in tracers if one.has_tracer]
    store = _add_mask_arrays(flow, series, stitched) if segmented else None
    found = {one.label: add_tracer(flow, one, stitched, calibrated[one.label], store, routes, bleed) for one in tracers}
    labels = {one.channels[TRACER]: found[one.label].labels for one in segmented}
    if labels:
        flow.add(SealLabels, "labels", store=store, grid=stitched.canvas, labels=labels)
    unedited = {one.channels[TRACER]: found[one.label].unedited for one in segmented}
    channels = flow.nest(init_channels_wf(series, stitched, calibrated[series.label], routes, unedited)).maps

    reportlets, fields = [], dict[str, Any]()
    for one in tracers:
        fields |= _fields_of(one, stitched, found[one.label], channels)
        if one.stain:
            drawn = flow.nest(_init_tracer_report_wf(one, stitched, trusted.image, found[one.label]))
            reportlets.append((drawn.reportlet, one.stain))
    reportlets += add_atlases(flow, series, trusted.image, calibrated[series.label].coverage, routes)
    for one in series.cell_channels:
        given = stitched, calibrated[one.label], routes, trusted.image, found[series.label].native
        counted, ending = flow.nest(init_cells_wf(one, *given, bleed)), f"_{one.stain}" if one.stain else ""
        fields |= {f"labelled_cells{ending}": counted.cells, f"labelled_counts{ending}": counted.counts}
        reportlets.append((counted.reportlet, one.stain))
    registered = [
        RegisteredImage.of(space, channels[space.name][BACKGROUND], OWN_SPACE, routes[space.name])
        for space in series.output_spaces
    ]
    on_mri = on_mri and (on_mri.resampled, mri.image, mri.mask, on_mri.quality)
    _drop_results_of_absent_channels(flow, series)
    return flow.finish(
        store=stitched.store,
        canvas=stitched.canvas,
        background=stitched.channels[BACKGROUND],
        image=trusted.image,
        registrable=trusted.mask,
        routes=routes,
        **fields,
        reportlet=add_tracer_report(
            flow,
            series,
            stitched,
            trusted.image,
            found[series.label],
            registered=registered,
            on_mri=on_mri,
            bleed=bleed.table,
        ),
        channel_reportlets=reportlets,
    )


def _wire(series: TwoPhotonSeries, earlier: Mapping[str, Any]) -> Workflow:
    return init_tracer_wf(series, series.mri and earlier[series.mri.label])


BRANCH = Branch(prominence=10, kind=TwoPhotonSeries, plan=plan_tracer, wire=_wire, describe=describe_series)
