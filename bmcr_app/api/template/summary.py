"""What a template holds, in words."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.spaces.client import client_files
from bmcr_app.spaces.levels import coarser_levels
from bmcr_app.spaces.outside_brain import as_text
from bmcr_app.spaces.stereotaxic import stereotaxic_matrix
from bmcr_app.spaces.templates import MASKS, Template


def _hierarchies(template: Template) -> Iterator[str]:
    """Each chain of nested atlases, from the coarsest, with their numbers of regions."""
    above = {name: coarser_levels(template, name) for name in template.atlases}
    for name, levels in above.items():
        is_finest = not any(name in others for others in above.values())
        if levels and is_finest:
            yield " > ".join(f"{one} ({len(template.label_table(one).names)})" for one in reversed([name, *levels]))


def stereotaxic_zero(template: Template) -> str | None:
    """In the template's RAS mm."""
    matrix = stereotaxic_matrix(template)
    return None if matrix is None else f"{as_text(np.linalg.inv(matrix)[:3, 3])} mm"


def summarise_template(template: Template, feedback: Feedback = QUIET) -> dict[str, str]:
    """A line by topic, which is empty where the template has nothing. Warns if other programs would not find it."""
    found = client_files(template.folder.parent, template.name)
    if template.reference.resolve() not in map(Path.resolve, found):
        feedback.warn(f"The templateflow client does not find {template.reference}, so other programs may not either.")
    grid = template.grid
    zero = stereotaxic_zero(template)
    voxel = " × ".join(f"{size * 1000:.4g}" for size in grid.spacing)
    return {
        "grid": f"{' × '.join(map(str, grid.shape))} voxels of {voxel} µm",
        "midline": f"x = {template.midline:g} mm",
        "images": ", ".join(template.images),
        "diffusion": ", ".join(entities.get("desc", "") for entities, _ in template.files("dwimap")),
        "masks": ", ".join(kind for kind in MASKS if template.mask_path(kind)),
        "atlases": ", ".join(template.atlases),
        "levels": "; ".join(_hierarchies(template)),
        "zero": f"stereotaxic, at {zero}" if zero else "",
    }
