"""The Explorer's views of injections, and the headings of the group page's contents."""

from __future__ import annotations

import re

from bmcr_app.report.links import View

BRAINS, CONTRASTS, CONNECTOMES, TEMPLATE = "Brains", "Group comparisons", "Diffusion MRI", "Study template"


def injections_in(space: str) -> str:
    return f"Injections in {space}"


def injection_view(space: str, injection: str, kind: str, view: str = "sections") -> View:
    """`injection` is an id, such as `sub-01_stain-GFP`. One of the Connectivity Atlas names no brain."""
    if not injection.startswith("sub-"):
        return View(space, view)
    stain = re.search(r"_stain-([A-Za-z0-9]+)", injection)
    brain = injection.replace(stain[0], "") if stain else injection
    if kind == "retrograde":  # whether its layer bears the tracer's name depends on the brain's other tracers
        return View(space, view, brain=brain)
    layer = "streamlines" if kind == "streamline" else "density"
    anatomy = "background" if view == "sections" else ""
    return View(space, view, brain=brain, anatomy=anatomy, signal=(f"{layer}-{stain[1]}" if stain else layer,))
