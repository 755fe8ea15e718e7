"""The parts of a subject's page for one two-photon series."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.io.tiles.series import number_ranges
from bmcr_app.report import charts, sections, volumes
from bmcr_app.report.page import Part, Picture
from bmcr_app.spaces.stereotaxic import in_words
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.stpt.sums import is_volume
from bmcr_app.workflows.jobs import Space, TracerJob
from bmcr_app.workflows.reports import crops
from bmcr_app.workflows.reports.anatomy import microscopy_on_mri
from bmcr_app.workflows.reports.flatmaps import flatmap_part
from bmcr_app.workflows.reports.spaces import registration_part
from bmcr_app.workflows.steps.flatmaps import has_flatmaps
from bmcr_app.workflows.steps.mapping import read_regions
from bmcr_app.workflows.steps.segmenting import read_cells, read_site
from bmcr_app.workflows.steps.stitching import pixel_sample
from bmcr_app.workflows.steps.surveying import shading_of, tile_places

_SIDES = {"L": "left", "R": "right"}


def describe_series(job: TracerJob) -> str:
    stack = job.stack
    tiles = f" of {job.tiles:,} tiles in all" if stack.tiled else ""
    return (
        f"{len(job.slots)} sections{tiles}; pixels of {stack.pixel_mm[1] * 1000:g} × {stack.pixel_mm[0] * 1000:g} µm, "
        f"{stack.spacing_mm * 1000:g} µm apart; orientation {stack.orientation}; channels {', '.join(stack.roles)}"
    )


def _regions(job: TracerJob, space: Space) -> list[dict[str, Any]]:
    atlas = main_atlas(space.template)
    return read_regions(job.region_table(space.name, atlas)) if atlas and job.has("tracer") else []


def _summary(job: TracerJob) -> Part:
    facts = {"Images": describe_series(job)}
    site = job.record("site").facts if job.has_site else {}
    if site:
        facts["Injection site"] = (
            f"{site['VolumeMm3']:.3g} mm³, from {site['Basis']}" if site["Centre"] else "none found"
        )
        facts["Infected cells"] = f"{site['Cells']:,}" if site["Counted"] else "not counted"
    for space in job.output_spaces:
        if centre := (carried := job.record(f"carry-{space.name}").facts).get("Centre"):
            place = f"{_SIDES[carried['Hemisphere']]} hemisphere, ({', '.join(f'{x:.2f}' for x in centre)}) mm"
            shares = [(row["injection_overlap"], row["name"]) for row in _regions(job, space)]
            areas = [f"{name} {share:.0%}" for share, name in sorted((s for s in shares if s[0] > 0.02), reverse=True)]
            facts[f"Injection in {space.name}"] = "; ".join([place, *areas[:3]])
            if "Stereotaxic" in carried:
                facts[f"Stereotaxic, by {space.name}"] = in_words(carried["Stereotaxic"].values())
    if job.has("tracer"):
        facts["Tracer-positive volume"] = f"{job.record('maps').facts['TracerVolumeMm3']:.3g} mm³"
    facts["Annotations used"] = ", ".join(path.name for path in job.annotations.files.values()) or "none"
    if excluded := job.record("coverage").facts["ExcludedSections"]:
        facts["Excluded sections"] = number_ranges(excluded)
    return Part("Summary", facts)


def _stitching(job: TracerJob, background: Volume) -> Part:
    stack, part = job.stack, Part("Stitching")
    number, section = crops.middle_section(job)
    places = tile_places(job, job.section(number))
    corner = crops.tile_corner(job, number, section, places) if stack.tiled else None
    tile_mm = np.multiply(stack.tile_shape, stack.pixel_mm)
    figure = sections.seams_figure(section, places * stack.pixel_mm, tile_mm, corner, stack.orientation[0])
    part.pictures.append(Picture.of(figure, "A section as imaged. It should show no grid and nothing twice."))
    if stack.tiled:
        survey = job.record("survey").facts
        part.facts["Tile positions"] = "refined from the overlaps" if survey["Refined"] else "as the stage gave them"
        if survey["DriftPixels"] is not None:
            part.facts["Stage error between neighbours"] = f"{survey['DriftPixels']:.1f} pixels (90th percentile)"
        if fields := {role: own.field for role, own in zip(stack.roles, shading_of(job), strict=True) if own}:
            text = "Shading fields, by which each tile is divided. They should be smooth and show no anatomy."
            part.pictures.append(Picture.of(sections.shading_figure(fields), text))
    if is_volume(background.grid):
        text = "The stack, turned by the stated orientation. Dorsal should be up; black stripes are gaps."
        part.pictures.append(Picture.of(volumes.overview_figure(background), text))
    return part


def _injection(job: TracerJob, background: Volume, site: Volume) -> Part:
    cells, centre = read_cells(job), np.array(job.record("site").facts["Centre"])
    glow = nifti.read_volume(job.path("injection")) if job.has("injection") else background
    text = "The site's outline (blue) on the background channel and, close up, on the injection channel with cells."
    part = Part(
        "Injection site", pictures=[Picture.of(volumes.mask_figure(background, site, centre, cells, glow), text)]
    )
    if cells is not None and len(cells) and job.has("injection"):
        figure = sections.crops_figure(
            crops.cell_crops(job, cells), float(np.percentile(pixel_sample(job)["injection"], 80))
        )
        part.pictures.append(Picture.of(figure, "The injection channel (top), and the cells found in it (bottom)."))
    return part


def _tracer(job: TracerJob, background: Volume, site: Volume | None) -> Part:
    density, facts = nifti.read_volume(job.path("density")), job.record("calibrate").facts
    levels, part = facts["Levels"], Part("Tracer")
    part.facts["Method"] = (
        "U-Net" if facts["Method"] == "unet" else f"thresholds {levels['low']:.3g} and {levels['high']:.3g}"
    )
    part.facts["Background subtracted"] = f"{levels['subtracted']['factor']:.3g} times"
    if is_volume(background.grid):
        text = "Tracer summed along each line of sight, as a thickness in µm, on a logarithmic scale."
        part.pictures.append(Picture.of(volumes.projection_figure(background, density), text))
    if chosen := crops.tracer_crops(job, density, background, site):
        text = "The tracer channel (top) and its segmentation (bottom). Axons should be outlined, and nothing else."
        part.pictures.append(Picture.of(sections.crops_figure(chosen, levels["subtracted"]["typical"]), text))
    return part


def tracer_parts(job: TracerJob) -> Iterator[Part]:
    background, site = nifti.read_volume(job.path("background")), read_site(job)
    yield _summary(job)
    for space in job.output_spaces:
        yield registration_part(job, space, job.path("background", space.name), "2PE", f"Registration to {space.name}")
    if site and site.data.any():
        yield _injection(job, background, site)
    if job.has("tracer"):
        yield _tracer(job, background, site)
    for space in job.output_spaces:
        if any(row["share"] > 0 for row in _regions(job, space)):
            text = f"Regions of the atlas {main_atlas(space.template)}. The region tables hold every atlas in full."
            figure = charts.targets_figure(_regions(job, space))
            yield Part(f"Top targets in {space.name}", pictures=[Picture.of(figure, text, photo=False)])
        if job.has("tracer") and has_flatmaps(job, space):
            yield flatmap_part(job, space)
    yield _stitching(job, background)
    if job.mri:
        yield microscopy_on_mri(job, job.mri)
