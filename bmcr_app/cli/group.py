"""Run the group level, and tell the user how it went."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from bmcr_app.cli.common import warn
from bmcr_app.core.errors import MissingInputError
from bmcr_app.core.resources import limit_threads
from bmcr_app.spaces.templates import TemplateLibrary
from bmcr_app.workflows.comparison.compare import compare
from bmcr_app.workflows.comparison.plan import ComparisonPlan, plan_comparison
from bmcr_app.workflows.derivatives import claimed
from bmcr_app.workflows.engine.estimates import describe_needs, shortages
from bmcr_app.workflows.graph import Nodes
from bmcr_app.workflows.group import GroupPlan, build_group_template, plan_group
from bmcr_app.workflows.group_costs import averaging_steps, own_steps
from bmcr_app.workflows.jobs import Run
from bmcr_app.workflows.leftovers import known_leftovers, tell_leftovers
from bmcr_app.workflows.reports.group import group_warnings
from bmcr_app.workflows.template_flatmaps import flatten_template


def _plan_template(
    comparison: ComparisonPlan, library: TemplateLibrary, labels: Sequence[str], spaces: Sequence[str] | None, name: str
) -> tuple[GroupPlan | None, list[str]]:
    """If there is anything to compare, a template that cannot be built is no more than a warning."""
    run = comparison.run
    failed = [
        label for label in labels if label not in comparison.subjects and (run.output_dir / f"sub-{label}").is_dir()
    ]
    if not comparison.subjects:
        state = f"The last run of sub-{failed[0]} failed or was stopped" if failed else "It has no subjects"
        raise MissingInputError(f"{run.output_dir} has nothing to compare. {state}. Run the participant level first.")
    if not run.config.group.template:
        return None, []
    try:  # the files of a subject that failed may be partly new and partly old
        return plan_group(run, library, [label for label in labels if label not in failed], spaces, name), []
    except MissingInputError as error:
        return None, [f"No template was built. {str(error).partition(' Run the participant')[0]}"]


def _steps(plan: GroupPlan | None, comparison: ComparisonPlan) -> list[tuple[str, Nodes, Run]]:
    """A heading, the steps and how they run, for each part of the estimate."""
    run, rounds = comparison.run, averaging_steps(plan) if plan else []
    if not run.cluster:
        return [("", rounds + own_steps(plan, comparison, rounds), run)]
    here = replace(run, cluster=None, mem_gb=None)
    own = ("In this command itself. ", own_steps(plan, comparison, []), here)
    return [("As jobs. ", rounds, run), own] if rounds else [own]


def _show_plan(plan: GroupPlan | None, comparison: ComparisonPlan, notes: Sequence[str]) -> None:
    if plan and plan.in_use:
        print(f"{plan.template.name} is not built again, because subjects are registered to it.")
    elif plan:
        for contrast, brains in plan.brains.items():
            print(f"{plan.template.name}, {contrast}: the average of {', '.join(brain.label for brain in brains)}")
        print(f"Linked to: {', '.join(space.name for space in plan.spaces) or 'no space'}.")
    for scene in comparison.scenes:
        injections = len({one.id for one in scene.injections})
        what = "region tables of" if scene.tables_only else f"{len(scene.brains)} brain(s) and"
        print(f"Compared in {scene.template.name}: {what} {injections} injection(s).")
    for heading, nodes, run in _steps(plan, comparison):
        print(f"{heading}Steps: {'; '.join(dict.fromkeys(node.title for node in nodes))}\n{describe_needs(nodes, run)}")
    print("Nothing was written.")
    for note in (*notes, *(plan.notes if plan else ()), *comparison.notes):
        warn(note)


def run_group(
    run: Run, library: TemplateLibrary, labels: Sequence[str], spaces: Sequence[str] | None, name: str, *, dry: bool
) -> int:
    comparison, say = plan_comparison(run, library, labels, spaces), partial(print, flush=True)
    plan, notes = _plan_template(comparison, library, labels, spaces, name)
    for label in comparison.subjects:
        notes += [f"sub-{label}: {text}" for text in tell_leftovers(known_leftovers(run, label))]
    for _, nodes, where in _steps(plan, comparison):
        for text in shortages(nodes, where):
            warn(text)
    if dry:
        _show_plan(plan, comparison, notes)
        return 0
    limit_threads(run.nprocs)
    with claimed(run, "group"):
        if plan:
            build_group_template(plan, say)
            notes += [*group_warnings(plan), *flatten_template(plan, say)]
            comparison = plan_comparison(run, library, labels, spaces)  # subjects may be in the template as it was
        page, warnings, needs = compare(comparison, plan, notes, say)
    for text in warnings:
        warn(text)
    for text in needs:
        print(f"Needs more data. {text}")
    if plan and plan.in_use:
        print(f"{name} was not built again, because subjects are registered to it.")
    elif plan:
        print(f"The template is in {plan.template.folder}; use it with --output-spaces {name}.")
    print(f"The tables are in {comparison.folder}. See {page}")
    return 0
