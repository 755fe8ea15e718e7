"""The branch of structural connectomes (Liu et al. 2018, section 2.5.1)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

from bmcr_app.io.bids.annotations import Annotations
from bmcr_app.workflows.branch import Branch, Planning
from bmcr_app.workflows.connectome_jobs import ConnectomeJob
from bmcr_app.workflows.diffusion_jobs import DwiJob
from bmcr_app.workflows.graph import Cost, Graph, Nodes
from bmcr_app.workflows.reports import connectome as reports
from bmcr_app.workflows.reports.bold import LIU
from bmcr_app.workflows.steps.connectome import build_connectomes


def _plan(planning: Planning) -> Iterator[ConnectomeJob]:
    for dwi in (job for job in planning.jobs if isinstance(job, DwiJob)):
        if not dwi.has_tractogram:
            planning.preparations.append(partial(planning.run.forget, dwi.subject, ConnectomeJob.label_of(dwi.names)))
        elif spaces := [space for space in dwi.spaces if space.template.atlases]:
            yield ConnectomeJob(planning.run, dwi.names, Annotations(), spaces, [], dwi)


def init_connectome_wf(graph: Graph, job: ConnectomeJob) -> Nodes:
    dwi, voxels = job.source, math.prod(job.source.source.grid.shape)
    ready = graph.milestones[dwi.label, "tracked"]
    done: Nodes = []
    for space in job.spaces:
        atlases = len(space.template.atlases)
        cost = Cost(atlases * (4 + voxels * 1e-6), 0.7 + atlases * voxels * 1.5e-8)
        done += graph.add(f"Connectomes in {space.name}", build_connectomes, job, space, after=ready, cost=cost)
    return done


BRANCH = Branch(
    stage=37,
    prominence=45,
    job_type=ConnectomeJob,
    plan=_plan,
    wire=init_connectome_wf,
    describe=lambda job: f"Connectomes of {sum(len(space.template.atlases) for space in job.spaces)} atlas(es)",
    records=lambda job: [space.name for space in job.spaces],
    parts=reports.connectome_parts,
    methods=reports.connectome_methods,
    references=(LIU,),
)
