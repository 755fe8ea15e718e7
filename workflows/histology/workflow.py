"""The workflow for mounted sections. Costs are those of one core at about 2 GHz."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bmcr_app.io.bids.section_edits import edit_cells
from bmcr_app.io.files import sidecar_of
from bmcr_app.nets.model import shipped_model
from bmcr_app.report.histology_methods import ReconstructionMethod
from bmcr_app.spaces.sections import coronal_grid
from bmcr_app.spaces.templates import Template, main_atlas
from bmcr_app.stpt.sums import native_grid
from bmcr_app.workflows.branch import Branch
from bmcr_app.workflows.engine import Archived, Cost, Flow, ManyFiles, Workflow, call
from bmcr_app.workflows.histology import full_resolution
from bmcr_app.workflows.histology.acquisition import HistologyAcquisition, Stain
from bmcr_app.workflows.histology.alignment import MatchSeries, ReconstructSeries
from bmcr_app.workflows.histology.archive import KeepInventory, inventory_record
from bmcr_app.workflows.histology.detection import DetectRetrogradeCells, GatherCells
from bmcr_app.workflows.histology.files import MaskedFiles, PlacedSeries, TemplateFiles, VolumeFiles
from bmcr_app.workflows.histology.masking import MaskSections, ReadSections
from bmcr_app.workflows.histology.planning import plan_histology
from bmcr_app.workflows.histology.registration import RegisterReconstruction, VolumeRegistration
from bmcr_app.workflows.histology.reportlet import HistologySpace, ReportHistology, ShownStain
from bmcr_app.workflows.histology.volumes import ResampleVolumes, StackSeries, volume_files
from bmcr_app.workflows.registration import Route
from bmcr_app.workflows.stores import SealStore, StoreLayout, StoreSidecar, add_coronal_store

_GB_PER_PIXEL = 3e-9  # three colours, compressed, with the pyramid


def _section_cost(stain: Stain, ns_per_pixel: float, seconds: float = 0.0) -> Cost:
    pixels = max(math.prod(section.shape) for section in stain.files.sections.values())
    return Cost(seconds + pixels * ns_per_pixel * 1e-9, mem_gb=0.5 + pixels * 8e-9)


def _volume_cost(histology: HistologyAcquisition, ns_per_voxel: float) -> Cost:
    tracer = histology.tracer
    nominal = tracer.nominal if tracer else histology.stains[histology.lead].series.nominal_grid()
    voxels = math.prod(native_grid(nominal).shape)
    return Cost(1 + voxels * ns_per_voxel * 1e-9, mem_gb=0.6 + voxels * 20e-9)


def _raw_images(stain: Stain) -> dict[int, ManyFiles | Archived]:
    return {n: ManyFiles([one.path]) if one.path.exists() else Archived() for n, one in stain.files.sections.items()}


def _flow(histology: HistologyAcquisition, name: str) -> Flow:
    return Flow(f"{name}_wf", histology.run, histology.records)


def _add_masking(flow: Flow, histology: HistologyAcquisition, name: str) -> tuple[Any, Any]:
    """Returns the series' `MaskedFiles`, and the outputs of `MaskSections`."""
    stain, series = histology.stains[name], histology.stains[name].series
    record = inventory_record(histology.records, name).stem
    flow.add(KeepInventory, record, title=f"Listing the {name.title()} sections", inventory=stain.inventory)
    read = flow.add_batches(
        ReadSections,
        f"read-{name}",
        _section_cost(stain, ns_per_pixel=40, seconds=0.1),
        sections=list(series.images),
        title=f"Reading the {name.title()} sections",
        image=_raw_images(stain),
        geometry=series.images,
        fluorescent_channels=len(series.roles) or None,
        stain=name,
    )
    masks = flow.add(
        MaskSections,
        f"masks-{name}",
        Cost(0.03 * len(series.images), mem_gb=1),
        title=f"Finding the tissue on the {name.title()} sections",
        thumbnails=read.thumbnail,
        damage=read.damage,
        geometry=series.images,
        roles=series.roles,
        grid=series.unaligned_grid(),
        edited_masks=histology.annotations.files.get(f"mask-{name}"),
        names=histology.names_of(name),
        example=stain.example,
    )
    masked = MaskedFiles(series, read.thumbnail, masks.masks, masks.with_tissue, masks.length_mm)
    return flow.gather("masked", masked), masks


