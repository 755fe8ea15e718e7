"""Flatmaps for a group template that has inherited cortex masks."""

from __future__ import annotations

from collections.abc import Callable

from bmcr_app.core.errors import DataError
from bmcr_app.cortex.files import store
from bmcr_app.cortex.files.build import build_flatmaps
from bmcr_app.cortex.settings import FlatmapSettings
from bmcr_app.io.images.nifti import read_grid
from bmcr_app.workflows.group import GroupPlan
from bmcr_app.workflows.records import Record


def settings_for(plan: GroupPlan) -> FlatmapSettings:
    """Stacks are as large as those of the space that the masks came from."""
    models = [files for space in plan.spaces for files in store.stored_flatmaps(space).get(None, {}).values()]
    width, height, depth = read_grid(models[0].forward).shape if models else FlatmapSettings.size
    return FlatmapSettings((width, height, depth))


def flatten_template(plan: GroupPlan, say: Callable[[str], None]) -> list[str]:
    """Returns warnings. Flatmaps that the user has made since are left alone."""
    template = plan.template
    record = Record(plan.run.output_dir / "logs" / f".tpl-{template.name}_flatmaps.json", plan.run.code)
    if store.missing_masks(template):
        return []
    if record.facts.get("Begun") or not store.stored_flatmaps(template):
        say(f"Flattening the cortex of {template.name}")
        record.save(Begun=True)  # or one hemisphere of a stopped run would pass for both
        try:
            record.save(Warnings=build_flatmaps(template, settings_for(plan)).notes)
        except DataError as error:  # the template is sound without them
            record.discard()
            return [f"{template.name} has no flatmaps: {error}"]
    return record.facts.get("Warnings", [])
