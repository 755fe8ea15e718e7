"""The workflows of a diffusion series and of its connectomes. Costs are those of one core at about 2 GHz."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bmcr_app.diffusion.shells import describe_shells
from bmcr_app.io.bids.outputs import Output
from bmcr_app.report.dwi import DwiResults
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.workflows.acquisition import Acquisition
from bmcr_app.workflows.atlases import add_own_atlases
from bmcr_app.workflows.branch import Branch
from bmcr_app.workflows.coregistration import Coregister
from bmcr_app.workflows.dwi.connectome import BuildConnectomes
from bmcr_app.workflows.dwi.interfaces import FitModels, PreprocessDwi, TrackFibres
from bmcr_app.workflows.dwi.planning import LOOKS_LIKE, DwiAcquisition, DwiConnectomes, plan_connectomes, plan_dwi
from bmcr_app.workflows.dwi.reportlet import ReportConnectomes, ReportDwi
from bmcr_app.workflows.dwi.resampling import ResampleDwiToMicroscopy, ResampleDwiToTemplate, resampled_maps
from bmcr_app.workflows.engine import Cost, Flow, Workflow, call
from bmcr_app.workflows.parcellations import SpaceAtlases
from bmcr_app.workflows.registration import add_registrations, registration_cost, registration_sentence, report_cost
from bmcr_app.workflows.reporting import RegisteredImage

_BRAIN_SHARE = 0.25
_MOST_DATA_GB = 6
"""The steps work on parts of a larger series."""


def _series_cost(dwi: DwiAcquisition, *, us_per_voxel: float, bytes_held: float, bytes_written: float = 0) -> Cost:
    """Time is for each voxel of the brain, and bytes are for each value of the series."""
    voxels = math.prod(dwi.source.grid.shape)
    billions = voxels * len(dwi.source.gradients) * 1e-9
    return Cost(
        seconds=3 + _BRAIN_SHARE * voxels * us_per_voxel * 1e-6,
        mem_gb=1 + min(bytes_held * billions, _MOST_DATA_GB),
        threads=dwi.run.nprocs,
        disk_gb=bytes_written * billions,
    )


def _tracking_cost(dwi: DwiAcquisition) -> Cost:
    settings = dwi.run.config.tractography
    if settings.method != "global":
        return _series_cost(dwi, us_per_voxel=3000, bytes_held=1, bytes_written=0.5)
    cost = _series_cost(dwi, us_per_voxel=5 * settings.global_iterations, bytes_held=3, bytes_written=0.5)
    return replace(cost, threads=1)


def init_dwi_native_wf(dwi: DwiAcquisition) -> Workflow:
    """Preprocess a series, fit its models and track it, all in its own space.

    The `outputnode` has the results of `PreprocessDwi`, `maps` by model and parameter, and `tractogram` if any.
    """
    flow, config = Flow("native_wf", dwi.run, dwi.records), dwi.run.config
    preprocessed = flow.add(
        PreprocessDwi,
        "preprocess",
        _series_cost(dwi, us_per_voxel=20 * len(dwi.source.gradients), bytes_held=2, bytes_written=9),
        source=dwi.source,
        given_mask=dwi.given_mask,
        settings=config.dwi_preprocessing,
        seed=dwi.run.seed,
        names=dwi.names,
    )
    series = {"series": preprocessed.series, "gradients": preprocessed.gradients, "mask": preprocessed.mask}
    cost = _series_cost(dwi, us_per_voxel=20_000 if config.diffusion.multi_tissue else 2000, bytes_held=2)
    fitted = flow.add(FitModels, "models", cost, **series, settings=config.diffusion, names=dwi.names)
    tractogram = None
    if dwi.has_tractogram:
        tractogram = flow.add(
            TrackFibres,
            "tractogram",
            _tracking_cost(dwi),
            **series,
            fod=fitted.fod,
            responses=fitted.responses,
            settings=config.tractography.tracking,
            seed=dwi.run.seed,
            names=dwi.names,
            table=config.tractography,
            source=dwi.source.files[0],
        ).tractogram
    return flow.finish(
        **series,
        baseline=preprocessed.baseline,
        motion=preprocessed.motion,
        corrections=preprocessed.corrections,
        snr=preprocessed.snr,
        gradients_look_wrong=preprocessed.gradients_look_wrong,
        maps=fitted.maps,
        tractogram=tractogram,
    )


def _add_microscopy(flow: Flow, dwi: DwiAcquisition, tracer: Acquisition, traced: Any, maps: Mapping[str, Any]) -> Any:
    """The microscopy moves, because the MRI has the brain mask and the microscopy has the gaps."""
    settings = dwi.run.config.registration
    registered = flow.add(
        Coregister,
        f"register-{tracer.label}",
        registration_cost(dwi, math.prod(dwi.source.grid.shape)),
        title="Registering microscopy and diffusion MRI",
        moving=traced.background,
        levelled=traced.image,
        moving_valid=traced.registrable,
        fixed=maps["baseline"],
        fixed_mask=maps["mask"],
        settings=settings,
        seed=dwi.run.seed,
        names=tracer.names,
        spaces=(tracer.own, dwi.own),
        output=Output.BACKGROUND_CHANNEL,
        description="The background channel on the diffusion MRI.",
        units="arbitrary",
        parameters={"registration": settings},
        warning_prefix="Microscopy to diffusion MRI",
    )
    flow.add(
        ResampleDwiToMicroscopy,
        f"onto-{tracer.label}",
        Cost(5, 1),
        **maps,
        background=traced.background,
        transforms=registered.transforms,
        microscopy_names=tracer.names,
    )
    return registered


def init_dwi_wf(dwi: DwiAcquisition, earlier: Mapping[str, Any]) -> Workflow:
    """Process one diffusion series, and bring its maps into each output space and onto the subject's microscopy.

    `earlier` has the outputs of the microscopy's workflows, by label.

    The `outputnode` has, in the series' own space, `series`, `gradients`, `baseline`, `mask`, `maps` by model and
    parameter, `tractogram` and `atlases` by name; `gradients_look_wrong`; `routes` and `resampled_maps` by space;
    `from_microscopy`, the transforms by its label; `reportlet` and `warnings`.
    """
    flow = dwi.flow("dwi")
    native = flow.nest(init_dwi_native_wf(dwi))
    routes = add_registrations(flow, dwi, native.baseline, LOOKS_LIKE, title="Registering the diffusion MRI")
    atlases = add_own_atlases(flow, dwi, "dwi", native.baseline, routes, "Warping the atlases to the diffusion MRI")
    chosen = flow.gather("chosen_maps", call(resampled_maps, native.maps))
    maps = {"baseline": native.baseline, "mask": native.mask, "maps": chosen, "names": dwi.names}

    resampled = {}
    for space in dwi.output_spaces:
        voxels = math.prod(space.template.grid.shape)
        resampled[space.name] = flow.add(
            ResampleDwiToTemplate,
            f"carry-{space.name}",
            Cost(2 + voxels * 4e-6, 0.8 + voxels * 2.5e-8),
            title=f"Warping the diffusion maps to {space.name}",
            **maps,
            route=routes[space.name],
        )
    microscopy = {one.label: _add_microscopy(flow, dwi, one, earlier[one.label], maps) for one in dwi.microscopy}

    results = DwiResults(
        shells=describe_shells(dwi.source.gradients),
        corrections=native.corrections,
        snr=native.snr,
        baseline=native.baseline,
        mask=native.mask,
        motion=native.motion,
        maps=native.maps,
        tractogram=native.tractogram,
    )
    registered = [
        RegisteredImage.of(s, resampled[s.name].baseline, LOOKS_LIKE, routes[s.name]) for s in dwi.output_spaces
    ]
    report = flow.add(
        ReportDwi,
        "report",
        report_cost(dwi, 10),
        dwi=results,
        registered=registered,
        registration_text=registration_sentence(dwi, "The mean baseline") if dwi.spaces else None,
        microscopy=[(one.resampled, one.quality) for one in microscopy.values()],
    )
    return flow.finish(
        series=native.series,
        gradients=native.gradients,
        baseline=native.baseline,
        mask=native.mask,
        maps=native.maps,
        tractogram=native.tractogram,
        atlases=atlases,
        gradients_look_wrong=native.gradients_look_wrong,
        routes=routes,
        resampled_maps={space: one.maps for space, one in resampled.items()},
        from_microscopy={label: one.transforms for label, one in microscopy.items()},
        reportlet=report.reportlet,
    )


def init_connectome_wf(connectomes: DwiConnectomes, dwi: Any) -> Workflow:
    """Build a structural connectome for every atlas. `dwi` are the outputs of `init_dwi_wf`.

    The `outputnode` has `connectomes` by space and atlas, `reportlet` and `warnings`.
    """
    flow, settings = connectomes.flow("connectome"), connectomes.run.config.connectome
    voxels = math.prod(connectomes.dwi.source.grid.shape)
    built, shown = {}, []
    for space in connectomes.spaces:
        atlases = SpaceAtlases.of(space.template)
        built[space.name] = flow.add(
            BuildConnectomes,
            space.name,
            Cost(len(atlases.files) * (4 + voxels * 1e-6), 0.7 + len(atlases.files) * voxels * 1.5e-8),
            title=f"Computing the connectomes of {space.name}",
            tractogram=dwi.tractogram,
            mask=dwi.mask,
            gradients_look_wrong=dwi.gradients_look_wrong,
            route=dwi.routes[space.name],
            atlases=atlases,
            settings=settings,
            seed=connectomes.run.seed,
            names=connectomes.names,
        ).connectomes
        shown.append((space.name, built[space.name], None if space.tables_only else main_atlas(space.template)))
    # Records here are named for spaces, whose names cannot have a hyphen.
    report = flow.add(ReportConnectomes, "connectome-report", Cost(3, 1), spaces=shown, settings=settings)
    return flow.finish(connectomes=built, reportlet=report.reportlet)


def _describe(dwi: DwiAcquisition) -> str:
    files = ", ".join(path.name for path in dwi.source.files)
    return f"Diffusion MRI: {files}; {describe_shells(dwi.source.gradients)}"


DWI_BRANCH = Branch(
    prominence=40,
    kind=DwiAcquisition,
    plan=plan_dwi,
    wire=init_dwi_wf,
    describe=_describe,
)
CONNECTOME_BRANCH = Branch(
    prominence=45,
    kind=DwiConnectomes,
    plan=plan_connectomes,
    wire=lambda connectomes, earlier: init_connectome_wf(connectomes, earlier[connectomes.dwi.label]),
    describe=lambda connectomes: f"Connectomes of {sum(len(s.template.atlases) for s in connectomes.spaces)} atlas(es)",
)
