"""The part of a subject's page that shows tracer on the flat map."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bmcr_app.cortex.files import store
from bmcr_app.io.images import nifti
from bmcr_app.report.flatmaps import depth_figure, flatmap_figure
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.paper import Style
from bmcr_app.report.profiles import by_strength, of_regions, profile_panels, read_profiles
from bmcr_app.spaces.templates import Template, main_atlas

_MOST_PROFILES = 18


def flatmap_part(template: Template, stacks: Mapping[str, Mapping[str, Path]], table: Path | None) -> Part:
    """`stacks` are by hemisphere and `desc`, and `table` holds the depth profiles in the main atlas."""
    density, coverage = (
        {hemi: nifti.read_volume(own[kind]) for hemi, own in stacks.items()} for kind in ("tracerDensity", "coverage")
    )
    masks = {hemi: files.load().mask for hemi, files in store.hemispheres(template).items()}
    style: dict[str, Any] = {"label": "Tracer density", "coverage": coverage}
    if atlas := main_atlas(template):
        style["atlas_stacks"] = {hemi: store.load_atlas_stack(template, atlas, hemi) for hemi in masks}
        style["names"] = template.label_table(atlas).names
    pictures = [
        Picture.of(flatmap_figure(density, masks, **style), "The mean over the cortex's depth. Grey was not imaged."),
        Picture.of(depth_figure(density, masks, **style), "Colour shows how deep the tracer lies in each column."),
    ]
    if table:
        profiles = list(read_profiles(table, "density"))
        if names := [name for name, signal in by_strength(profiles).items() if signal > 0][:_MOST_PROFILES]:
            figure = profile_panels(of_regions(profiles, names), Style(style["label"]))
            text = "Depth profiles of the areas with the most tracer. A gap is a depth that was not imaged."
            pictures.append(Picture.of(figure, text, photo=False))
    return Part(f"Flatmaps in {template.name}", pictures=pictures)