def _alignment_target(
    histology: HistologyAcquisition, name: str, two_photon: Any, placed: Mapping[str, Any]
) -> dict[str, Any]:
    """The inputs that say what a stain is aligned to."""
    if not two_photon and name == histology.lead:
        return {"template": TemplateFiles.of(histology.anchors[0]) if histology.anchors else None}
    target: dict[str, Any] = {"orientation": histology.orientation}
    if not two_photon:
        lead = placed[histology.lead]
        image, mask = lead.volumes.pick("image"), lead.volumes.pick("mask")
        return {**target, "image": image, "mask": mask, "grid": lead.aligned.pick("grid")}
    if histology.follows_backlit(name):
        target["partners"] = (placed["backlit"].masked, placed["backlit"].aligned.pick("placement"))
    tracers = [one for one in histology.tracer.tracers if one.has_tracer] if histology.tracer else []
    if (
        "tracer" in histology.stains[name].series.roles and len(tracers) == 1
    ):  # of several, none is known to be that one
        target["tracer"] = tracers[0].outputs_in(two_photon).tracer
    return {**target, "image": two_photon.image, "grid": call(native_grid, two_photon.canvas)}


def init_stain_wf(histology: HistologyAcquisition, name: str, target: Mapping[str, Any]) -> Workflow:
    """From one stain's images to its native volumes. `target` is a template to reconstruct by, or a volume to match.

    The `outputnode` has `masked`, `unaligned`, `aligned`, `table`, `to_template`, `volumes`, `volume_mm3` and `placed`.
    """
    flow, stain, names = _flow(histology, name), histology.stains[name], histology.names_of(name)
    parameters, edits_table = histology.run.config.histology, histology.annotations.files.get(f"edits-{name}")
    masked, masks = _add_masking(flow, histology, name)
    aligned = flow.add(
        ReconstructSeries if names.leads else MatchSeries,
        f"place-{name}",
        replace(_volume_cost(histology, 0), seconds=5 + 0.3 * len(stain.files.sections)),
        title=f"Aligning the {name.title()} sections",
        masked=masked,
        blank=masks.blank,
        edits={number: edit_cells(edit, edits_table) for number, edit in stain.edits.items() if edits_table},
        edits_table=edits_table,
        settings=parameters.alignment,
        hemisphere=histology.hemisphere,
        names=names,
        parameters=parameters,
        **target,
    )
    stacked = flow.add(
        StackSeries,
        f"volumes-{name}",
        _volume_cost(histology, ns_per_voxel=200),
        title=f"Stacking the {name.title()} sections into a volume",
        masked=masked,
        aligned=aligned.aligned,
        hemisphere=histology.hemisphere,
        names=names,
        source=stain.example.parent,
        reference=histology.reference,
        parameters=parameters,
    )
    return flow.finish(
        masked=masked,
        masks=masks.masks,
        unaligned=masks.unaligned,
        aligned=aligned.aligned,
        table=aligned.table,
        to_template=aligned.to_template,
        volumes=stacked.volumes,
        volume_mm3=stacked.volume_mm3,
        placed=PlacedSeries(
            stain.series, masks.masks, aligned.aligned.pick("placement"), stacked.volumes.pick("coverage")
        ),
    )


def _add_registration(flow: Flow, histology: HistologyAcquisition, lead: Any, template: Template) -> Any:
    run, (own_sectors, template_sectors) = histology.run, histology.sector_files(template)
    with_ants = run.config.registration.engine == "ants"
    return flow.add(
        RegisterReconstruction,
        f"register-{template.name}",
        Cost(30, mem_gb=1.5),
        title=f"Registering the sections to {template.name}",
        masked=lead.masked,
        placement=lead.aligned.pick("placement"),
        image=lead.volumes.pick("image"),
        mask=lead.volumes.pick("mask"),
        affine=lead.to_template if template == histology.anchors[0] else None,
        template=TemplateFiles.of(template),
        space=template.name,
        grid=template.grid,
        hemisphere=histology.hemisphere,
        own_sectors=own_sectors,
        template_sectors=template_sectors,
        drawn_in_template=f"sectors-{template.name}" in histology.annotations.files,
        settings=run.config.histology.alignment,
        ants=VolumeRegistration(run.config.registration, run.seed) if with_ants else None,
        names=histology.names_of(histology.lead),
        reference=template.reference,
        image_digests=template.image_digests,
        parameters=run.config.histology,
    )


