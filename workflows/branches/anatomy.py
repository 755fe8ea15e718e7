"""The structural MRI branch: its checks and its graph."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from bmcr_app.io.bids.annotations import find_annotations
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.scans import MRI_CONTRASTS
from bmcr_app.io.images import nifti
from bmcr_app.spaces.install import check_brain_size
from bmcr_app.workflows.branch import Branch, Planning, registration_cost, unused_annotations
from bmcr_app.workflows.graph import Cost, Graph, Nodes
from bmcr_app.workflows.jobs import MriJob
from bmcr_app.workflows.reports.anatomy import anatomy_parts
from bmcr_app.workflows.reports.methods import anatomy_methods
from bmcr_app.workflows.steps import anatomy
from bmcr_app.workflows.steps.own_atlases import own_atlases, write_own_atlases


def _plan(planning: Planning) -> Iterator[MriJob]:
    run, sessions = planning.run, defaultdict(list)
    for scan in sorted(planning.subject.scans, key=lambda scan: MRI_CONTRASTS.index(scan.contrast)):
        check_brain_size(nifti.read_grid(scan.path), scan.path)
        if scan.saturated:
            from bmcr_app.anatomy.mtr import check_pair

            check_brain_size(nifti.read_grid(scan.saturated), scan.saturated)
            check_pair(anatomy.read_mean(scan.path), anatomy.read_mean(scan.saturated), *scan.sources)
        sessions[scan.entities.get("ses")].append(scan)
    for scans in sessions.values():
        first = scans[0]
        entities = {key: value for key, value in first.entities.items() if key in ("sub", "ses")}
        spaces = planning.spaces_for(first.contrast, nifti.read_grid(first.path), first.path)
        annotations = find_annotations(run.bids_dir, entities, "anat", MriJob.own)
        annotations.check(set())
        notes = unused_annotations(annotations, spaces)
        yield MriJob(run, Names(run.output_dir, entities), annotations, spaces, notes, scans)


def init_anatomy_wf(graph: Graph, job: MriJob) -> Nodes:
    cost = registration_cost(job, 4_000_000)
    corrected = graph.add("Correcting the MRI", anatomy.preprocess, job, cost=cost)
    registered = list(corrected)
    for template in job.anchors:
        title = f"Registering the MRI to {template.name}"
        registered += graph.add(title, anatomy.register_scan, job, template, after=corrected, cost=cost)
    carried = []
    for space in job.output_spaces:
        carried += graph.add(f"MRI in {space.name}", anatomy.carry_scans, job, space, after=registered, cost=Cost(3, 1))
    masked = graph.add("Masking the MRI", anatomy.mask_scan, job, after=registered, cost=Cost(2, 1))
    graph.milestones[job.label, "masked"] = masked
    if own_atlases(job):
        own = job.image(job.scans[0])
        carried += graph.add(
            "Atlases on the MRI", write_own_atlases, job, "anat", own, after=registered, cost=Cost(5, 1)
        )
    return masked + carried


def _records(job: MriJob) -> list[str]:
    registered = [f"register-{template.name}" for template in job.anchors]
    registered += ["atlases"] * bool(own_atlases(job))
    return ["preprocess", "mask", *registered, *(f"carry-{space.name}" for space in job.output_spaces)]


def _methods(job: MriJob) -> str:
    paired = "MTR was computed as 100 (M0 − Msat) / M0, after the saturated image was rigidly aligned to the other. "
    return paired * any(scan.saturated for scan in job.scans) + anatomy_methods(job)


BRANCH = Branch(
    stage=10,
    prominence=50,
    job_type=MriJob,
    plan=_plan,
    wire=init_anatomy_wf,
    describe=lambda job: f"MRI: {', '.join(path.name for scan in job.scans for path in scan.sources)}",
    records=_records,
    parts=anatomy_parts,
    methods=_methods,
)
