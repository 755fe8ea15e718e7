"""What a subject's page says and shows of its injection site. Figures come from the sidecar of the site's mask."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import read_frame, read_table
from bmcr_app.report import sections, volumes
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.panels import brightest
from bmcr_app.report.stitched_crops import StitchedSections, cell_crops
from bmcr_app.spaces.stereotaxic import in_words

_SIDES = {"L": "left", "R": "right"}
DETECTORS = {"unet": "a U-Net", "classical": "a Hessian filter"}
_LEAST_OVERLAP = 0.02


def sample_in_words(share: float) -> str:
    """What counts are, where the planes show that share of the cells."""
    return "of all cells" if round(share, 2) == 1 else f"a sample: the planes show about {share:.0%} of the cells"


def site_facts(mask: Path) -> dict[str, str]:
    keys = read_json(sidecar_of(mask))
    return {
        "Injection site": f"{keys['VolumeMm3']:.3g} mm³, from {keys['Basis']}" if keys["Centre"] else "none found",
        "Infected cells": f"{keys['Cells']:,}" if keys["Counted"] else "not counted",
    }


def place_facts(space: str, mask: Path, regions: Path | None) -> dict[str, str]:
    """Where the site lies in a template, and in which regions of a table."""
    keys, areas = read_json(sidecar_of(mask)), []
    if not keys["Centre"]:
        return {}
    if regions:
        rows = read_frame(regions, dtype={"name": str}).nlargest(3, "injection_overlap")
        shares = zip(rows["name"], rows["injection_overlap"], strict=True)
        areas = [f"{name} {share:.0%}" for name, share in shares if share > _LEAST_OVERLAP]
    place = f"{_SIDES[keys['Hemisphere']]} hemisphere, ({', '.join(f'{x:.2f}' for x in keys['Centre'])}) mm"
    facts = {f"Injection in {space}": "; ".join([place, *areas])}
    if "Stereotaxic" in keys:
        facts[f"Stereotaxic, by {space}"] = in_words(keys["Stereotaxic"].values())
    return facts


def injection_part(
    stitched: StitchedSections, background: Volume, mask: Path, channel: Path | None, cells: Path | None
) -> Part | None:
    """None if no site was found. `channel` is the injection channel at 50 µm."""
    centre = read_json(sidecar_of(mask))["Centre"]
    if not centre:
        return None
    points, glow = read_table(cells, "xyz").points() if cells else None, background
    if channel:
        glow = nifti.read_volume(channel)
        glow = glow.with_data(stitched.above_dark("injection", glow.data))
    figure = volumes.mask_figure(background, nifti.read_mask(mask), np.array(centre), points, glow)
    text = "The site's outline (blue) on the background channel and, close up, on the injection channel with cells."
    part = Part("Injection site", pictures=[Picture.of(figure, text)])
    if cells:
        part.facts["Counts of infected cells are"] = sample_in_words(read_json(sidecar_of(cells))["SampledShare"])
    if channel and cells and points is not None and len(points):
        planes = read_frame(cells, usecols=["planes"])["planes"].fillna(1).to_numpy()
        figure = sections.crops_figure(cell_crops(stitched, points, planes), brightest(glow.data, 80))
        part.pictures.append(Picture.of(figure, "The injection channel (top), and the cells found in it (bottom)."))
    return part


def injection_methods(mask: Path) -> str:
    keys = read_json(sidecar_of(mask))
    settings = keys["Parameters"]["injection"]
    smoothed = f"smoothed (σ = {settings['smoothing_um']:g} µm)"
    text = {
        "annotation": "The injection site was taken from a mask supplied with the data.",
        "brightness": f"The injection site was the largest region above half the {smoothed} channel's peak.",
        "cell density": f"The injection site was where the {smoothed} density of cells reached half its plateau.",
    }[keys["Basis"]]
    if detector := DETECTORS.get(keys["CellDetector"]):
        text += f" Infected cells were detected with {detector}, within {settings['margin_um']:g} µm of the site"
        text += ", and merged across neighbouring planes."
    return text
