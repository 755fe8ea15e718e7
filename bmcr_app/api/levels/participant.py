"""Run the participant level, and tell the user what it will do and how it went."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from bmcr_app.core.errors import BmcrError, BusyError
from bmcr_app.core.feedback import Feedback
from bmcr_app.core.wording import listed
from bmcr_app.io.bids.names import report_path
from bmcr_app.io.locks import SubjectLock
from bmcr_app.spaces.templates import TemplateLibrary
from bmcr_app.workflows import reporting
from bmcr_app.workflows.branches import branch_of
from bmcr_app.workflows.derivatives import claimed, describe_run
from bmcr_app.workflows.engine.attempts import Failure
from bmcr_app.workflows.engine.drawing import draw
from bmcr_app.workflows.engine.estimates import describe_needs, describe_time, shortages
from bmcr_app.workflows.engine.execution import execute
from bmcr_app.workflows.engine.plugins import Plugin
from bmcr_app.workflows.engine.reasons import explain
from bmcr_app.workflows.engine.walk import Agenda, walk
from bmcr_app.workflows.leftovers import report_record
from bmcr_app.workflows.participant import init_subject_wf
from bmcr_app.workflows.planning import NoImagesError, SubjectPlan, plan_subject
from bmcr_app.workflows.run import Run
from bmcr_app.workflows.tracer.archive import stitched_subjects

_WARNINGS_SHOWN = 12


def tell_of_archived_subjects(run: Run, chosen: Sequence[str], feedback: Feedback) -> None:
    if left := [f"sub-{label}" for label in stitched_subjects(run.output_dir) if label not in chosen]:
        feedback.say(
            f"The outputs of {listed(left)} are kept as they are, since the dataset no longer has the raw data. "
            "To go on from the stitched sections, name them with --participant-label."
        )


def _tell_of_reading(subject: str, feedback: Feedback) -> None:
    feedback.say(f"sub-{subject}: After a copy or an upgrade, files are read once to know their content.")


def _show_plan(run: Run, plans: Sequence[SubjectPlan], agendas: Mapping[str, Agenda], feedback: Feedback) -> None:
    for plan in plans:
        agenda = agendas[plan.subject]
        feedback.say(plan.label)
        for acquisition in plan.acquisitions:
            feedback.say(f"  {branch_of(acquisition).describe(acquisition)}")
        feedback.say(f"  Steps: {'; '.join(dict.fromkeys(step.title for step in agenda.steps if step.title))}")
        for line in explain(agenda) if agenda.pending else ["All are done."]:
            feedback.say(f"  {line}")
        for note in plan.all_notes:
            feedback.say(f"  Warning: {note}")
    pending = [step for agenda in agendas.values() for step in agenda.pending]
    if pending:
        feedback.say(describe_needs(pending, run, from_scratch=all(agenda.is_new for agenda in agendas.values())))
    feedback.say("Nothing was written.")
    for text in shortages(pending, run) if pending else ():
        feedback.warn(text)


def _announce(run: Run, agendas: Mapping[str, Agenda], feedback: Feedback) -> None:
    """Say what is to be done, why and for how long, before any of it is."""
    for subject, agenda in agendas.items():
        for line in explain(agenda):
            feedback.say(f"sub-{subject}: {line}")
    if pending := [step for agenda in agendas.values() for step in agenda.pending]:
        feedback.say(f"This takes up to about {describe_time(pending, run)}.")
        for text in shortages(pending, run):
            feedback.warn(text)


def _tell_failures(subject: str, failures: Sequence[Failure], feedback: Feedback) -> None:
    for failure in failures:
        feedback.fail(f"Error in sub-{subject}: {failure.message}")


def _tell_outcome(plan: SubjectPlan, failures: Sequence[Failure], feedback: Feedback) -> None:
    warnings = plan.all_notes if failures else report_record(plan.run, plan.subject).results["warnings"]
    for text in warnings[:_WARNINGS_SHOWN]:
        feedback.warn(f"{plan.label}: {text}")
    if len(warnings) > _WARNINGS_SHOWN:
        feedback.warn(f"{plan.label}: {len(warnings) - _WARNINGS_SHOWN} more are in the report.")
    _tell_failures(plan.subject, failures, feedback)
    feedback.say(
        f"{plan.label} {'FAILED' if failures else 'is done'}: {report_path(plan.run.output_dir, plan.subject)}"
    )


def _run_plans(
    run: Run,
    plans: Sequence[SubjectPlan],
    agendas: Mapping[str, Agenda],
    plugin: Plugin,
    locks: Mapping[str, SubjectLock],
    feedback: Feedback,
) -> dict[str, list[Failure]]:
    _announce(run, agendas, feedback)
    describe_run(run, {plan.subject: plan.templates for plan in plans})
    for subject, agenda in agendas.items():
        if agenda.pending:
            reporting.write_unfinished(run.output_dir, subject)
    failed = execute(agendas, run, plugin, locks)
    for plan in plans:
        _tell_outcome(plan, failed.get(plan.subject, []), feedback)
    for subject, failures in failed.items():  # last, since a full disk may be what went wrong
        reporting.write_failure(run.output_dir, subject, failures)
    return failed


def run_participant(
    run: Run,
    library: TemplateLibrary,
    labels: Sequence[str],
    spaces: Sequence[str] | None,
    plugin: Plugin,
    feedback: Feedback,
    *,
    dry: bool,
    picture: Path | None = None,
) -> int:
    plans, agendas = list[SubjectPlan](), dict[str, Agenda]()
    locks, failed = dict[str, SubjectLock](), dict[str, list[Failure]]()
    with ExitStack() as held:
        for label in labels:
            try:
                plan = plan_subject(run, library, label, spaces)
                if not dry:
                    locks[label] = held.enter_context(claimed(run, plan.label))
                agendas[label] = walk(init_subject_wf(plan), label, partial(_tell_of_reading, label, feedback))
                plans.append(plan)
            except (BmcrError, OSError) as error:
                failed[label] = [Failure.of(error, "that plans", run.work_dir)]
                _tell_failures(label, failed[label], feedback)
                is_untouched = dry or isinstance(error, BusyError | NoImagesError)
                if not is_untouched and report_path(run.output_dir, label).exists():
                    reporting.write_failure(run.output_dir, label, failed[label])  # the old page would pass for new
        if plans and picture:
            draw(agendas.values(), picture)
            feedback.say(f"The graph is in {picture}.")
        if plans and dry:
            _show_plan(run, plans, agendas, feedback)
        elif plans:
            failed |= _run_plans(run, plans, agendas, plugin, locks, feedback)
    return next((failures[0].exit_code for failures in failed.values()), 0)
