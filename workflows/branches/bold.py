"""The functional MRI branch: its checks and its graph."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError, InvalidDatasetError
from bmcr_app.fmri.design import contrasts_of, covered_share
from bmcr_app.fmri.seeds import Seed, choose_seeds, labelled
from bmcr_app.fmri.settings import FmriSettings
from bmcr_app.io.bids.annotations import find_annotations
from bmcr_app.io.bids.bold import Timing, read_events, read_timing
from bmcr_app.io.bids.inheritance import applying_files, inherited_keys
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.scans import Scan
from bmcr_app.io.images import nifti
from bmcr_app.spaces.install import check_brain_size
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.workflows.bold_jobs import BoldJob, Task
from bmcr_app.workflows.branch import Branch, Planning, registration_cost, unused_annotations
from bmcr_app.workflows.graph import Cost, Graph, Nodes
from bmcr_app.workflows.jobs import MriJob
from bmcr_app.workflows.reports.bold import LIU, bold_methods, bold_parts
from bmcr_app.workflows.steps import bold_preparing, bold_registering, bold_results
from bmcr_app.workflows.steps.own_atlases import own_atlases, write_own_atlases

_ENTITIES = {"sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part"}
_NO_BASELINE = 0.97


def _check_name(scan: Scan) -> None:
    plain = all(re.fullmatch("[A-Za-z0-9]+", value) for value in scan.entities.values())
    if "task" not in scan.entities or scan.entities.keys() - _ENTITIES or not plain:
        example = f"sub-{scan.entities['sub']}_task-rest_run-1_bold.nii.gz"
        raise InvalidDatasetError(f"{scan.path} is not a BIDS name. Name it like {example}.")


def _task(file: Path, timing: Timing, settings: FmriSettings, notes: list[str]) -> Task | None:
    baseline = {name.casefold() for name in settings.baseline}
    events = {k: rows for k, rows in read_events(file, timing, notes).by_type().items() if k.casefold() not in baseline}
    if not events:
        return None
    if covered_share(events, timing.length_s) > _NO_BASELINE:
        raise DataError(
            f"The events of {file} fill the whole run, which leaves no baseline. Remove the rows of the control "
            f"condition, or name it under [fmri], as in baseline = [{next(iter(events))!r}]."
        )
    contrasts = contrasts_of(list(events), settings.contrasts)
    notes += [
        f"The contrast {text!r} is NOT made of {file.name}, whose trial types are {', '.join(events)}."
        for text in settings.contrasts
        if text not in {contrast.text for contrast in contrasts}
    ]
    return Task(file, events, contrasts)


def _seeds(job: BoldJob) -> Sequence[Seed]:
    """Those asked for, else the paper's, else the largest cortical region of the first space's main atlas."""
    sources = own_atlases(job)
    template = next((space.template for space in job.spaces if space.template.atlases), None)
    first = template and main_atlas(template)
    tables = {name: sources[name].template.label_table(name) for name in sorted(sources, key=lambda n: (n != first, n))}
    if (seeds := choose_seeds(job.settings.seeds, job.settings.seed_points, tables)) or not (template and first):
        return seeds
    atlas, cortex = template.atlas(first), template.mask("cortex")
    labels = atlas.labels.data[resample_labels(cortex, atlas.labels.grid).data] if cortex else atlas.labels.data
    ids, sizes = np.unique(
        labels[labels != 0] if labels.any() else np.setdiff1d(atlas.labels.data, 0), return_counts=True
    )
    largest = int(ids[sizes.argmax()])
    return labelled([Seed(atlas.name_of(largest), atlas=first, ids=(largest,))])


def _plan_run(planning: Planning, scan: Scan) -> BoldJob:
    _check_name(scan)
    run, notes, grid = planning.run, list[str](), nifti.read_grid(scan.path)
    check_brain_size(grid, scan.path)
    where = (run.bids_dir, scan.path.parent, scan.entities)
    timing = read_timing(scan.path, *inherited_keys(*where, "bold"), notes)
    files = applying_files(*where, "events.tsv")
    task = _task(files[-1], timing, run.config.fmri, notes) if files else None
    if not task and not scan.entities["task"].casefold().startswith("rest"):
        notes.append(f"{scan.path.name} has no events, so it is analysed as rest. Add its events.tsv for a task.")
    if "echo" in scan.entities:
        notes.append("Echoes are analysed one by one, not combined.")

    anatomies = [job for job in planning.jobs if isinstance(job, MriJob)]
    mri = min(anatomies, key=lambda job: job.names.entities.get("ses") != scan.entities.get("ses"), default=None)
    spaces = planning.spaces_for(bold_registering.LOOKS_LIKE, grid, scan.path)
    annotations = find_annotations(run.bids_dir, scan.entities, "func", BoldJob.own)
    annotations.check(set())
    others = {kind: path for kind, path in annotations.files.items() if not (mri and kind == f"landmarks-{mri.own}")}
    notes += unused_annotations(replace(annotations, files=others), [] if mri else spaces)
    names = Names(run.output_dir, scan.entities)
    job = BoldJob(run, names, annotations, mri.spaces if mri else spaces, notes, scan.path, timing, task, (), mri)
    if task:
        from bmcr_app.fmri.nuisance import nuisance_model

        drift = nuisance_model(
            {}, (), np.ones(timing.volumes, bool), timing.repetition_s, (job.settings.high_pass_hz, 0)
        )
        bold_results.check_design(job, task, drift.matrix)
        return job
    return replace(job, seeds=_seeds(job))


def _plan(planning: Planning) -> Iterator[BoldJob]:
    return (_plan_run(planning, scan) for scan in planning.subject.recordings if scan.contrast == "bold")


def init_bold_wf(graph: Graph, job: BoldJob) -> Nodes:
    voxels = int(np.prod(nifti.read_grid(job.source).shape))
    samples, fitting = voxels * job.timing.volumes, registration_cost(job, voxels)
    cost = Cost(0.03 * job.timing.volumes + 8e-7 * samples, 0.5 + 1.2e-8 * samples, disk_gb=4e-9 * samples)
    placed = realigned = graph.add("Correcting head motion", bold_preparing.realign_run, job, cost=cost)
    if mri := job.mri:
        step, before = bold_registering.register_to_anatomy, realigned + graph.milestones[mri.label, "masked"]
        placed = graph.add("Registering BOLD to the MRI", step, job, mri, after=before, cost=fitting)
    for template in () if job.mri else job.anchors:
        title = f"Registering BOLD to {template.name}"
        placed = placed + graph.add(
            title, bold_registering.register_directly, job, template, after=realigned, cost=fitting
        )
    cost = Cost(3 + 1e-7 * samples, 0.6 + 2e-8 * samples)
    ready = graph.add("Measuring confounds", bold_preparing.measure_confounds, job, after=placed, cost=cost)
    if job.task:
        done = graph.add("Fitting the task", bold_results.analyse_task, job, job.task, after=ready, cost=cost)
    else:
        done = graph.add("Correlating at rest", bold_results.analyse_rest, job, after=ready, cost=cost)
    last = graph.add("Atlases in the BOLD run", write_own_atlases, job, "func", job.reference(), after=placed)
    for space in job.output_spaces:
        last += graph.add(f"BOLD in {space.name}", bold_registering.carry_run, job, space, after=done, cost=Cost(8, 1))
    graph.milestones[job.label, "carried"] = done + last
    return done + last


def _records(job: BoldJob) -> list[str]:
    carried = [f"carry-{space.name}" for space in job.output_spaces]
    return ["realign", *(f"register-{name}" for name in job.registrations), "confounds", job.analysis, *carried]


def _describe(job: BoldJob) -> str:
    kind = f"task with {', '.join(job.task.events)}" if job.task else "rest"
    return f"BOLD: {job.source.name}, {job.timing.volumes} volumes of {job.timing.repetition_s:g} s, {kind}"


BRANCH = Branch(
    stage=50,
    prominence=70,
    job_type=BoldJob,
    plan=_plan,
    wire=init_bold_wf,
    describe=_describe,
    records=_records,
    parts=bold_parts,
    methods=bold_methods,
    references=(LIU,),
)
