"""The part of a subject's page that shows where in the cortex's depth the tracer lies, and how patchy it is."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.tables.tabular import as_written, read_frame
from bmcr_app.report.page import Cell, Part, Picture
from bmcr_app.report.paper import Style
from bmcr_app.report.profiles import of_regions, profile_panels, read_profiles

_MOST_AREAS = 18
_LEAST_PIXELS = 2
"""Across a patch."""
_HEADINGS = {
    "name": "Area",
    "hemisphere": "Side",
    "target_volume_mm3": "Tracer (mm³)",
    "laminar_index": "Laminar index",
    "patches": "Patches",
    "patch_volume_mm3": "In patches (mm³)",
    "passing_volume_mm3": "Passing beneath (mm³)",
}


def _patch_facts(patches: Any) -> dict[str, str]:
    sides, widths = patches["hemisphere"].tolist(), patches["width_mm"]
    if not sides:
        return {"Columnar patches": "none"}
    return {
        "Columnar patches": f"{sides.count('L')} on the left and {sides.count('R')} on the right",
        "Their width": f"median {widths.median():.2f} mm, from {widths.min():.2f} to {widths.max():.2f} mm",
    }


def patches_part(space: str, patches: Path, layers: Path | None, profiles: Path | None) -> Part:
    """From the tables of patches, and of the main atlas's layers and depth profiles."""
    part = Part(f"Patches and layers in {space}", _patch_facts(read_frame(patches)))
    keys = read_json(sidecar_of(patches))
    if (narrowest := _LEAST_PIXELS * keys["FlatmapPixelMm"]) > keys["Parameters"]["patches"]["least_width_mm"]:
        part.facts["Too coarse a flat map"] = (
            f"Patches under {narrowest:.2g} mm are missed. Make it with a larger --size."
        )
    if not (layers and profiles):
        return part
    areas = read_frame(layers, converters={"name": as_written})
    if (areas := areas[areas["target_volume_mm3"] > 0]).empty:
        return part
    in_patches = areas["patch_volume_mm3"].sum() / areas["target_volume_mm3"].sum()
    part.facts["Cortical tracer in patches"] = f"{in_patches:.0%} of that outside the site; the rest is diffuse"
    rows = areas[list(_HEADINGS)].head(_MOST_AREAS).itertuples(index=False)
    part.table = [list(_HEADINGS.values()), *([Cell.of(value) for value in row] for row in rows)]
    part.paragraphs = [
        "The laminar index is 1 for label in the upper half of the depth only, and -1 for the lower half."
    ]
    names = list(dict.fromkeys(areas["name"]))[:_MOST_AREAS]
    figure = profile_panels(of_regions(list(read_profiles(profiles, "density")), names), Style("Tracer density"))
    text = (
        "Depth profiles of the strongest cortical targets, with all their label. A gap is a depth that was not imaged."
    )
    part.pictures.append(Picture.of(figure, text, photo=False))
    return part


def patches_methods(patches: Path) -> str:
    used = read_json(sidecar_of(patches))["Parameters"]["patches"]
    return (
        f"Columnar patches were peaks of the density, averaged over depth, that were {used['least_width_mm']:g} to "
        f"{used['most_width_mm']:g} mm wide at half height and at least {1 + used['least_contrast']:g} times as dense "
        "as a ring around them; other label was diffuse. Label that rose from the white matter into the deepest "
        f"{used['passing_depth']:.0%} of the cortex only was counted as passing. The laminar index is the difference "
        "of the densities in the upper and lower half of the depth, over their sum."
    )
