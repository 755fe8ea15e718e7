"""The branch that combines the BOLD runs of one task."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from bmcr_app.io.bids.annotations import Annotations
from bmcr_app.io.bids.names import Names, join_entities
from bmcr_app.workflows.bold_jobs import BoldJob, CombinedJob
from bmcr_app.workflows.branch import Branch, Planning
from bmcr_app.workflows.graph import Cost, Graph, Nodes
from bmcr_app.workflows.reports.bold import result_parts
from bmcr_app.workflows.steps.bold_combining import combine_runs


def _plan(planning: Planning) -> Iterator[CombinedJob]:
    groups: dict[tuple[tuple[str, str], ...], list[BoldJob]] = defaultdict(list)
    for job in (job for job in planning.jobs if isinstance(job, BoldJob)):
        groups[tuple(sorted(item for item in job.names.entities.items() if item[0] not in ("run", "dir")))].append(job)
    for shared, runs in groups.items():
        first, entities = runs[0], dict(shared)
        obstacles = {
            "that needs an output space": not first.output_spaces,
            "only some of them have events": len({run.analysis for run in runs}) > 1,
            "one of them has no run number": any(run.names.entities == entities for run in runs),
        }
        if len(runs) > 1 and (reason := next(filter(obstacles.get, obstacles), None)):
            planning.notes.append(f"The {len(runs)} runs of {join_entities(entities)} are not combined: {reason}.")
        elif len(runs) > 1:
            own = {"names": Names(first.run.output_dir, entities), "annotations": Annotations(), "notes": []}
            yield CombinedJob(**{**vars(first), **own}, runs=runs)


def init_combined_wf(graph: Graph, job: CombinedJob) -> Nodes:
    carried = [node for run in job.runs for node in graph.milestones[run.label, "carried"]]
    return graph.add("Combining BOLD runs", combine_runs, job, after=carried, cost=Cost(5 * len(job.runs), 1.5))


def _methods(job: CombinedJob) -> str:
    weight = "the inverse of its variance" if job.task else "its degrees of freedom, after Fisher's transform"
    return (
        f"Runs of a session were combined in {job.output_spaces[0].name} as fixed effects, each weighted by {weight}."
    )


BRANCH = Branch(
    stage=55,
    prominence=65,
    job_type=CombinedJob,
    plan=_plan,
    wire=init_combined_wf,
    describe=lambda job: f"BOLD: {len(job.runs)} runs of {job.names.entities['task']} together",
    records=lambda job: [job.analysis],
    parts=result_parts,
    methods=_methods,
)
