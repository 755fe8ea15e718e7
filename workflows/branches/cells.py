"""The branch of retrogradely labelled cells, plotted or detected: its checks and its graph."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

from bmcr_app.core.errors import UsageError
from bmcr_app.io.bids.annotations import Annotations
from bmcr_app.io.bids.names import Names
from bmcr_app.io.plots import injections, plotted
from bmcr_app.workflows.branch import Branch, Planning
from bmcr_app.workflows.graph import Cost, Graph, Nodes
from bmcr_app.workflows.histology_jobs import HistologyJob
from bmcr_app.workflows.reports.cells import cells_methods, cells_parts, describe_cells
from bmcr_app.workflows.steps import cells_mapping, cells_placing
from bmcr_app.workflows.steps.cells_job import CellsJob


def _job(planning: Planning, histology: HistologyJob) -> CellsJob:
    run, settings = planning.run, planning.run.config.retrograde
    files = plotted.find_plots(Names(run.bids_dir, histology.names.entities))
    marks, stain = plotted.read_marks(files.cells) if files.cells else None, settings.plotted_on or histology.lead
    if stain not in histology.series:
        raise UsageError(
            f"plotted_on is {stain!r}, but {histology.names.label} has only {', '.join(histology.series)}."
        )
    tracers = dict.fromkeys(sorted(set(marks.of_kind("cell").tracer.tolist())) if marks else (), "plotted")
    notes = list[str]()
    if histology.detects_cells and settings.detected_tracer.casefold() in map(str.casefold, tracers):
        notes.append(f"The plotted cells of {settings.detected_tracer} are used in place of the detected ones.")
    elif histology.detects_cells:
        tracers[settings.detected_tracer] = "detected"
        plotted.settle_tracers(list(tracers), files.cells)
    if files.injections:
        sites = injections.read_injections(files.injections)
        injections.check_against(sites, marks, list(tracers), files.injections, notes)
    return CellsJob(
        run, histology.names, Annotations(), histology.spaces, notes, histology, files, stain, tracers, settings
    )


def _idle_files(planning: Planning, jobs: list[CellsJob]) -> Iterator[str]:
    used = {path for job in jobs if job.tracers for path in (job.files.cells, job.files.injections)}
    top = planning.run.bids_dir / "derivatives" / "annotations" / f"sub-{planning.subject.label}"
    for path in plotted.plot_files(top):
        if path not in used:
            yield f"The annotation {path.name} is NOT used: it belongs to no sample with sections and cells."


def _plan(planning: Planning) -> Iterator[CellsJob]:
    jobs = [_job(planning, job) for job in planning.jobs if isinstance(job, HistologyJob)]
    plotted.refuse_sharing([job.files for job in jobs])
    planning.notes.extend(_idle_files(planning, jobs))
    for job in jobs:
        if job.tracers:
            yield job
        else:
            planning.preparations.append(partial(job.run.forget, job.subject, job.label))


def init_cells_wf(graph: Graph, job: CellsJob) -> Nodes:
    ready = list(graph.milestones[job.histology.label, "placed"])
    if job.histology.tracer:
        ready += graph.milestones[job.histology.tracer.label, "traced"]
    placed = graph.add("Placing cells", cells_placing.place_cells, job, after=ready, cost=Cost(10, 1.5))
    graph.milestones[job.label, "placed"], done = placed, list(placed)
    for space in job.spaces:
        voxels = math.prod(space.template.grid.shape)
        cost = Cost((5 + voxels * 1e-6) * (1 + len(job.tracers)), 1.5 + voxels * 3e-8)
        done += graph.add(f"Cells in {space.name}", cells_mapping.map_cells, job, space, after=placed, cost=cost)
    return done


BRANCH = Branch(
    stage=40,
    prominence=15,
    job_type=CellsJob,
    plan=_plan,
    wire=init_cells_wf,
    describe=describe_cells,
    records=lambda job: ["place", *map(cells_mapping.record_name, job.spaces)],
    parts=cells_parts,
    methods=cells_methods,
)
