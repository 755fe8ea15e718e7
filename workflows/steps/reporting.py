"""A subject's page."""

from __future__ import annotations

import gc
from collections.abc import Iterator, Sequence

from bmcr_app import __version__
from bmcr_app.io.bids.names import report_path
from bmcr_app.io.files import write_text
from bmcr_app.report.page import Part, render_page
from bmcr_app.workflows import leftovers
from bmcr_app.workflows.attempts import Failure
from bmcr_app.workflows.branches import branch_of
from bmcr_app.workflows.graph import Graph
from bmcr_app.workflows.jobs import Job, Run
from bmcr_app.workflows.planning import SubjectPlan


def _in_order(plan: SubjectPlan) -> list[Job]:
    return sorted(plan.jobs, key=lambda job: branch_of(job).prominence)


def _named(plan: SubjectPlan, job: Job, text: str) -> str:
    """Say which acquisition is meant, if the subject has several of its kind."""
    return f"{text} ({job.label})" if sum(type(other) is type(job) for other in plan.jobs) > 1 else text


def warnings_of(plan: SubjectPlan) -> list[str]:
    warnings = list(plan.notes)
    for job in _in_order(plan):
        found = [text for step in branch_of(job).records(job) for text in job.record(step).facts.get("Warnings", ())]
        warnings += [_named(plan, job, text) for text in (*found, *job.notes)]
    return list(dict.fromkeys(warnings))


def _methods(plan: SubjectPlan) -> list[str]:
    paragraphs = [branch_of(job).methods(job) for job in _in_order(plan)]
    references = sorted(text for job in plan.jobs for text in branch_of(job).references)
    return list(dict.fromkeys([f"Data were processed with bmcr-app {__version__}.", *paragraphs, *references]))


def _parts(plan: SubjectPlan, old: Sequence[str]) -> Iterator[Part]:
    for job in _in_order(plan):
        for part in branch_of(job).parts(job):
            part.title = _named(plan, job, part.title)
            yield part
    if old:
        text = "No step of this run reads the inputs or settings that these were made from, so they may be outdated."
        yield Part("Left from earlier runs", paragraphs=[text], files=old)
    yield Part("Methods", paragraphs=_methods(plan))


def write_report(plan: SubjectPlan) -> None:
    run, warnings = plan.run, warnings_of(plan)
    write_text(run.output_dir / "logs" / "CITATION.md", "\n\n".join(_methods(plan)) + "\n")
    record, graph = leftovers.report_record(run, plan.subject), Graph(1)
    for job in plan.jobs:
        branch_of(job).wire(graph, job)
    steps = list(dict.fromkeys((node.call.args[0].label, node.title) for node in graph.nodes))
    records = leftovers.step_records(run, plan.subject)
    results = [one.digest for one in records], sorted(leftovers.visible_outputs(run, records))
    annotations = [path.name for job in plan.jobs for path in job.annotations.files.values()]
    if not record.is_current(steps, results, annotations, warnings, _methods(plan)):
        path, old = report_path(run.output_dir, plan.subject), leftovers.find_leftovers(run, plan.subject, graph.nodes)
        warnings += leftovers.tell_leftovers(old)
        write_text(path, render_page(plan.label, list(_parts(plan, old)), warnings=warnings))
        record.keep(path)
        record.save(Leftovers=old)
        gc.collect()  # figures refer to themselves, and would pile up from subject to subject


def write_unfinished(run: Run, subject: str) -> None:
    """Stands in for the report while steps run, so that an earlier one cannot pass for that of a stopped run."""
    write_failure(
        run, subject, [Failure("This run has not finished. If it was stopped, run the same command again.", 0)]
    )


def write_failure(run: Run, subject: str, failures: Sequence[Failure]) -> None:
    page = render_page(f"sub-{subject}", [], errors=[failure.message for failure in failures])
    write_text(report_path(run.output_dir, subject), page)
