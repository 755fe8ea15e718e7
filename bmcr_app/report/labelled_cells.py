"""What a subject's page says and shows of the cells of a `cells` channel."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from bmcr_app.core.channels import TRACER
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.histology.retrograde.cell_table import CellTable
from bmcr_app.io.tables.tabular import as_written, read_frame
from bmcr_app.report import retrograde, retrograde_parts, sections
from bmcr_app.report.injection import DETECTORS, sample_in_words
from bmcr_app.report.links import View, file_link
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.panels import WIDTH_INCHES, brightest, caption, dark_panels, scale_bar, shortened
from bmcr_app.report.retrograde_summary import MappingSummary
from bmcr_app.report.stitched_crops import StitchedSections, crop_views, crop_with_cells
from bmcr_app.report.tables import region_rows
from bmcr_app.spaces.templates import Template

_NEIGHBOURS, _SAMPLE = 8, 20_000
_BLOCK_MM, _BLOCK_PLANES, _SLAB_MM = 0.3, 60, 0.012
_TOP_REGIONS, _TOP_PROFILES, _DEPTH_BINS = 12, 6, 10


def _shown_cells(cells: CellTable) -> dict[str, int]:
    """The rows of cells from crowded to lonely, and of the faintest, where mistakes are likeliest."""
    some = np.arange(0, len(cells), 1 + len(cells) // _SAMPLE)
    neighbours = min(_NEIGHBOURS, len(some))
    order = some[KDTree(cells.points[some]).query(cells.points[some], [neighbours])[0][:, 0].argsort()]
    faintest = int(cells.columns["brightness"].argmin())
    return {"Densest": order[0], "Typical": order[len(order) // 2], "Sparsest": order[-1], "Faintest": faintest}


def _three_planes(stitched: StitchedSections, indices: Array, planes: Array, row: int) -> Figure:
    """Thin maximum projections through one cell, with the cells that reach into them."""
    grid = stitched.store.grid
    half = np.ceil(np.minimum(_BLOCK_MM / 2 / grid.spacing, (_BLOCK_PLANES / 2, np.inf, np.inf))).astype(int)
    middle = np.rint(indices[row]).astype(int)
    low, high = np.maximum(middle - half, 0), np.minimum(middle + half + 1, grid.shape)
    block = stitched.store.level(0)[stitched.store.channels.index(TRACER), *map(slice, low, high)]
    block = stitched.above_dark(TRACER, block)
    inside = ((indices > low - 0.5) & (indices < high - 0.5)).all(axis=1)
    places, halves = indices[inside] - low, (planes[inside] / 2, 0.5, 0.5)
    figure, panels = dark_panels(1, 3, 1.0)
    for axis, title in enumerate(("In the plane", "Across planes, along a row", "Across planes, along a column")):
        panel, kept, here = panels[0, axis], [other for other in range(3) if other != axis], (middle - low)[axis]
        reach = int(_SLAB_MM / 2 / grid.spacing[axis])
        picture = np.moveaxis(block, axis, 0)[max(here - reach, 0) : here + reach + 1].max(axis=0)
        height, width = picture.shape * grid.spacing[kept]
        panel.imshow(
            picture**0.7, cmap="gray", vmin=0, vmax=brightest(block, 99.9) ** 0.7, extent=(0, width, height, 0)
        )
        marks = (places[np.abs(places[:, axis] - here) <= reach + halves[axis]][:, kept] + 0.5) * grid.spacing[kept]
        panel.scatter(marks[:, 1], marks[:, 0], s=25, marker="+", color="#ff4fa3", linewidths=0.9)
        caption(panel, title)
    scale_bar(panels[0, 0])
    return figure


def native_part(stitched: StitchedSections, cells: CellTable, keys: Mapping[str, Any], brain: Volume | None) -> Part:
    """`keys` are of the table's sidecar. All cells are drawn over the `brain`, if that is given."""
    part = Part("Labelled cells", {"Cells": f"{len(cells):,}", "Counts are": sample_in_words(keys["SampledShare"])})
    if not len(cells):
        return part
    part.view = view = View("2PE", anatomy="background", signal=("cells", "labelled"))
    planes, indices = cells.columns["planes"], stitched.store.grid.to_index(cells.points)
    shown = _shown_cells(cells)
    crops = [crop_with_cells(stitched, TRACER, indices, planes, row, name) for name, row in shown.items()]
    tissue = float(np.median([np.median(crop.pixels) for crop in crops]))
    text = (
        "The channel at full resolution (top), and the detected cells that this plane passes through (bottom). Each "
        "cell body should have one circle, and nothing else should have any."
    )
    part.pictures.append(Picture.of(sections.crops_figure(crops, tissue), text).with_places(crop_views(crops, view)))
    if planes.max() > 1:
        part.facts["Merged from"] = (
            f"{planes.sum():,} profiles; the median cell appears in {np.median(planes):g} planes"
        )
        text = "One place in three planes. Each cell should have one cross, however many imaged planes it spans."
        part.pictures.append(Picture.of(_three_planes(stitched, indices, planes, shown["Typical"]), text))
    if brain:
        figure = retrograde.cells_figure(brain, [retrograde.Labelling(keys["Channel"], cells.points)])
        part.pictures.append(Picture.of(figure, "All detected cells, projected onto the background channel."))
    return part


