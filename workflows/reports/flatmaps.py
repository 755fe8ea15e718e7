"""The part of a subject's page that shows tracer on the flat map."""

from __future__ import annotations

from typing import Any

from bmcr_app.cortex import store
from bmcr_app.io import nifti
from bmcr_app.report.flatmaps import depth_figure, flatmap_figure, profiles_figure
from bmcr_app.report.page import Part, Picture
from bmcr_app.workflows.jobs import Space, TracerJob
from bmcr_app.workflows.reports.spaces import main_atlas
from bmcr_app.workflows.steps.flatmaps import flatmaps_of, profiles_of, stack_path


def flatmap_part(job: TracerJob, space: Space) -> Part:
    template, atlas, flatmaps = space.template, main_atlas(space.template), flatmaps_of(space.template)
    kinds = ("tracerDensity", "tracerIntensity", "coverage")
    stacks = {
        f.hemi: {kind: nifti.read_volume(stack_path(job, space, f.hemi, kind)) for kind in kinds} for f in flatmaps
    }
    density, masks = {hemi: own["tracerDensity"] for hemi, own in stacks.items()}, {f.hemi: f.mask for f in flatmaps}
    style: dict[str, Any] = {"label": "Tracer density", "coverage": {h: own["coverage"] for h, own in stacks.items()}}
    if atlas:
        style["atlas_stacks"] = {hemi: store.load_atlas_stack(template, atlas, hemi) for hemi in stacks}
        style["names"] = template.atlas(atlas).names
    pictures = [
        Picture.of(flatmap_figure(density, masks, **style), "The mean over the cortex's depth. Grey was not imaged."),
        Picture.of(depth_figure(density, masks, **style), "Colour shows how deep the tracer lies in each column."),
    ]
    if atlas and any(stack.data.any() for stack in density.values()):
        profiles = [profiles_of(template, atlas, flatmap, stacks[flatmap.hemi]) for flatmap in flatmaps]
        figure = profiles_figure(profiles, "density", style["names"], label=style["label"])
        pictures.append(Picture.of(figure, "Depth profiles of the areas with the most tracer.", photo=False))
    return Part(f"Flatmaps in {space.name}", pictures=pictures)