def _add_routes(flow: Flow, histology: HistologyAcquisition, lead: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Register a reconstruction. Returns the route to each space, and the sectors that guided it to each anchor."""
    registered = {template.name: _add_registration(flow, histology, lead, template) for template in histology.anchors}
    routes = {}
    for space in histology.spaces:
        anchor = registered[space.anchor.name]
        routes[space.name] = Route.to(space, [anchor.transforms], anchor.quality)
    return routes, {name: anchor.sectors for name, anchor in registered.items()}


def init_detection_wf(histology: HistologyAcquisition, masks: Any) -> Workflow:
    """Find the cells on the retrograde sections. The `outputnode` has `detections`, `count` and `on_glass`."""
    flow, stain = _flow(histology, "detection"), histology.stains["retrograde"]
    series = stain.series
    found = flow.add_batches(
        DetectRetrogradeCells,
        "cells",
        replace(_section_cost(stain, ns_per_pixel=150), gpu=True),
        sections=list(series.images),
        image=_raw_images(stain),
        geometry=series.images,
        channel=series.roles.index("retrograde"),
        model=histology.run.config.histology.retrograde_model or shipped_model("retrograde"),
    )
    kept = flow.add(GatherCells, "cells", detections=found.detections, masks=masks, geometry=series.images)
    return flow.finish(detections=kept.detections, count=kept.count, on_glass=kept.on_glass)


def init_full_resolution_wf(histology: HistologyAcquisition, name: str, aligned: Any, routes: Any) -> Workflow:
    """One stain's sections as a store, in the native space and cut coronally in each output space.

    The `outputnode` has `stores`, by space.
    """
    flow = _flow(histology, f"{name}_full_resolution")
    title = f"Aligning the {name.title()} sections at full resolution"
    stain, names, settings = histology.stains[name], histology.names_of(name), histology.run.config.full_resolution
    series, images, channels = stain.series, _raw_images(stain), stain.inventory.channels
    pixel_mm = max(min(series.pixel_mm), settings.pixel_um / 1000)
    archived = any(isinstance(image, Archived) and not series.correction(n).exclude for n, image in images.items())

    def can_only_be_kept(record: str) -> bool:
        return archived and (histology.records / f"{record}.json").is_file()

    planes = flow.add(
        full_resolution.LayOutPlanes,
        f"planes-{name}",
        title=title,
        series=series,
        aligned=aligned,
        pixel_mm=pixel_mm,
        channels=channels,
        names=names,
        images=Archived() if can_only_be_kept(f"planes-{name}") else None,
    )
    one = _section_cost(stain, ns_per_pixel=150, seconds=0.05)
    pixels = sum(math.prod(image.shape) for image in series.images.values())
    written = flow.add(
        full_resolution.WritePlanes,
        f"store-{name}",
        Cost(one.seconds * len(images), mem_gb=one.mem_gb + 0.5, disk_gb=pixels * _GB_PER_PIXEL),
        title=title,
        sections=call(full_resolution.plane_numbers, planes.shown),
        image=call(full_resolution.plane_images, planes.shown, images),
        source=call(full_resolution.plane_sources, planes.shown, planes.maps, planes.geometry),
        layout=planes.layout,
        orientation=planes.orientation,
    )
    keys = {"Sections": planes.shown, "AnatomicalOrientation": planes.orientation}
    sidecar = StoreSidecar("The aligned sections. Each plane shows the one nearest to it.", [], names.image(), keys)
    native = flow.add(
        SealStore, f"store-{name}", title=title, layout=planes.layout, pixels=written.digest, sidecar=sidecar
    ).layout

    stores, spacing_mm = {names.space: native}, max(settings.spacing_um / 1000, series.usual_gap_mm)
    for space in histology.output_spaces:
        record, sources = f"store-{name}-{space.name}", [names.store(), histology.xfm_to(space.name)]
        stores[space.name] = add_coronal_store(
            flow,
            (record, record),
            native,
            written.digest,
            StoreLayout(names.store(space.name), coronal_grid(space.template.grid, pixel_mm, spacing_mm), channels),
            routes[space.name],
            StoreSidecar("Coronal sections.", sources, space.template.reference, {"AnatomicalOrientation": "RIP"}),
            title=title,
            gb_per_pixel=_GB_PER_PIXEL,
            raw=call(full_resolution.archived_if_outdated, planes.warnings) if can_only_be_kept(record) else None,
            resample=full_resolution.ResampleStainPlanes,
        )
    if histology.tracer and not archived:
        flow.drop(names.store(histology.own))  # of a reconstruction, from before the two-photon series was added
    return flow.finish(stores={space: store.pick("path") for space, store in stores.items()})


def _add_resampling(flow: Flow, histology: HistologyAcquisition, placed: Mapping[str, Any], routes: Any) -> Any:
    """Returns each stain's `VolumeFiles`, by space and stain."""
    names = {name: histology.names_of(name) for name in histology.stains}
    sidecars = {name: VolumeFiles(*map(sidecar_of, vars(volume_files(one)).values())) for name, one in names.items()}
    resampled = {}
    for space in histology.output_spaces:
        resampled[space.name] = flow.add(
            ResampleVolumes,
            f"carry-{space.name}",
            _volume_cost(histology, ns_per_voxel=500 * len(names)),
            title=f"Warping the histology to {space.name}",
            volumes={name: placed[name].volumes for name in names},
            sidecars=sidecars,
            route=routes[space.name],
            own_grid=None if histology.tracer else placed[histology.lead].aligned.pick("grid"),
            names=names,
            xfm=histology.xfm_to(space.name),
        ).volumes
    return resampled


def _shown_stain(histology: HistologyAcquisition, name: str, one: Any) -> ShownStain:
    names = histology.names_of(name)
    return ShownStain(names, one.masked, one.aligned, one.unaligned, one.table, one.volumes, one.volume_mm3)


def _shown_space(template: Template, route: Any, moved: Any, sectors: Any) -> HistologySpace:
    atlas = template.atlases.get(main_atlas(template) or "")
    return HistologySpace(route, TemplateFiles.of(template), atlas, moved, sectors, template)


def _reconstruction_method(histology: HistologyAcquisition, sectors: Mapping[str, Any]) -> ReconstructionMethod:
    config = histology.run.config
    if not histology.anchors:
        return ReconstructionMethod(config.histology.smoothing_rounds)
    guide, with_ants = histology.anchors[0].name, config.registration.engine == "ants"
    return ReconstructionMethod(config.histology.smoothing_rounds, guide, with_ants, sectors[guide])


def init_histology_wf(histology: HistologyAcquisition, two_photon: Any = None) -> Workflow:
    """Place one sample's mounted sections in the brain, and resample them into each output space.

    Parameters
    ----------
    histology
    two_photon
        The `outputnode` of the sample's two-photon series, if it has one. The sections are then matched to that
        volume, Nissl after backlit. Otherwise the first stain is reconstructed, and the others are matched to it.

    Returns
    -------
    nipype.Workflow
        The `outputnode` has `placed`, `volumes` and `stores` by stain, `routes` and `resampled` by space, `detections`
        if cells are sought, `reportlet` and `warnings`.
    """
    flow, config, placed = histology.flow("histology"), histology.run.config, dict[str, Any]()
    for name in sorted(histology.stains, key=histology.follows_backlit):
        placed[name] = flow.nest(init_stain_wf(histology, name, _alignment_target(histology, name, two_photon, placed)))

    if two_photon:
        routes, sectors = {space.name: two_photon.routes[space.name] for space in histology.spaces}, dict[str, Any]()
    else:
        routes, sectors = _add_routes(flow, histology, placed[histology.lead])
    routes = {space: flow.gather(f"route-{space}", route) for space, route in routes.items()}

    resampled = _add_resampling(flow, histology, placed, routes)
    cells = flow.nest(init_detection_wf(histology, placed["retrograde"].masks)) if histology.detects_cells else None
    stores = {}
    for name in histology.stains if config.full_resolution.enabled else ():
        stores[name] = flow.nest(init_full_resolution_wf(histology, name, placed[name].aligned, routes)).stores

    moved = {space: volumes[histology.lead].pick("image") for space, volumes in resampled.items()}
    model = config.histology.retrograde_model
    report = flow.add(
        ReportHistology,
        "report",
        replace(_volume_cost(histology, 0), seconds=5 * len(placed)),
        stains=[_shown_stain(histology, name, placed[name]) for name in histology.stains],
        spaces=[
            _shown_space(space.template, routes[space.name], moved[space.name], sectors.get(space.anchor.name, ()))
            for space in histology.output_spaces
        ],
        two_photon=two_photon.image if two_photon else None,
        reconstruction=None if two_photon else _reconstruction_method(histology, sectors),
        hemisphere=histology.hemisphere,
        pixels_across=config.histology.pixels_across,
        annotations=[path.name for path in histology.annotations.files.values()],
        detected=(cells.count, cells.on_glass) if cells else None,
        weights=(model.name if model else "the shipped weights") if cells else None,
    )
    return flow.finish(
        placed={name: one.placed for name, one in placed.items()},
        volumes={name: one.volumes for name, one in placed.items()},
        stores=stores,
        routes=routes,
        resampled=resampled,
        detections=cells.detections if cells else None,
        reportlet=report.reportlet,
    )


def _describe(histology: HistologyAcquisition) -> str:
    counts = ", ".join(f"{len(stain.files.sections)} {name}" for name, stain in histology.stains.items())
    return f"Mounted sections: {counts}; {'placed in the two-photon volume' if histology.tracer else 'reconstructed'}"


BRANCH = Branch(
    prominence=30,
    kind=HistologyAcquisition,
    plan=plan_histology,
    wire=lambda histology, earlier: init_histology_wf(histology, histology.tracer and earlier[histology.tracer.label]),
    describe=_describe,
)
