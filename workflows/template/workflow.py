"""The workflow that builds the population template."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.diffusion.hardi_files import HardiFiles
from bmcr_app.io.bids.template_members import MemberImage
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import series_shape
from bmcr_app.workflows.engine import Cost, Flow, Record, ResumableInterface, Workflow, call
from bmcr_app.workflows.run import Run
from bmcr_app.workflows.snapshots import anatomy_and_links_of, anatomy_of
from bmcr_app.workflows.template.assembly import AssembleTemplate, ContrastAverage, read_summary
from bmcr_app.workflows.template.averaging import AverageBrains, member_cost, reading_cost, template_voxels
from bmcr_app.workflows.template.flatmaps import FlattenTemplate, cortex_masks, flatmap_settings, has_whole_flatmaps
from bmcr_app.workflows.template.hardi import AverageDiffusion, FitHardiModels, HardiTarget, TrackHardi
from bmcr_app.workflows.template.plan import HardiPlan, TemplatePlan, assembly_record
from bmcr_app.workflows.template.reportlet import HardiResults, ReportTemplate

_BRAIN_SHARE = 0.25
"""Of the voxels of an image."""
_HARDI_STEPS = ("series", "models", "tractogram")


def _record(run: Run, name: str, step: str) -> Path:
    """They lie outside the template's folder, which is replaced as a whole."""
    return run.output_dir / "logs" / f".tpl-{name}_{step}.json"


def _add(flow: Flow, step: ResumableInterface, name: str, title: str = "", /, **inputs: Any) -> Any:
    step.title = title or step.title
    return flow.add_step(step, name, **inputs)


def _spacing_mm(run: Run, members: Sequence[MemberImage]) -> float:
    own = float(np.median([np.cbrt(nifti.read_grid(member.image).voxel_volume) for member in members]))
    return max(run.config.template.spacing_um / 1000, round(own, 3))


def _averaging_cost(run: Run, voxels: float, members: int) -> Cost:
    """Of the most rounds that it can take. On a cluster the brains of a round are registered at once."""
    settings, early_rounds = run.config.registration, run.config.template.iterations - 1
    last, early = (member_cost(voxels, settings, run.nprocs, is_last=is_last) for is_last in (True, False))
    working = min(voxels, settings.max_working_voxels)
    registrations = math.ceil(members / run.cluster.max_jobs) if run.cluster else members
    seconds = registrations * (last.seconds + early_rounds * early.seconds)
    seconds += 2 * reading_cost(voxels, members).seconds + early_rounds * reading_cost(working, members).seconds
    parts_gb = members * (voxels + (early_rounds + 1) * working) * 3e-9  # they stay in the work folder until the end
    return replace(last, seconds=seconds, disk_gb=parts_gb)


def _add_anatomy(flow: Flow, run: Run, plan: TemplatePlan) -> tuple[Any, float]:
    """Returns the outputs of the assembly, and about how many voxels the template has."""
    name, config, averages, sizes = plan.template.name, run.config, [], []
    for contrast, members in plan.members.items():
        spacing_mm = _spacing_mm(run, members)
        sizes.append(template_voxels(members, spacing_mm))
        cost = _averaging_cost(run, sizes[-1], len(members))
        averaged = _add(
            flow,
            AverageBrains(run, _record(run, name, f"average-{contrast}"), cost),
            f"average_{contrast}",
            f"Averaging {len(members)} {contrast} image(s)",
            members=list(members),
            spacing_mm=spacing_mm,
            settings=config.template,
            registration=config.registration,
            seed=run.seed,
        )
        labels = [one.label for one in members]
        averages.append(ContrastAverage(contrast, labels, averaged.image, averaged.rounds, averaged.backends))
    registrations = len(averages) - 1 + len(plan.spaces) + len(plan.stained)
    each = member_cost(sizes[0], config.registration, run.nprocs)
    each = replace(each, gpu=each.gpu and registrations > 0, disk_gb=sizes[0] * 1e-8)
    # A link also brings all of that space's masks and atlases onto the grid.
    each = replace(each, seconds=each.seconds + sizes[0] * 2e-6, mem_gb=each.mem_gb + sizes[0] * 3e-8)
    linked = ", ".join(space.name for space in plan.spaces)
    assembled = _add(
        flow,
        AssembleTemplate(run, assembly_record(run.output_dir, name), each.times(max(registrations, 1))),
        "assemble",
        f"Linking {name} to {linked}" if linked else f"Assembling {name}",
        name=name,
        averages=averages,
        spaces=[anatomy_of(space) for space in plan.spaces],
        stained=list(plan.stained),
        settings=config.template,
        registration=config.registration,
        seed=run.seed,
        simulated=plan.simulated,
    )
    return assembled, sizes[0]


def _add_flatmaps(flow: Flow, run: Run, plan: TemplatePlan, template: Any, voxels: float) -> tuple[Any, list[str]]:
    """Returns the template once it is flat, and the warnings of flatmaps that bmcr-app 0.1.0 made."""
    record = Record(_record(run, plan.template.name, "flatmaps"))
    if plan.stays and record.released and has_whole_flatmaps(template, record):
        return template, record.released.facts.get("Warnings", [])
    holders = [plan.template] if plan.stays else plan.spaces
    if not all(any(holder.mask_path(kind) for holder in holders) for kind in ("cortex", "WM")):
        return template, []
    settings = flatmap_settings(plan.spaces)
    stack = math.prod(settings.size)
    cost = Cost(5 + voxels * 2e-6 + stack * 3e-6, 0.8 + voxels * 2e-8, disk_gb=stack * 3e-8)
    flattened = _add(
        flow,
        FlattenTemplate(run, record.path, cost),
        "flatten",
        f"Flattening the cortex of {plan.template.name}",
        template=template,
        masks=call(cortex_masks, template),
        midline=call(getattr, template, "midline"),
        settings=settings,
    )
    return flattened.template, []


