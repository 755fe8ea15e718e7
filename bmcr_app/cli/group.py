"""Run the group level, and tell the user how it went."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from bmcr_app.cli.common import warn
from bmcr_app.core.resources import limit_threads
from bmcr_app.spaces.templates import Library
from bmcr_app.workflows.derivatives import claimed
from bmcr_app.workflows.group import build_group_template, plan_group
from bmcr_app.workflows.jobs import Run
from bmcr_app.workflows.reports.group import group_warnings, write_group_report


def run_group(
    run: Run, library: Library, labels: Sequence[str], spaces: Sequence[str] | None, name: str, *, dry: bool
) -> int:
    plan = plan_group(run, library, labels, spaces, name)
    if dry:
        for contrast, brains in plan.brains.items():
            print(f"{name}, {contrast}: the average of {', '.join(brain.label for brain in brains)}")
        print(f"Linked to: {', '.join(space.name for space in plan.spaces) or 'no space'}. Nothing was written.")
        for note in plan.notes:
            warn(note)
        return 0
    limit_threads(run.nprocs)
    with claimed(run, "group"):
        build_group_template(plan, partial(print, flush=True))
        page = write_group_report(plan)
    for text in group_warnings(plan):
        warn(text)
    print(f"The template is in {plan.template.folder}; use it with --output-spaces {name}. See {page}")
    return 0