def _depth_figure(profiles: Path) -> Figure | None:
    table = read_frame(profiles, converters={"name": as_written}).fillna({"cells": 0})
    areas = sorted(table.groupby(["index", "hemisphere"]), key=lambda area: -area[1]["cells"].sum())
    if not (top := [rows for _, rows in areas[:_TOP_PROFILES] if rows["cells"].sum()]):
        return None
    figure = Figure(figsize=(WIDTH_INCHES, 2.6), layout="constrained")
    for number, rows in enumerate(top):
        panel = figure.add_subplot(1, _TOP_PROFILES, number + 1)
        bins = np.linspace(0, 1, min(_DEPTH_BINS, len(rows)) + 1).tolist()
        panel.hist(rows["depth_from_pia_normalised"], bins, weights=rows["cells"], orientation="horizontal")
        panel.set(ylim=(1, 0), xlabel="Cells", ylabel="" if number else "Relative depth from the pia")
        title = f"{shortened(rows['name'].iloc[0], 18)}, {rows['hemisphere'].iloc[0]}"
        panel.set_title(title, parse_math=False, fontsize=9)
        panel.spines[["top", "right"]].set_visible(False)
    return figure


def template_part(
    template: Template,
    table: Path,
    counts: Mapping[str, Path],
    profiles: Mapping[str, Path],
    summary: MappingSummary,
    channel: str,
) -> Part:
    """The cells of a `table` in a template. `counts` and `profiles` are by atlas."""
    part = retrograde_parts.template_part(template, table, counts, summary, [channel], "both")
    part.title = f"Labelled cells in {template.name}"
    if summary.atlas is None:
        return part
    if summary.atlas in profiles and (figure := _depth_figure(profiles[summary.atlas])):
        text = "Laminar distribution in the areas with the most cells, from the pia (0) to the white matter (1)."
        part.pictures.append(Picture.of(figure, text, photo=False).leading_to(file_link(profiles[summary.atlas])))
    top = read_frame(counts[summary.atlas], converters={"name": as_written}).nlargest(_TOP_REGIONS, "cells")
    rows = top[top["cells"] > 0][["index", "name", "hemisphere", "cells", "density", "corrected_density"]]
    header = [f"Region of {summary.atlas}", "Hemisphere", "Cells", "Cells per mm³", "With Abercrombie's correction"]
    part.table = [header, *region_rows(rows.itertuples(index=False), View(template.name), summary.atlas)]
    return part


def cells_methods(keys: Mapping[str, Any], *, by_region: bool, has_site: bool) -> str:
    """`keys` are of the sidecar of the table of cells in their own space."""
    beyond = ", after allowing for the autofluorescence in the background channel" if keys["BackgroundChannel"] else ""
    sentences = [
        f"Cells of the channel {keys['Channel']!r} were detected in each plane with {DETECTORS[keys['CellDetector']]}, "
        f"and kept if they were clearly brighter than the local noise{beyond}.",
        "Their profiles were linked across neighbouring planes, and split at minima of brightness.",
        f"Assuming that cells are {keys['Parameters']['cells']['depth_um']:g} µm deep, the imaged planes sampled "
        f"{keys['SampledShare']:.0%} of them.",
    ]
    if by_region:
        sentences.append(
            "Cells were counted in the region in which they lay; corrected densities follow Abercrombie (1946)."
        )
    if by_region and has_site:
        sentences.append(
            "The fraction of extrinsic labelled neurons (FLNe) of an area was its fraction of all labelled cortical "
            "cells in the injected hemisphere, excluding the injection site and the injected area."
        )
    return " ".join(sentences)
