"""A subject's page."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from bmcr_app.io.files import write_text
from bmcr_app.io.names import report_path
from bmcr_app.report.page import Part, render_page
from bmcr_app.workflows.graph import Failure
from bmcr_app.workflows.jobs import Job, Run, TracerJob
from bmcr_app.workflows.planning import SubjectPlan
from bmcr_app.workflows.records import Record
from bmcr_app.workflows.reports.anatomy import anatomy_parts
from bmcr_app.workflows.reports.methods import methods_text
from bmcr_app.workflows.reports.tracer import tracer_parts


def _steps(plan: SubjectPlan, job: Job) -> list[str]:
    """The records that belong to this run. Others may be left from channels or spaces that are gone."""
    steps = [f"register-{template.name}" for template in job.anchors]
    steps += [f"{step}-{space.name}" for space in job.output_spaces for step in ("carry", "regions", "flatmaps")]
    if not isinstance(job, TracerJob):
        return [*steps, "preprocess", "mask"]
    steps += ["register-T2w"] * bool(plan.mri_for(job)) + ["survey"] * job.stack.tiled + ["assemble", "coverage"]
    return steps + ["locate", "site"] * job.has_site + ["calibrate", "maps"] * job.has("tracer")


def warnings_of(plan: SubjectPlan) -> list[str]:
    warnings = list(plan.notes)
    for job in plan.jobs:
        found = [text for step in _steps(plan, job) for text in job.record(step).facts.get("Warnings", ())]
        named = len(plan.jobs) > 1
        warnings += [f"{job.label}: {text}" if named else text for text in (*found, *job.notes)]
    return warnings


def _parts(plan: SubjectPlan) -> Iterator[Part]:
    for job in plan.tracer:
        for part in tracer_parts(job):
            part.title += f" ({job.names.label})" * (len(plan.tracer) > 1)
            yield part
    for scans in plan.mri:
        for part in anatomy_parts(scans, [job for job in plan.tracer if plan.mri_for(job) is scans]):
            part.title += f" ({scans.names.label})" * (len(plan.mri) > 1)
            yield part
    yield Part("Methods", paragraphs=methods_text(plan))


def write_report(plan: SubjectPlan) -> None:
    run, warnings = plan.run, warnings_of(plan)
    write_text(run.output_dir / "logs" / "CITATION.md", "\n\n".join(methods_text(plan)) + "\n")
    record = Record(run.records_of(plan.subject) / "report.json", run.code)
    results = [(job.digests(*_steps(plan, job)), list(job.annotations.files)) for job in plan.jobs]
    if not record.is_current(results, warnings, methods_text(plan)):
        path = report_path(run.output_dir, plan.subject)
        write_text(path, render_page(plan.label, list(_parts(plan)), warnings=warnings))
        record.keep(path)
        record.save()


def write_failure(run: Run, subject: str, failures: Sequence[Failure]) -> None:
    page = render_page(f"sub-{subject}", [], errors=[failure.message for failure in failures])
    write_text(report_path(run.output_dir, subject), page)
