"""The part of a subject's page that shows tracer on the flat map."""

from __future__ import annotations

from typing import Any

from bmcr_app.cortex.files import store
from bmcr_app.io.images import nifti
from bmcr_app.report.flatmaps import depth_figure, flatmap_figure
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.paper import Style
from bmcr_app.report.profiles import by_strength, of_regions, profile_panels, read_profiles
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.workflows.jobs import Space, TracerJob
from bmcr_app.workflows.steps.flatmaps import flatmaps_of, stack_path

_MOST_PROFILES = 18


def flatmap_part(job: TracerJob, space: Space) -> Part:
    template, atlas, flatmaps = space.template, main_atlas(space.template), flatmaps_of(space.template)
    density, coverage = (
        {flatmap.hemi: nifti.read_volume(stack_path(job, space, flatmap.hemi, kind)) for flatmap in flatmaps}
        for kind in ("tracerDensity", "coverage")
    )
    masks = {flatmap.hemi: flatmap.mask for flatmap in flatmaps}
    style: dict[str, Any] = {"label": "Tracer density", "coverage": coverage}
    if atlas:
        style["atlas_stacks"] = {hemi: store.load_atlas_stack(template, atlas, hemi) for hemi in masks}
        style["names"] = template.label_table(atlas).names
    pictures = [
        Picture.of(flatmap_figure(density, masks, **style), "The mean over the cortex's depth. Grey was not imaged."),
        Picture.of(depth_figure(density, masks, **style), "Colour shows how deep the tracer lies in each column."),
    ]
    if atlas and (table := job.names.micr("profiles.tsv", space=space.name, atlas=atlas, desc="tracer")).is_file():
        profiles = list(read_profiles(table, "density"))
        if names := [name for name, signal in by_strength(profiles).items() if signal > 0][:_MOST_PROFILES]:
            figure = profile_panels(of_regions(profiles, names), Style(style["label"]))
            text = "Depth profiles of the areas with the most tracer. A gap is a depth that was not imaged."
            pictures.append(Picture.of(figure, text, photo=False))
    return Part(f"Flatmaps in {space.name}", pictures=pictures)
