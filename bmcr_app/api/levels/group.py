"""Run the group level, and tell the user what it will do and how it went."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from bmcr_app.core.feedback import Feedback
from bmcr_app.core.wording import listed
from bmcr_app.io.bids.dataset import raw_subjects
from bmcr_app.io.bids.processed import processed_subjects
from bmcr_app.io.locks import SubjectLock
from bmcr_app.spaces.templates import TemplateLibrary
from bmcr_app.workflows.derivatives import claimed, describe_group_run
from bmcr_app.workflows.engine.drawing import draw
from bmcr_app.workflows.engine.estimates import describe_needs, describe_time, shortages
from bmcr_app.workflows.engine.execution import execute
from bmcr_app.workflows.engine.plugins import Plugin
from bmcr_app.workflows.engine.reasons import explain
from bmcr_app.workflows.engine.walk import Agenda, walk
from bmcr_app.workflows.group import GroupPlan, init_planned_wf, page_results, plan_group
from bmcr_app.workflows.run import Run

_NO_SUBJECT = ""


def _walk(plan: GroupPlan) -> Agenda:
    return walk(init_planned_wf(plan), _NO_SUBJECT)


def _explain(plan: GroupPlan, agenda: Agenda) -> list[str]:
    released = plan.redone_since_release
    return released if released and agenda.is_new else [*released, *explain(agenda)]


def _tell_archived(plan: GroupPlan, feedback: Feedback) -> None:
    raw = raw_subjects(plan.run.bids_dir)
    if archived := [f"sub-{label}" for label in plan.comparison.subjects if label not in raw]:
        feedback.say(
            f"Included from their outputs, though the dataset no longer has their raw data: {listed(archived)}."
        )


def _show_plan(plan: GroupPlan, agenda: Agenda, feedback: Feedback) -> None:
    if plan.template and plan.template.kept_because:
        feedback.say(f"{plan.template.template.name} is not built again, because {plan.template.kept_because}.")
    elif plan.template:
        for contrast, members in plan.template.members.items():
            labels = ", ".join(member.label for member in members)
            feedback.say(f"{plan.template.template.name}, {contrast}: the average of {labels}")
        feedback.say(f"Linked to: {', '.join(space.name for space in plan.template.spaces) or 'no space'}.")
    for space in plan.comparison.spaces:
        what = "region tables of" if space.tables_only else f"{len(space.brains)} brain(s) and"
        feedback.say(f"Compared in {space.name}: {what} {space.injection_count} injection(s).")
    feedback.say(f"Steps: {'; '.join(dict.fromkeys(step.title for step in agenda.steps if step.title))}")
    for line in _explain(plan, agenda) if agenda.pending else ["All are done."]:
        feedback.say(line)
    if agenda.pending:
        feedback.say(describe_needs(agenda.pending, plan.run, from_scratch=agenda.is_new))
    feedback.say("Nothing was written.")
    for text in (*(shortages(agenda.pending, plan.run) if agenda.pending else ()), *plan.all_notes):
        feedback.warn(text)


def _run_plan(plan: GroupPlan, plugin: Plugin, lock: SubjectLock, feedback: Feedback) -> int:
    """Say what is to be done, why and for how long, and then do it. Returns the exit status."""
    agenda = _walk(plan)
    if agenda.pending:
        for line in _explain(plan, agenda):
            feedback.say(line)
        feedback.say(f"This takes up to about {describe_time(agenda.pending, plan.run)}.")
        for text in shortages(agenda.pending, plan.run):
            feedback.warn(text)
    failures = execute({_NO_SUBJECT: agenda}, plan.run, plugin, {_NO_SUBJECT: lock}).get(_NO_SUBJECT, [])
    for failure in failures:
        feedback.fail(f"Error: {failure.message}")
    if failures and (plan.run.output_dir / "group.html").exists():
        feedback.fail("group.html, and perhaps some of the tables, are still those of an earlier run.")
    return failures[0].exit_code if failures else 0


def _tell_outcome(plan: GroupPlan, feedback: Feedback) -> None:
    warnings, needs = page_results(plan.run)
    for text in warnings:
        feedback.warn(text)
    for text in needs:
        feedback.say(f"Needs more data. {text}")
    if plan.template and plan.template.kept_because:
        feedback.say(f"{plan.template.template.name} was not built again, because {plan.template.kept_because}.")
    elif plan.template:
        template = plan.template.template
        feedback.say(f"The template is in {template.folder}; use it with --output-spaces {template.name}.")
    feedback.say(f"The tables are in {plan.run.output_dir / 'group'}. See {plan.run.output_dir / 'group.html'}")


def run_group(
    run: Run,
    library: TemplateLibrary,
    labels: Sequence[str],
    spaces: Sequence[str] | None,
    name: str,
    plugin: Plugin,
    feedback: Feedback,
    *,
    dry: bool,
    picture: Path | None = None,
) -> int:
    with ExitStack() as held:  # a subject that is being rewritten must not be averaged
        for label in () if dry else labels:
            if (run.output_dir / f"sub-{label}").is_dir():
                held.enter_context(claimed(run, f"sub-{label}"))
        plan = plan_group(run, library, labels, spaces, name)
        _tell_archived(plan, feedback)
        if picture:
            draw([_walk(plan)], picture)
            feedback.say(f"The graph is in {picture}.")
        if dry:
            _show_plan(plan, _walk(plan), feedback)
            return 0
        lock = held.enter_context(claimed(run, "group"))
        chosen = labels if set(processed_subjects(run.output_dir)) - set(labels) else None
        describe_group_run(run, {"--participant-label": chosen, "--output-spaces": spaces, "--template-name": [name]})
        restores = plan.restores_template
        status = _run_plan(plan, plugin, lock, feedback)
        if restores and not status:  # only now can it be told which subjects are in the template as it has become
            status = _run_plan(plan_group(run, library, labels, spaces, name), plugin, lock, feedback)
    if not status:
        _tell_outcome(plan, feedback)
    return status
