"""The part of a subject's page that shows where in the cortex's depth the tracer lies, and how patchy it is."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.tables.tabular import as_written, read_frame
from bmcr_app.report.links import View, file_link
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.paper import Style
from bmcr_app.report.profiles import of_regions, profile_panels, read_profiles
from bmcr_app.report.tables import region_rows

_MOST_AREAS = 18
_LEAST_PIXELS = 2
"""Across a patch."""
_HEADINGS = {
    "name": "Area",
    "hemisphere": "Hemisphere",
    "target_volume_mm3": "Tracer (mm³)",
    "laminar_index": "Laminar index",
    "patches": "Patches",
    "patch_volume_mm3": "In patches (mm³)",
    "passing_volume_mm3": "Fibres of passage (mm³)",
}


def _patch_facts(patches: Any) -> dict[str, str]:
    sides, widths = patches["hemisphere"].tolist(), patches["width_mm"]
    if not sides:
        return {"Columnar patches": "none"}
    return {
        "Columnar patches": f"{sides.count('L')} on the left and {sides.count('R')} on the right",
        "Patch width": f"median {widths.median():.2f} mm, from {widths.min():.2f} to {widths.max():.2f} mm",
    }


def patches_part(space: str, atlas: str, patches: Path, layers: Path | None, profiles: Path | None) -> Part:
    """From the tables of patches, and of the main atlas's layers and depth profiles."""
    part = Part(f"Patches and layers in {space}", _patch_facts(read_frame(patches)))
    part.files = [file_link(table) for table in (patches, layers, profiles) if table]
    keys = read_json(sidecar_of(patches))
    if (narrowest := _LEAST_PIXELS * keys["FlatmapPixelMm"]) > keys["Parameters"]["patches"]["least_width_mm"]:
        part.paragraphs = [
            f"The flatmap is too coarse to show patches narrower than {narrowest:.2g} mm. To find those, make it again "
            "with a larger --size (bmcr template flatmap)."
        ]
    if not (layers and profiles):
        return part
    areas = read_frame(layers, converters={"name": as_written})
    if (areas := areas[areas["target_volume_mm3"] > 0]).empty:
        return part
    in_patches = areas["patch_volume_mm3"].sum() / areas["target_volume_mm3"].sum()
    part.facts["Cortical tracer in patches"] = f"{in_patches:.0%} of that outside the site; the rest is diffuse"
    rows = areas[["index", *_HEADINGS]].head(_MOST_AREAS).itertuples(index=False)
    part.table = [list(_HEADINGS.values()), *region_rows(rows, View(space), atlas)]
    part.paragraphs = [
        *part.paragraphs,
        "The laminar index runs from 1, when all label lies in the superficial half of the cortex, to −1, when it all "
        "lies in the deep half. It is based on relative depth, not on cytoarchitectonic layers.",
    ]
    names = list(dict.fromkeys(areas["name"]))[:_MOST_AREAS]
    figure = profile_panels(of_regions(list(read_profiles(profiles, "density")), names), Style("Tracer density"))
    text = (
        "Laminar profiles of the most strongly labelled cortical areas, from the pia (0) to the white matter (1). They "
        "include fibres of passage, and each panel has its own scale. A gap marks a depth that was not imaged."
    )
    part.pictures.append(Picture.of(figure, text, photo=False).leading_to(file_link(profiles)))
    return part


def patches_methods(patches: Path) -> str:
    used = read_json(sidecar_of(patches))["Parameters"]["patches"]
    return (
        f"Columnar patches were peaks of the density, averaged over depth, that were {used['least_width_mm']:g} to "
        f"{used['most_width_mm']:g} mm wide at half height and at least {1 + used['least_contrast']:g} times as dense "
        "as a ring around them; other label was classed as diffuse. Label that extended from the white matter into "
        f"only the deepest {used['passing_depth']:.0%} of the cortex was classed as fibres of passage. The laminar "
        "index was (S − D) / (S + D), where S and D are the densities in the superficial and deep half of the cortex."
    )
