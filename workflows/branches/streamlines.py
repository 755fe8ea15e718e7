"""The branch of each injection's streamlines, and their comparison with its tracer."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bmcr_app.diffusion.hardi_files import HardiFiles
from bmcr_app.diffusion.mrtrix import require_mrtrix
from bmcr_app.io.bids.annotations import Annotations
from bmcr_app.workflows.branch import Branch, Planning
from bmcr_app.workflows.diffusion_jobs import DwiJob, StreamlineJob
from bmcr_app.workflows.graph import Cost, Graph, Nodes
from bmcr_app.workflows.jobs import Space, TracerJob
from bmcr_app.workflows.reports import streamlines as reports
from bmcr_app.workflows.reports.diffusion import MRTRIX
from bmcr_app.workflows.steps import agreement, streamlines


def _source(planning: Planning, tracer: TracerJob) -> tuple[DwiJob | Space, Path, Path] | None:
    """Where the streamlines come from, their file, and the mask in which they were tracked."""
    method = planning.run.config.tractography.method
    if method == "none" or not tracer.has_site:
        return None
    for job in planning.jobs:
        if isinstance(job, DwiJob) and any(one is tracer for one in job.microscopy):
            return job, job.tractogram, job.files.mask
    for space in tracer.spaces:
        files = HardiFiles(space.template)
        if tractogram := files.any_tractogram(method):
            require_mrtrix()
            return space, tractogram, files.tracked_mask
    return None


def _plan(planning: Planning) -> Iterator[StreamlineJob]:
    for tracer in (job for job in planning.jobs if isinstance(job, TracerJob)):
        if source := _source(planning, tracer):
            yield StreamlineJob(planning.run, tracer.names, Annotations(), tracer.spaces, [], tracer, *source)
        else:
            planning.preparations.append(
                partial(tracer.run.forget, tracer.subject, StreamlineJob.label_of(tracer.names))
            )


def init_streamlines_wf(graph: Graph, job: StreamlineJob) -> Nodes:
    ready = list(graph.milestones[job.tracer.label, "mapped"])
    if isinstance(job.source, DwiJob):
        for milestone in ("tracked", job.source.registration_of(job.tracer)):
            ready += graph.milestones[job.source.label, milestone]
    selected = graph.add("Selecting streamlines", streamlines.select, job, after=ready, cost=Cost(10, 1.5))
    done = list(selected)
    for space in job.spaces:
        voxels, own = math.prod(space.template.grid.shape), []
        title, cost = f"Streamlines in {space.name}", Cost(3 + voxels * 1e-6, 0.8 + voxels * 2.5e-8)
        if space.template.atlases:
            own += graph.add(title, streamlines.measure_regions, job, space, after=selected, cost=cost)
        if not space.tables_only:
            own += graph.add(title, streamlines.map_streamlines, job, space, after=selected, cost=cost)
            if job.tracer.has("tracer"):
                own += graph.add("Comparing with tracer", agreement.compare, job, space, after=own, cost=cost)
        done += own
    return done


BRANCH = Branch(
    stage=35,
    prominence=12,
    job_type=StreamlineJob,
    plan=_plan,
    wire=init_streamlines_wf,
    describe=lambda job: f"Streamlines of the injection, from {job.tractogram.name}",
    records=lambda job: ["select", *(f"{step}-{s.name}" for s in job.output_spaces for step in ("carry", "agreement"))],
    parts=reports.streamline_parts,
    methods=reports.streamline_methods,
    references=(MRTRIX,),
)
