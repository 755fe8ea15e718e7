"""What a subject's page says and shows of its injection site. Figures come from the sidecar of the site's mask."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import read_frame, read_table
from bmcr_app.report import sections, volumes
from bmcr_app.report.links import View, file_link
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.panels import brightest
from bmcr_app.report.stitched_crops import StitchedSections, cell_crops, crop_views
from bmcr_app.spaces.stereotaxic import in_words

_SIDES = {"L": "left", "R": "right"}
DETECTORS = {"unet": "a U-Net", "classical": "a Hessian filter"}
_LEAST_OVERLAP = 0.02
_MOST_SHOWN = 6
_CLOSE_UP_MM = 4
_BASES = {
    "annotation": "the drawn mask",
    "brightness": "the brightness of the injection channel",
    "cell density": "the density of infected cells",
}


def sample_in_words(share: float) -> str:
    """What counts are, where the planes show that share of the cells."""
    return "complete" if round(share, 2) == 1 else f"a sample: the imaged planes hold about {share:.0%} of the cells"


def site_facts(mask: Path) -> dict[str, str]:
    keys = read_json(sidecar_of(mask))
    volumes = [f"{site['VolumeMm3']:.3g}" for site in keys.get("Sites", [keys])]
    name = f"Injection sites ({len(volumes)})" if len(volumes) > 1 else "Injection site"
    basis = _BASES.get(keys["Basis"], keys["Basis"])
    if keys.get("Strokes") and keys["Basis"] != "annotation":
        basis += ", and corrected by hand"
    return {
        name: f"{' + '.join(volumes)} mm³, from {basis}" if keys["Centre"] else "none found",
        "Infected cells": f"{keys['Cells']:,}" if keys["Counted"] else "not counted",
    }


def _place(centre: Sequence[float]) -> str:
    return f"x, y, z = {', '.join(f'{x:z.2f}' for x in centre)} mm"


def place_facts(space: str, mask: Path, regions: Path | None) -> dict[str, str]:
    """Where the site lies in a template, and in which regions of a table."""
    keys, areas = read_json(sidecar_of(mask)), []
    if not keys["Centre"]:
        return {}
    if regions:
        rows = read_frame(regions, dtype={"name": str}).nlargest(3, "injection_overlap")
        shares = zip(rows["name"], rows["injection_overlap"], strict=True)
        areas = [f"{share:.0%} in {name}" for name, share in shares if share > _LEAST_OVERLAP]
    place = f"{_SIDES[keys['Hemisphere']]} hemisphere, {_place(keys['Centre'])}"
    facts = {f"Injection in {space}": "; ".join([place, *areas])}
    if further := keys.get("Sites", [])[1:]:
        facts[f"Further sites in {space}"] = "; ".join(_place(site["Centre"]) for site in further)
    if "Stereotaxic" in keys:
        facts[f"Stereotaxic coordinates ({space})"] = in_words(keys["Stereotaxic"].values())
    return facts


def injection_part(
    stitched: StitchedSections, background: Volume, mask: Path, role: str, channel: Path | None, cells: Path | None
) -> Part | None:
    """None if no site was found. `channel` shows the sites at 50 µm, and `role` is injection or tracer."""
    sites = read_json(sidecar_of(mask))["Sites"]
    if not sites:
        return None
    points, glow, outline = read_table(cells, "xyz").points() if cells else None, background, nifti.read_mask(mask)
    if channel:
        glow = nifti.read_volume(channel)
        glow = glow.with_data(stitched.above_dark(role, glow.data))
    view = View("2PE", anatomy="background", signal=(role, "site", *(["infected"] if cells else [])))
    part = Part("Injection site", view=view, files=[file_link(cells)] if cells else [])
    close_up = f"magnified on the {role} channel" if channel else "magnified"
    dots = " Pink dots are infected cells." if cells else ""
    for number, site in enumerate(sites[:_MOST_SHOWN], start=1):
        figure = volumes.mask_figure(background, outline, np.array(site["Centre"]), points, glow)
        text = (
            f"The outline (blue) of {f'site {number}' if len(sites) > 1 else 'the site'}, on the background channel "
            f"(top) and {close_up} (bottom).{dots} Tracer within the outline does not count as a projection."
        )
        part.pictures.append(Picture.of(figure, text).leading_to(view.centred(site["Centre"], _CLOSE_UP_MM)))
    if cells:
        part.facts["Counts of infected cells are"] = sample_in_words(read_json(sidecar_of(cells))["SampledShare"])
    if role == "injection" and channel and cells and points is not None and len(points):
        planes = read_frame(cells, usecols=["planes"])["planes"].fillna(1).to_numpy()
        crops = cell_crops(stitched, points, planes)
        text = (
            "The injection channel at full resolution (top), and the detected cells (bottom), from the centre of the "
            "site outwards. Each cell body should have one circle."
        )
        picture = Picture.of(sections.crops_figure(crops, brightest(glow.data, 80)), text)
        part.pictures.append(picture.with_places(crop_views(crops, replace(view, signal=(role, "infected")))))
    return part


def injection_methods(mask: Path) -> str:
    keys = read_json(sidecar_of(mask))
    settings = keys["Parameters"]["injection"]
    smoothed = f"smoothed (σ = {settings['smoothing_um']:g} µm)"
    text = {
        "annotation": "The injection site was drawn by hand.",
        "brightness": f"The injection site was the region above half the maximum of the {smoothed} injection channel.",
        "the tracer channel": f"Injection sites were the regions above half a local maximum of the {smoothed} "
        "tracer channel that held cell bodies or were saturated without gaps.",
        "cell density": f"The injection site was where the {smoothed} density of cells reached half its plateau.",
    }[keys["Basis"]]
    if not keys["Centre"]:
        return "No injection site was found."
    if (count := len(keys["Sites"])) > 1:
        text += f" There were {count} sites, and all were excluded from the projections."
    if detector := DETECTORS.get(keys["CellDetector"]):
        text += f" Infected cells were detected with {detector}, within {settings['margin_um']:g} µm of the site"
        text += ", and merged across neighbouring planes."
    return text