def _hardi_costs(run: Run, plan: HardiPlan) -> tuple[Cost, Cost, Cost]:
    """Of averaging, fitting and tracking."""
    tractography, shapes = (run.config.tractography, [series_shape(member.series) for member in plan.members])
    voxels = max(math.prod(grid.no_finer_than(tractography.template_spacing_um / 1000).shape) for grid, _ in shapes)
    values = voxels * max(volumes for _, volumes in shapes)
    held_gb = max(math.prod(grid.shape) * volumes for grid, volumes in shapes) * _BRAIN_SHARE * 8e-9
    warping = Cost(10 + voxels * 1e-5 + values * 1e-6, 1.2 + held_gb, run.nprocs, disk_gb=values * 1e-9)

    brain, mem_gb = voxels * _BRAIN_SHARE, 1 + min(values * 3e-9, 6)
    seconds_a_voxel = 0.02 if run.config.diffusion.multi_tissue else 0.002
    fitting = Cost(3 + brain * seconds_a_voxel, mem_gb, run.nprocs, disk_gb=values * 2e-9)
    tracking = {
        "global": Cost(3 + brain * tractography.global_iterations * 5e-6, mem_gb, disk_gb=values * 5e-10),
        "probabilistic": Cost(3 + brain * 0.003, mem_gb, run.nprocs, disk_gb=values * 5e-10),
        "none": Cost(),
    }
    return warping.times(len(plan.members)), fitting, tracking[tractography.method]


def init_hardi_wf(run: Run, name: str, plan: HardiPlan, template: Any) -> Workflow:
    """Average the diffusion signal in a template, fit its models and track its fibres.

    The `outputnode` has `series`, `maps` by parameter, `tractogram`, `shown` (for the page) and `warnings`.
    """
    flow, config = Flow("hardi_wf", run, run.output_dir / "logs"), run.config
    records = [_record(run, name, f"hardi-{step}") for step in _HARDI_STEPS]
    warping, fitting, tracking = _hardi_costs(run, plan)
    target = flow.gather("target", call(HardiTarget.of, template))
    averaged = _add(
        flow,
        AverageDiffusion(run, records[0], warping),
        "average",
        members=list(plan.members),
        bvals=list(plan.bvals),
        target=target,
        spacing_um=config.tractography.template_spacing_um,
        registration=config.registration,
        seed=run.seed,
    )
    shared = {"series": averaged.series, "target": target, "seed": run.seed}
    fitted = _add(flow, FitHardiModels(run, records[1], fitting), "fit", settings=config.diffusion, **shared)
    tracked = _add(
        flow,
        TrackHardi(run, records[2], tracking),
        "track",
        fod=call(dict.get, fitted.maps, "fod"),
        deconvolution=call(dict.get, fitted.models, "csd"),
        settings=config.tractography.tracking,
        table=config.tractography,
        **shared,
    )
    colour, axis, mask = (fitted.maps["colour"], fitted.maps["v1"], averaged.series.pick("mask"))
    shown = HardiResults(averaged.weights, list(plan.bvals), colour, axis, mask, tracked.tractogram)
    return flow.finish(series=averaged.series, maps=fitted.maps, tractogram=tracked.tractogram, shown=shown)


def _without_hardi(flow: Flow, run: Run, plan: TemplatePlan) -> list[str]:
    """An earlier HARDI template goes if its scans have proved unfit. Returns a warning if it stays."""
    records = [_record(run, plan.template.name, f"hardi-{step}") for step in _HARDI_STEPS]
    if plan.has_diffusion:
        flow.drop(*records)
        return []
    series = HardiFiles(plan.template).series
    text = (
        f"The HARDI template of {plan.template.name} is from an earlier run: none of these subjects has diffusion MRI. "
        "If you no longer want it, delete its dwi, dwimap and tractogram files."
    )
    return [text] if records[0].is_file() and series.is_file() else []


def init_template_wf(run: Run, plan: TemplatePlan) -> Workflow:
    """Average each contrast, link the template to the output spaces, flatten its cortex, and add diffusion.

    The `outputnode` has `template` (with its flatmaps), `folder`, `reportlet`, `notes` (the warnings of planning,
    and of steps that an earlier run did) and `warnings`.
    """
    flow, name, notes = (Flow("template_wf", run, run.output_dir / "logs"), plan.template.name, list(plan.notes))
    if plan.stays:
        template: Any = plan.template
        summary: Any = read_summary(Record(assembly_record(run.output_dir, name)))
        voxels = float(math.prod(template.grid.shape))
        notes += summary.warnings
    else:
        assembled, voxels = _add_anatomy(flow, run, plan)
        template, summary = assembled.template, assembled.summary

    flat, earlier_warnings = _add_flatmaps(flow, run, plan, template, voxels)
    if plan.hardi:
        hardi = flow.nest(init_hardi_wf(run, name, plan.hardi, template)).shown
    else:
        hardi = None
        notes += _without_hardi(flow, run, plan)
    report = _add(
        flow,
        ReportTemplate(run, _record(run, name, "report"), Cost(5, 0.8 + voxels * 2e-8)),
        "report",
        template=call(anatomy_and_links_of, template),
        rounds=call(getattr, summary, "rounds"),
        qualities=call(getattr, summary, "qualities"),
        spaces=[anatomy_of(space) for space in plan.spaces],
        hardi=hardi,
    )
    return flow.finish(
        template=flat,
        folder=call(str, call(getattr, flat, "folder")),
        reportlet=report.reportlet,
        notes=[*notes, *earlier_warnings],
    )
