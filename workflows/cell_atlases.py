"""What a template knows of a retrogradely labelled cell, as the input of a step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.cortex.files import store
from bmcr_app.histology.retrograde.areas import CellLocator, CorticalGeometry
from bmcr_app.spaces.stereotaxic import stereotaxic_matrix
from bmcr_app.spaces.templates import Template, main_atlas


def load_locator(template: Template, reach_mm: float, *, flat: bool = True) -> CellLocator:
    """The main atlas comes first. Depth and flat maps are loaded if `flat`, and if the template has them."""
    names = dict.fromkeys(filter(None, [main_atlas(template), *template.atlases]))
    atlases = {name: template.atlas(name) for name in names}
    has_flatmaps, geometry = bool(store.stored_flatmaps(template)), None
    if has_flatmaps and flat:
        flatmaps = [files.load() for files in store.hemispheres(template).values()]
        geometry = CorticalGeometry(*store.load_depth(template), flatmaps)
    cortex = store.load_cortex(template) if has_flatmaps else template.mask("cortex")
    return CellLocator(template.midline, atlases, cortex, template.mask("WM"), geometry, reach_mm)


@dataclass(frozen=True)
class CellAtlases:
    """All of a template that `load_locator` and the tables of cells depend on. `masks` are cortex and white matter."""

    atlases: Mapping[str, tuple[Path, Path | None]]
    masks: Sequence[Path | None]
    midline: float
    grid: Grid
    stereotaxic: Array | None
    flatmaps: Sequence[Path]
    template: Template = field(compare=False)

    @classmethod
    def of(cls, template: Template) -> CellAtlases:
        masks = [template.mask_path(kind) for kind in ("cortex", "WM")]
        frame = template.midline, template.grid, stereotaxic_matrix(template)
        return cls(template.atlases, masks, *frame, store.flatmap_files(template), template)


def what_is_lacking(template: Template) -> list[str]:
    """Warnings of what cells cannot be told in this template."""
    notes = [] if template.atlases else [f"Template {template.name} has no atlas, so cells get no areas and no FLNe."]
    if template.atlases and not template.mask_path("cortex"):
        notes.append(f"Template {template.name} has no cortex mask, so every region of its atlases counts as cortex.")
    if reason := store.why_no_flatmaps(template):
        notes.append(f"Cells have no depth and no flat coordinates in {template.name}. {reason}")
    return notes
