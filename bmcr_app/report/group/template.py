"""The parts of the group's page that show its template."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from bmcr_app.core.streamlines import Streamlines
from bmcr_app.core.volume import Volume
from bmcr_app.diffusion.hardi import DIRECTIONS
from bmcr_app.io.images import nifti
from bmcr_app.report import charts, diffusion, volumes
from bmcr_app.report.dwi import FIBRES, STREAMLINES, tractogram_facts
from bmcr_app.report.group.views import TEMPLATE
from bmcr_app.report.links import View
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.registration import outlines_of, quality_facts
from bmcr_app.spaces.resample import resample
from bmcr_app.spaces.routes import follow, route_files
from bmcr_app.spaces.templates import Template

_CONTRASTS = {"2PE": "two-photon", "BF": "Nissl"}


def average_part(
    name: str,
    contrast: str,
    image: Volume,
    members: Sequence[str],
    shape_changes_mm: Sequence[float],
    intensity: Sequence[float],
) -> Part:
    """One contrast, and how each round changed its shape and its `intensity`, where that is known."""
    caption = "The average of the brains. It should be as sharp as a single brain, with less noise."
    pictures = [Picture.of(volumes.overview_figure(image), caption)]
    if shape_changes_mm:
        changes = {
            "Change in shape (µm)": [1000 * change for change in shape_changes_mm],
            "Change in intensity (%)": [100 * change for change in intensity],
        }
        caption = "The change of the average in each iteration. Both should fall towards 0."
        pictures.append(Picture.of(charts.convergence_figure(changes), caption, photo=False))
    facts = {"Brains, each with its mirror image": str(len(members)), "Voxels": f"{image.grid.spacing[0] * 1000:g} µm"}
    title, text = f"Template {name}: {_CONTRASTS.get(contrast, contrast)}", f"It was made from {', '.join(members)}."
    return Part(title, facts, pictures, paragraphs=[text], view=View(name, anatomy=contrast), group=TEMPLATE)


def link_part(template: Template, space: Template, quality: Mapping[str, Any]) -> Part:
    fixed = nifti.read_volume(space.closest_image(next(iter(template.images))))
    pair = follow(route_files([template, space]))
    moved = resample(nifti.read_volume(template.reference), fixed.grid, pair.moving_to_fixed)
    figure = volumes.registration_figure(moved, fixed, outlines_of(space, fixed), (template.name, space.name))
    caption = (
        f"{template.name} (top) after registration to {space.name} (bottom). It takes the masks and atlases of "
        f"{space.name} through this link, so the outlines should follow the same anatomical borders in both."
    )
    return Part(
        f"Link to {space.name}",
        quality_facts(quality),
        [Picture.of(figure, caption)],
        view=View(template.name),
        group=TEMPLATE,
    )


def hardi_part(name: str, colour: Volume, axis: Volume, weights: Mapping[str, float], shells: Sequence[float]) -> Part:
    """`colour` is FA by direction, `axis` the tensor's main one, and `weights` each brain's mean weight."""
    fa = colour.with_data((colour.data**2).sum(axis=3) ** 0.5)
    facts = {
        "Brains, with their mean weight": ", ".join(f"{label} ({weight:.2f})" for label, weight in weights.items()),
        f"b-values (s/mm²), each in {DIRECTIONS} directions": ", ".join(f"{b:g}" for b in shells),
        "Voxels": f"{fa.grid.spacing[0] * 1000:g} µm",
    }
    picture = Picture.of(diffusion.fibre_figure(fa, axis), FIBRES)
    return Part(f"Template {name}: diffusion", facts, [picture], view=View(name, anatomy="colour"), group=TEMPLATE)


def add_tractogram(part: Part, some: Streamlines, mask: Volume, count: int, algorithm: str, length_mm: float) -> None:
    part.facts |= tractogram_facts({"Count": count, "Algorithm": algorithm, "MeanLengthMm": length_mm})
    part.pictures.append(Picture.of(diffusion.streamlines_figure(some, mask), STREAMLINES))
