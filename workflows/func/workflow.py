"""The workflows of functional MRI. Costs are those of one core at about 2 GHz."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bmcr_app.io.bids.outputs import Output
from bmcr_app.report.bold import RunQuality
from bmcr_app.report.bold_results import TaskResponses
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.workflows.acquisition import Acquisition
from bmcr_app.workflows.atlases import add_own_atlases
from bmcr_app.workflows.branch import Branch
from bmcr_app.workflows.coregistration import Coregister
from bmcr_app.workflows.engine import Cost, Flow, Workflow, call
from bmcr_app.workflows.func.analysis import AnalyseRest, AnalyseTask
from bmcr_app.workflows.func.combining import AnalysedRun, CombineRuns
from bmcr_app.workflows.func.planning import LOOKS_LIKE, BoldRun, CombinedRuns, plan_bold, plan_combined
from bmcr_app.workflows.func.preprocessing import MaskElsewhere, MeasureConfounds, RealignRun
from bmcr_app.workflows.func.reportlet import ReportCombinedRuns, ReportRun
from bmcr_app.workflows.func.resampling import ResampleRun
from bmcr_app.workflows.func.statmaps import NamingSpace
from bmcr_app.workflows.parcellations import SpaceAtlases
from bmcr_app.workflows.registration import (
    Leg,
    Route,
    add_registrations,
    registration_cost,
    registration_sentence,
    report_cost,
)
from bmcr_app.workflows.reporting import RegisteredImage

_ANATOMY = "T2w"


def _samples(bold: BoldRun) -> int:
    return math.prod(bold.grid.shape) * bold.timing.volumes


def _realignment_cost(bold: BoldRun) -> Cost:
    samples = _samples(bold)
    return Cost(0.03 * bold.timing.volumes + 8e-7 * samples, mem_gb=0.5 + 1.2e-8 * samples, disk_gb=4e-9 * samples)


def _analysis_cost(bold: BoldRun) -> Cost:
    return Cost(3 + 1e-7 * _samples(bold), mem_gb=0.6 + 2e-8 * _samples(bold))


def _references(acquisition: Acquisition) -> dict[str, Path]:
    return {space.name: space.template.reference for space in acquisition.spaces}


def _main_atlases(acquisition: Acquisition) -> list[tuple[str, str | None]]:
    return [(space.name, main_atlas(space.template)) for space in acquisition.output_spaces]


def _through_anatomy(to_anatomy: Leg, onward: Route) -> Route:
    return replace(onward, legs=[to_anatomy, *onward.legs], quality=None)


def _add_coregistration(flow: Flow, bold: BoldRun, mean: Any, anat: Any) -> Any:
    config = bold.run.config
    settings = replace(config.registration, transform=config.fmri.to_anatomy)
    return flow.add(
        Coregister,
        f"register-{_ANATOMY}",
        registration_cost(bold, math.prod(bold.grid.shape), settings),
        title="Registering BOLD to the MRI",
        moving=mean,
        fixed=anat.image,
        fixed_mask=anat.mask,
        landmarks=bold.annotations.landmarks(_ANATOMY),
        settings=settings,
        seed=bold.run.seed,
        names=bold.names,
        spaces=(bold.own, _ANATOMY),
        output=Output.BOLD_REFERENCE,
        description="The mean volume.",
        parameters={"registration": config.registration, "fmri": config.fmri},
        warning_prefix="Registration of BOLD to the MRI",
    )


def _template_mask(bold: BoldRun, kind: str, routes: Mapping[str, Any]) -> MaskElsewhere | None:
    """That of the first space that has one."""
    for space in bold.spaces:
        if file := space.template.mask_path(kind):
            return MaskElsewhere(file, routes[space.name].pick("legs"))
    return None


def init_bold_preproc_wf(bold: BoldRun, anat: Any = None) -> Workflow:
    """Realign a run, register it, mask its brain and measure its confounds.

    With `anat`, the outputs of the structural MRI, the run reaches the templates through that.

    The `outputnode` has the results of `RealignRun`; those of `MeasureConfounds`, with `confounds` for its arrays and
    `confounds_table`; `mask_basis`; `routes` by space; and with `anat`, `on_anatomy` and `anatomy_quality`.
    """
    flow = Flow("preproc_wf", bold.run, bold.records)
    realigned = flow.add(
        RealignRun,
        "realign",
        _realignment_cost(bold),
        source=bold.source,
        timing=bold.timing,
        max_displacement_mm=bold.run.config.fmri.max_displacement_mm,
        names=bold.names,
    )
    coregistered = anat and _add_coregistration(flow, bold, realigned.mean, anat)
    brain: MaskElsewhere | None
    if coregistered:
        routes = {s.name: call(_through_anatomy, coregistered.transforms, anat.routes[s.name]) for s in bold.spaces}
        brain, basis = MaskElsewhere(anat.mask, [coregistered.transforms]), "structural MRI"
    else:
        routes = add_registrations(flow, bold, realigned.mean, LOOKS_LIKE, title="Registering BOLD")
        brain = _template_mask(bold, "brain", routes)
        basis = "template" if brain else "run's own brightness"
    measured = flow.add(
        MeasureConfounds,
        "confounds",
        _analysis_cost(bold),
        series=realigned.series,
        mean=realigned.mean,
        motion=realigned.motion,
        brain=brain,
        mask_basis=basis,
        white_matter=_template_mask(bold, "WM", routes),
        names=bold.names,
        source=bold.source,
    )
    return flow.finish(
        series=realigned.series,
        mean=realigned.mean,
        motion=realigned.motion,
        unsteady=realigned.unsteady,
        still=realigned.still,
        mask=measured.mask,
        mask_basis=basis,
        confounds=measured.arrays,
        confounds_table=measured.table,
        tsnr=measured.tsnr,
        volume_mm3=measured.volume_mm3,
        median_tsnr=measured.median_tsnr,
        routes=routes,
        on_anatomy=coregistered and coregistered.resampled,
        anatomy_quality=coregistered and coregistered.quality,
    )


def _add_analysis(flow: Flow, bold: BoldRun, preproc: Any) -> Any:
    spaces = [
        NamingSpace(s.name, preproc.routes[s.name].pick("legs"), SpaceAtlases.of(s.template)) for s in bold.spaces
    ]
    inputs = {
        "series": preproc.series,
        "mask": preproc.mask,
        "motion": preproc.motion,
        "still": preproc.still,
        "confounds": preproc.confounds,
        "confounds_table": preproc.confounds_table,
        "timing": bold.timing,
        "settings": bold.run.config.fmri,
        "spaces": spaces,
        "names": bold.names,
        "references": {bold.own: preproc.mean, **_references(bold)},
        "source": bold.source,
    }
    flow.drop("rest" if bold.task else "task")  # from before the run had events, or lost them
    if bold.task:
        return flow.add(AnalyseTask, "task", _analysis_cost(bold), task=bold.task, **inputs)
    return flow.add(AnalyseRest, "rest", _analysis_cost(bold), seeds=list(bold.seeds), **inputs)


def _registration_text(bold: BoldRun) -> str | None:
    if bold.mri:
        return f"The mean volume was registered to the structural MRI ({bold.run.config.fmri.to_anatomy})."
    return registration_sentence(bold, "The mean volume") if bold.spaces else None


def _add_report(flow: Flow, bold: BoldRun, anat: Any, preproc: Any, analysis: Any, resampled: Mapping[str, Any]) -> Any:
    quality = RunQuality(
        name=bold.source.name,
        timing=bold.timing,
        mean=preproc.mean,
        mask=preproc.mask,
        motion=preproc.motion,
        confounds=preproc.confounds,
        unsteady=preproc.unsteady,
        mask_basis=preproc.mask_basis,
        volume_mm3=preproc.volume_mm3,
        median_tsnr=preproc.median_tsnr,
        freedom=analysis.freedom,
    )
    registered = [
        RegisteredImage.of(space, resampled[space.name].mean, LOOKS_LIKE, preproc.routes[space.name])
        for space in bold.output_spaces
    ]
    return flow.add(
        ReportRun,
        "report",
        report_cost(bold, 8),
        run=quality,
        on_anatomy=anat and (preproc.on_anatomy, anat.image, anat.mask, preproc.anatomy_quality),
        registered=registered,
        registration_text=_registration_text(bold),
        maps=next(iter(resampled.values()), analysis).maps,
        clusters=analysis.clusters,
        matrices=[] if bold.task else analysis.matrices,
        main_atlases=_main_atlases(bold),
        responses=bold.task and TaskResponses(analysis.responses, bold.timing.times, bold.task.events),
        confounds_removed=analysis.confounds_removed,
        low_passed=analysis.low_passed,
        settings=bold.run.config.fmri,
    )


def init_bold_wf(bold: BoldRun, anat: Any = None) -> Workflow:
    """Preprocess one run, analyse it as a task or as rest, and resample its maps into each output space.

    The `outputnode` has, in the run's own space, `series`, `mean`, `mask`, `confounds`, `atlases` by name and `maps` by
    contrast or seed and statistic; `clusters`, `matrices` and `freedom`; by space `routes`, `resampled_means`,
    `resampled_masks` and `resampled_maps`; `reportlet` and `warnings`.
    """
    flow = bold.flow("bold")
    preproc = flow.nest(init_bold_preproc_wf(bold, anat))
    routes = {space.name: preproc.routes[space.name] for space in bold.spaces}
    analysis = _add_analysis(flow, bold, preproc)
    atlases = add_own_atlases(flow, bold, "func", preproc.mean, routes, "Warping the atlases to the BOLD run")
    resampled = {}
    for space in bold.output_spaces:
        resampled[space.name] = flow.add(
            ResampleRun,
            f"carry-{space.name}",
            Cost(8, 1),
            title=f"Warping the fMRI maps to {space.name}",
            mean=preproc.mean,
            mask=preproc.mask,
            tsnr=preproc.tsnr,
            maps=analysis.maps,
            route=routes[space.name],
            names=bold.names,
        )
    report = _add_report(flow, bold, anat, preproc, analysis, resampled)
    return flow.finish(
        series=preproc.series,
        mean=preproc.mean,
        mask=preproc.mask,
        confounds=preproc.confounds_table,
        atlases=atlases,
        maps=analysis.maps,
        clusters=analysis.clusters,
        matrices=[] if bold.task else analysis.matrices,
        freedom=analysis.freedom,
        routes=preproc.routes,
        resampled_means={space: one.mean for space, one in resampled.items()},
        resampled_masks={space: one.mask for space, one in resampled.items()},
        resampled_maps={space: one.maps for space, one in resampled.items()},
        reportlet=report.reportlet,
    )


def _linked_spaces(combined: CombinedRuns) -> list[NamingSpace]:
    """The first output space, and those that share its anchor, each with the links from the first."""
    home, *others = (space for space in combined.spaces if space.anchor.name == combined.spaces[0].anchor.name)
    to_anchor = [(back, onward) for onward, back in reversed(home.legs)]
    linked = [NamingSpace(one.name, [*to_anchor, *one.legs], SpaceAtlases.of(one.template)) for one in others]
    return [NamingSpace(home.name, [], SpaceAtlases.of(home.template)), *linked]


def init_combined_runs_wf(combined: CombinedRuns, runs: Sequence[Any]) -> Workflow:
    """Combine runs as fixed effects in the first output space. `runs` are the outputs of each `init_bold_wf`.

    The `outputnode` has `maps`, `clusters`, `matrices`, `reportlet` and `warnings`.
    """
    flow, home = combined.flow("bold"), combined.output_spaces[0]
    has_task = combined.runs[0].task is not None
    analysed = [
        AnalysedRun(
            mask=run.resampled_masks[home.name],
            maps=run.resampled_maps[home.name],
            clusters=run.clusters,
            matrices=run.matrices,
            freedom=run.freedom,
            series=run.series,
        )
        for run in runs
    ]
    flow.drop("rest" if has_task else "task")
    pooled = flow.add(
        CombineRuns,
        "task" if has_task else "rest",
        Cost(5 * len(runs), 1.5),
        runs=analysed,
        kind="contrast" if has_task else "seed",
        grid=home.template.grid,
        spaces=_linked_spaces(combined),
        settings=combined.run.config.fmri,
        names=combined.names,
        references=_references(combined),
    )
    report = flow.add(
        ReportCombinedRuns,
        "report",
        report_cost(combined, 4),
        maps=pooled.maps,
        clusters=pooled.clusters,
        matrices=pooled.matrices,
        main_atlases=_main_atlases(combined),
        settings=combined.run.config.fmri,
        first_run=RegisteredImage.of(home, runs[0].resampled_means[home.name], LOOKS_LIKE, runs[0].routes[home.name]),
        has_task=has_task,
    )
    return flow.finish(maps=pooled.maps, clusters=pooled.clusters, matrices=pooled.matrices, reportlet=report.reportlet)


def _describe(bold: BoldRun) -> str:
    kind = f"task with {', '.join(bold.task.events)}" if bold.task else "rest"
    return f"BOLD: {bold.source.name}, {bold.timing.volumes} volumes of {bold.timing.repetition_s:g} s, {kind}"


RUN_BRANCH = Branch(
    prominence=70,
    kind=BoldRun,
    plan=plan_bold,
    wire=lambda bold, earlier: init_bold_wf(bold, bold.mri and earlier[bold.mri.label]),
    describe=_describe,
)
COMBINED_BRANCH = Branch(
    prominence=65,
    kind=CombinedRuns,
    plan=plan_combined,
    wire=lambda combined, earlier: init_combined_runs_wf(combined, [earlier[run.label] for run in combined.runs]),
    describe=lambda combined: f"BOLD: {len(combined.runs)} runs of {combined.names.entities['task']} together",
)
