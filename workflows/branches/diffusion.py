"""The diffusion MRI branch: its checks and its graph. Costs are those of one core at about 2 GHz."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from bmcr_app.core.errors import DataError
from bmcr_app.diffusion import shells
from bmcr_app.diffusion.mrtrix import require_mrtrix
from bmcr_app.diffusion.preprocessing import is_crop
from bmcr_app.io.bids.annotations import Annotations, find_annotations
from bmcr_app.io.bids.dwi import DwiSeries, find_dwi
from bmcr_app.io.bids.names import Names, parse_name
from bmcr_app.io.images import nifti
from bmcr_app.spaces.install import check_brain_size
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.stpt.sums import is_volume
from bmcr_app.workflows.branch import Branch, Planning, registration_cost, unused_annotations
from bmcr_app.workflows.diffusion_jobs import DwiJob
from bmcr_app.workflows.graph import Cost, Graph, Nodes
from bmcr_app.workflows.jobs import TracerJob
from bmcr_app.workflows.reports import diffusion as reports
from bmcr_app.workflows.steps import diffusion, diffusion_spaces
from bmcr_app.workflows.steps.own_atlases import own_atlases, write_own_atlases

_BRAIN_SHARE = 0.25


def _lack(series: DwiSeries) -> str | None:
    """Why no model can be fitted to a series."""
    name = ", ".join(path.name for path in series.files)
    if not shells.tensor_shells(series.gradients):
        return f"{name} has too few directions for a tensor, which needs 6 that are well spread at b above 100."
    if not series.gradients.baselines.any():
        return f"{name} has no baseline: its least b-value is {series.gradients.bvals.min():g}. Add a volume at b = 0."
    return None


def _given_mask(annotations: Annotations, series: DwiSeries) -> Path | None:
    for path in annotations.unused:
        entities, suffix, _ = parse_name(path.name)
        if (entities.get("desc"), suffix) == ("brain", "mask") and nifti.is_nifti(path):
            if (
                entities.get("space", "dwi") != "dwi"
                or not resample_labels(nifti.read_mask(path), series.grid).data.any()
            ):
                raise DataError(f"{path} does not lie on {series.files[0].name}. Draw it on that scan.")
            return path
    return None


def _job(planning: Planning, series: DwiSeries, microscopy: Sequence[TracerJob]) -> DwiJob:
    run, path, notes = planning.run, series.files[0], list(series.doubts)
    check_brain_size(series.grid, path)
    deconvolved = "csd" in run.config.diffusion.models and shells.hardi_shells(series.gradients)
    if run.config.tractography.method == "global" and not deconvolved:
        raise DataError(
            f"Global tractography of {path} needs the csd model, and so a shell of 28 directions. "
            'Set method = "probabilistic" under [tractography].'
        )
    if is_crop(series.grid):
        notes.append(f"{path.name} is too small to show a brain, so it is only denoised, and is not registered.")
    spaces = [] if is_crop(series.grid) else planning.spaces_for("T2w", series.grid, path)
    annotations = find_annotations(run.bids_dir, series.entities, "dwi", DwiJob.own)
    annotations.check(set())
    mask = _given_mask(annotations, series)
    notes += unused_annotations(replace(annotations, unused=tuple(set(annotations.unused) - {mask})), spaces)
    return DwiJob(run, Names(run.output_dir, series.entities), annotations, spaces, notes, series, mask, microscopy)


def _plan(planning: Planning) -> Iterator[DwiJob]:
    found = find_dwi(planning.run.bids_dir, planning.subject.recordings)
    usable = [series for series in found if not _lack(series)]
    if found and not usable:
        raise DataError(f"In {found[0].files[0].parent}, {_lack(found[0])}")
    planning.notes.extend(f"NOT used: {_lack(series)}" for series in found if series not in usable)
    if usable:
        require_mrtrix()
    whole = [series for series in usable if not is_crop(series.grid)]

    def partner(tracer: TracerJob) -> DwiSeries | None:
        session = tracer.names.entities.get("ses")
        return max(whole, key=lambda one: (one.entities.get("ses") == session, len(one.gradients)), default=None)

    tracers = [job for job in planning.jobs if isinstance(job, TracerJob) and is_volume(job.nominal)]
    for series in usable:
        yield _job(planning, series, [tracer for tracer in tracers if partner(tracer) is series])


def _cost(job: DwiJob, microseconds: float, mem_gb: float, disk_gb: float = 0) -> Cost:
    """For a step that takes so long for each voxel of the brain. Memory and disk are for each 10⁹ values."""
    voxels = math.prod(job.source.grid.shape)
    size = voxels * len(job.source.gradients) * 1e-9
    seconds = 3 + _BRAIN_SHARE * voxels * microseconds * 1e-6
    return Cost(seconds, 1 + min(mem_gb * size, 6), job.run.nprocs, disk_gb=disk_gb * size)


def _tracking_cost(job: DwiJob) -> Cost:
    settings = job.run.config.tractography
    if settings.method == "global":
        return replace(_cost(job, 5 * settings.global_iterations, 3, 0.5), threads=1)
    return _cost(job, 3000, 1, 0.5)


def init_diffusion_wf(graph: Graph, job: DwiJob) -> Nodes:
    volumes = len(job.source.gradients)
    cleaned = graph.add("Cleaning the diffusion MRI", diffusion.preprocess, job, cost=_cost(job, 20 * volumes, 2, 9))
    fitting = _cost(job, 20_000 if job.run.config.diffusion.multi_tissue else 2000, 2)
    fitted = graph.add("Fitting diffusion models", diffusion.fit_models, job, after=cleaned, cost=fitting)
    registered, done, cost = [], list(fitted), registration_cost(job, math.prod(job.source.grid.shape))
    for template in job.anchors:
        title = f"Registering the diffusion MRI to {template.name}"
        registered += graph.add(title, diffusion_spaces.register_baseline, job, template, after=cleaned, cost=cost)
    for space in job.output_spaces:
        voxels = math.prod(space.template.grid.shape)
        title, carrying = f"Diffusion maps in {space.name}", Cost(2 + voxels * 4e-6, 0.8 + voxels * 2.5e-8)
        step = diffusion_spaces.carry_to_template
        done += graph.add(title, step, job, space, after=fitted + registered, cost=carrying)
    if own_atlases(job):
        title, baseline = "Atlases on the diffusion MRI", job.files.baseline
        done += graph.add(title, write_own_atlases, job, "dwi", baseline, after=registered, cost=Cost(5, 1))
    for tracer in job.microscopy:
        title, ready = (
            "Registering microscopy and diffusion MRI",
            cleaned + graph.milestones[tracer.label, "registrable"],
        )
        matched = graph.add(title, diffusion_spaces.register_microscopy, job, tracer, after=ready, cost=cost)
        graph.milestones[job.label, job.registration_of(tracer)] = matched
        carry = diffusion_spaces.carry_to_microscopy
        done += graph.add(title, carry, job, tracer, after=fitted + matched, cost=Cost(5, 1))
    if job.has_tractogram:
        tracked = graph.add("Tracking fibres", diffusion.track, job, after=fitted, cost=_tracking_cost(job))
        graph.milestones[job.label, "tracked"] = tracked + registered
        done += tracked
    return done + registered


def _records(job: DwiJob) -> list[str]:
    steps = ["preprocess", "models", *["tractogram"] * job.has_tractogram, *map(job.registration_of, job.microscopy)]
    return steps + [f"register-{one.name}" for one in job.anchors] + [f"carry-{s.name}" for s in job.output_spaces]


BRANCH = Branch(
    stage=30,
    prominence=40,
    job_type=DwiJob,
    plan=_plan,
    wire=init_diffusion_wf,
    describe=reports.describe_dwi,
    records=_records,
    parts=reports.diffusion_parts,
    methods=reports.diffusion_methods,
    references=(reports.MRTRIX,),
)
