"""Flatmaps for a group template that has inherited cortex masks."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import DataError
from bmcr_app.cortex.files import store
from bmcr_app.cortex.files.build import build_flatmaps
from bmcr_app.cortex.settings import FlatmapSettings
from bmcr_app.io.files import write_text
from bmcr_app.io.images.nifti import read_grid
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.engine import Inputs, Record, Results, ResumableInterface, Value


def flatmap_settings(spaces: Sequence[Template]) -> FlatmapSettings:
    """Stacks are as large as those of the space that the masks came from."""
    models = [files for space in spaces for files in store.stored_flatmaps(space).get(None, {}).values()]
    width, height, depth = read_grid(models[0].forward).shape if models else FlatmapSettings.size
    return FlatmapSettings((width, height, depth))


def cortex_masks(template: Template) -> list[Path | None]:
    return [template.mask_path(kind) for kind in ("cortex", "WM")]


def has_whole_flatmaps(template: Template, record: Record) -> bool:
    """The one hemisphere of a stopped run would pass for both, so a mark lies beside the record while it runs."""
    begun = record.own_file(".begun").exists() or (record.released and record.released.facts.get("Begun"))
    return not begun and bool(store.stored_flatmaps(template))


class FlattenTemplate(ResumableInterface):
    """Solve cortical depth and flatten both hemispheres.

    Flatmaps that belong to the present masks are left alone, because the user may have made them, and subjects'
    stacks lie on them.
    """

    version = 1
    title = "Flattening the cortex"

    class input_spec(Inputs):
        template = Value(Template, nohash=True)
        masks = Value(list[Path | None])
        midline = Value(float)
        settings = Value(FlatmapSettings, nohash=True, desc="shapes new flatmaps, and is no cause to replace any")

    class output_spec(Results):
        template = Value(Template)
        files = Value(list[Path])

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        template, warnings = (Template(inputs.template.name, inputs.template.folder), list[str]())
        if has_whole_flatmaps(template, record):
            warnings = record.released.facts.get("Warnings", []) if record.released else []
        elif not store.missing_masks(template):
            write_text(record.own_file(".begun"), "")
            try:
                warnings = build_flatmaps(template, inputs.settings).notes
            except DataError as error:  # the template is sound without them
                warnings = [f"{template.name} has no flatmaps: {error}"]
            record.own_file(".begun").unlink()
        files = store.flatmap_files(template)
        record.keep(*files)
        return {"template": template, "files": files, "warnings": warnings}
