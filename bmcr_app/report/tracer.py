"""What a subject's page says and shows of its tracer, from the maps, their sidecars and the region tables."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import read_frame
from bmcr_app.report import charts, sections, volumes
from bmcr_app.report.links import View, file_link
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.stitched_crops import StitchedSections, crop_views, tracer_crops
from bmcr_app.stpt.crop_places import PlaceMasks
from bmcr_app.stpt.sums import NATIVE_MM, is_volume

_HALF_A_CROSSING = 0.5 / NATIVE_MM  # in mm per mm²
_CORTICAL = 1 / 3
"""So much of a region must lie on the flat map, for its layers there to stand for all of it."""
_TRACTS = "fib(?:er|re) tracts|(?:cerebral )?white matter"
_REFERENCES = {"percentile99": "99th percentile", "maximum": "maximum"}


def tracer_facts(density: Path) -> dict[str, str]:
    return {"Tracer-positive volume": f"{read_json(sidecar_of(density))['TracerVolumeMm3']:.3g} mm³"}


def tracer_part(
    stitched: StitchedSections, background: Volume, density: Path, length: Path, coverage: Path, site: Path | None
) -> Part:
    keys, shares, part = read_json(sidecar_of(density)), nifti.read_volume(density), Part("Tracer segmentation")
    part.view = View("2PE", anatomy="background", signal=("density",))
    levels = keys["Calibration"]["Levels"]
    fit, thresholds = levels["subtracted"], f"hysteresis thresholds of {levels['low']:.3g} and {levels['high']:.3g}"
    part.facts["Method"] = "U-Net" if keys["Method"] == "unet" else f"{thresholds} in the median section"
    part.facts["Autofluorescence subtracted"] = f"{fit['factor']:.3g} × the background channel"
    if is_volume(background.grid):
        text = (
            "Summed projections of the segmented tracer. Colour is its total thickness in µm, on a logarithmic scale."
        )
        part.pictures.append(Picture.of(volumes.projection_figure(background, shares), text))
    tissue = (background.data > tissue_threshold(background.data)) & (nifti.read_volume(coverage).data > 0.5)
    in_site = nifti.read_mask(site, allow_empty=True).data if site else np.zeros_like(tissue)
    masks = PlaceMasks(tissue, in_site, crossed=nifti.read_volume(length).data > _HALF_A_CROSSING)
    if crops := tracer_crops(stitched, shares, masks):
        text = (
            "The tracer channel at full resolution (top) and its segmentation (bottom, yellow), from dense label to "
            "none. Every axon should be outlined, and nothing else."
        )
        text += " Distances are from the edge of the injection site." * bool(in_site.any())
        picture = Picture.of(sections.crops_figure(crops, fit["tissue"] - fit["dark"]), text)
        part.pictures.append(picture.with_places(crop_views(crops, View("2PE", signal=("tracer", "mask")))))
    return part


def _passing_shares(regions: Any, layers: Path) -> Any:
    """The share of each region's tracer that passes beneath it. It is 0 for a region that is mostly not cortex."""
    keys = ["index", "hemisphere"]
    own = regions[keys].merge(read_frame(layers), how="left", on=keys)
    shares = own["passing_volume_mm3"] / (own["passing_volume_mm3"] + own["target_volume_mm3"])
    return shares.where(own["volume_mm3"] >= _CORTICAL * regions["volume_mm3"]).fillna(0)


def targets_part(space: str, atlas: str, table: Path, layers: Path | None = None) -> Part | None:
    """None if no region has tracer outside the site. `layers` is the table of the cortical areas' layers."""
    regions = read_frame(table, dtype={"name": str})
    text = f"The regions of the atlas {atlas} that hold the most tracer."
    label = "% of all tracer outside the injection site"
    if regions["share"].isna().all():
        regions["share"] = regions["tracer_volume_mm3"] / regions["tracer_volume_mm3"].sum()
        text += " No injection site was found, so none is excluded."
        label = "% of all tracer in the atlas"
    if not (regions["share"] > 0).any():
        return None
    in_tracts = regions["name"].str.fullmatch(_TRACTS, case=False, na=False)
    regions["passing"] = regions["share"] * np.where(in_tracts, 1, _passing_shares(regions, layers) if layers else 0)
    if layers:
        text += (
            " The pale part of a bar is probably fibres of passage: label in the white matter, or only in the cortex "
            "next to it. Regions are ranked without it."
        )
    else:
        text += " Without a flatmap, fibres of passage beneath the cortex cannot be told from terminals within it."
    figure = charts.targets_figure(regions.fillna({"name": "n/a"}).to_dict("records"), label)
    picture = Picture.of(figure, text, photo=False).leading_to(file_link(table), View(space))
    return Part(f"Top targets in {space}", pictures=[picture], files=[file_link(table)])


def tracer_methods(density: Path, intensity: Path) -> str:
    keys, scaling = read_json(sidecar_of(density)), read_json(sidecar_of(intensity))
    levels, method = keys["Calibration"]["Levels"], f"a U-Net ({keys['Model'] or 'the bundled weights'})"
    if keys["Method"] == "classical":
        method = f"hysteresis thresholding ({levels['low']:.3g} and {levels['high']:.3g} in the median section)"
    drift = "" if scaling["DriftCorrection"] == "none" else "corrected for changes in brightness between sections, and "
    return (
        f"The dark level, brightness and noise of each section were estimated, and tracer was segmented with {method}. "
        "Density was the fraction of imaged pixels that were tracer-positive. Intensity was the tracer channel minus "
        f"{levels['subtracted']['factor']:.3g} times the background channel in those pixels, {drift}divided by its "
        f"{_REFERENCES[scaling['Normalisation']]} outside the injection site."
    )
