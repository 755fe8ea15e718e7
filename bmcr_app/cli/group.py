"""Run the group level, and tell the user how it went."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from bmcr_app.cli.common import warn
from bmcr_app.core.errors import DataError
from bmcr_app.core.resources import limit_threads
from bmcr_app.cortex import store
from bmcr_app.cortex.build import build_flatmaps
from bmcr_app.cortex.settings import FlatmapSettings
from bmcr_app.io.nifti import read_grid
from bmcr_app.spaces.templates import Library
from bmcr_app.workflows.derivatives import claimed
from bmcr_app.workflows.group import GroupPlan, build_group_template, plan_group
from bmcr_app.workflows.jobs import Run
from bmcr_app.workflows.reports.group import group_warnings, write_group_report


def _flatten(plan: GroupPlan) -> list[str]:
    """Flatmaps for a template that has inherited cortex masks, as large as those of the space that they came from."""
    template = plan.template
    if store.missing_masks(template) or store.stored_flatmaps(template):
        return []
    print(f"Flattening the cortex of {template.name}", flush=True)
    models = [files for space in plan.spaces for files in store.stored_flatmaps(space).get(None, {}).values()]
    width, height, depth = read_grid(models[0].forward).shape if models else FlatmapSettings.size
    try:
        return list(build_flatmaps(template, FlatmapSettings((width, height, depth))).notes)
    except DataError as error:  # the template is sound without them
        return [f"{template.name} has no flatmaps: {error}"]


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
        page, notes = write_group_report(plan), _flatten(plan)
    for text in (*group_warnings(plan), *notes):
        warn(text)
    print(f"The template is in {plan.template.folder}; use it with --output-spaces {name}. See {page}")
    return 0
