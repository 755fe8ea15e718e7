"""The parts of a subject's page that show retrogradely labelled cells. They are drawn from the tables."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.marks import Marks
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.files import store
from bmcr_app.histology.retrograde.plot_alignment import PlotFit
from bmcr_app.histology.series import MountedSeries
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.plots.plotted import tracer_label
from bmcr_app.io.tables.tabular import as_written, read_frame
from bmcr_app.report import flatmaps, retrograde
from bmcr_app.report.flat_sites import beside
from bmcr_app.report.links import View, file_link
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.panels import WIDTH_INCHES
from bmcr_app.report.retrograde import AlignedPlot, Labelling
from bmcr_app.report.retrograde_summary import MappingSummary
from bmcr_app.spaces.stereotaxic import in_words, stereotaxic_columns
from bmcr_app.spaces.templates import Template

_WORST_PLOTS = 4


def _read_with_names(path: Path, *columns: str) -> Any:
    """A table whose `columns` hold users' names, which stay text whatever they look like."""
    return read_frame(path, converters=dict.fromkeys(columns, as_written), low_memory=False)


def _labellings(
    cells: Any, axes: list[str], tracers: Sequence[str], centres: Mapping[str, Array | None]
) -> list[Labelling]:
    points = cells[axes].to_numpy(float)
    return [Labelling(name, points[(cells["tracer"] == name).to_numpy()], centres.get(name)) for name in tracers]


def _cells_picture(brain: Volume, cells: Any, tracers: Sequence[str], centres: Mapping[str, Array | None]) -> Picture:
    figure = retrograde.cells_figure(brain, _labellings(cells, ["x", "y", "z"], tracers, centres))
    text = "Labelled cells (dots) and injections (stars), projected onto the brain. Check the injected side."
    return Picture.of(figure, text)


def native_picture(coverage: Path, table: Path, tracers: Sequence[str], centres: Mapping[str, Array]) -> Picture:
    """The cells over what was sectioned, for a brain that has no output space."""
    return _cells_picture(nifti.read_volume(coverage), _read_with_names(table, "tracer"), tracers, centres)


def worst_plots_picture(
    marks: Marks, fits: Mapping[tuple[str, int], PlotFit], series: MountedSeries, outline: Callable[[int], Array]
) -> Picture:
    """`fits` are by plot and section, and `outline` gives the edge of a section's tissue as (row, column) pixels."""
    shown = []
    for (plot, number), fit in sorted(fits.items(), key=lambda item: -item[1].misfit_mm)[:_WORST_PLOTS]:
        pixel_mm = np.array(series.images[number].pixel_mm[::-1])
        cells = marks.xy[(marks.kind == "cell") & (marks.plot == plot) & (marks.section == number)]
        title = f"Section {number}: {fit.misfit_mm * 1000:.0f} µm apart"
        edge, guides = outline(number)[:, ::-1], fit.apply(marks.guides_for(plot, number).xy)
        shown.append(AlignedPlot(title, edge * pixel_mm, guides * pixel_mm, fit.apply(cells) * pixel_mm))
    text = (
        "The plots that fit their sections worst. The plotted outline or fiducials (blue) should match the edge of the "
        "tissue (grey), and the cells (yellow) should lie within it."
    )
    return Picture.of(retrograde.plots_figure(shown), text)


def _flat_picture(
    template: Template, table: Path, cells: Any, summary: MappingSummary, tracers: Sequence[str], sectioned: str
) -> Picture:
    maps = {}
    for hemi, files in store.hemispheres(template).items():
        if sectioned not in ("both", hemi):
            continue
        here, shown = cells[(cells["hemisphere"] == hemi) & cells["flat_x"].notna()], {}
        for tracer in tracers:
            injection = summary.injections.get(tracer)
            stain = tracer_label(tracer) if len(tracers) > 1 else None
            stack = beside(table, Output.FLATMAP.ending, hemi=hemi, stain=stain, desc="examined")
            if Output.of(table) == Output.LABELLED_CELLS:
                stack = beside(table, Output.FLATMAP.ending, hemi=hemi, desc="labelledCoverage")
            shown[tracer] = flatmaps.FlatCells(
                here.loc[here["tracer"] == tracer, ["flat_x", "flat_y"]].to_numpy(float),
                injection.flat if injection and injection.hemisphere == hemi else None,
                nifti.read_volume(stack).data.max(axis=2) > 0 if stack.is_file() else None,
            )
        maps[flatmaps.SIDE_TITLES[hemi]] = shown, flatmaps.backdrop_of(template, files.load(), summary.atlas)
    text = (
        f"Labelled cells (dots) and injections (triangles) on the flatmap, with the atlas {summary.atlas}. "
        f"{'Both hemispheres are drawn on one scale. ' * (len(maps) > 1)}Grey cortex was not examined."
    )
    picture = Picture.of(flatmaps.cells_figure(maps, WIDTH_INCHES), text, photo=False)
    return picture.leading_to(View(template.name, "flatmap"))


def _sources(regions: Path) -> dict[str, list[tuple[str, float, float]]]:
    """By tracer, the name, FLNe and supragranular fraction of each area that projects."""
    table, sources = _read_with_names(regions, "tracer", "name"), dict[str, list[tuple[str, float, float]]]()
    for row in table[table["flne"] > 0].itertuples():
        sources.setdefault(row.tracer, []).append((row.name, row.flne, row.supragranular_fraction))
    return sources


def template_part(
    template: Template,
    table: Path,
    regions: Mapping[str, Path],
    summary: MappingSummary,
    tracers: Sequence[str],
    sectioned: str,
) -> Part:
    """The cells of a `table` in a template. `regions` are by atlas, and `sectioned` is L, R or both."""
    part, cells = Part(f"Retrograde cells in {template.name}"), _read_with_names(table, "tracer")
    part.view, part.files = View(template.name), [file_link(path) for path in (table, *regions.values())]
    for tracer, injection in summary.injections.items():
        place = f"{injection.area or 'no area'}, hemisphere {injection.hemisphere}"
        if injection.centre is not None and (stereotaxic := stereotaxic_columns(template, injection.centre)):
            place += f"; stereotaxic {in_words(map(float, stereotaxic.values()))}"
        part.facts[f"Injection of {tracer}"] = place
    brain = template.mask() or nifti.read_volume(template.reference)
    centres = {tracer: injection.centre for tracer, injection in summary.injections.items()}
    part.pictures.append(_cells_picture(brain, cells, tracers, centres))
    if summary.atlas is None:
        return part
    if summary.moved:
        part.facts["Cells assigned to the nearest cortex"] = f"{summary.moved:,} of {len(cells):,}"
    part.facts[f"Cells in no area of the atlas {summary.atlas}"] = f"{summary.astray:,}"
    if cells["flat_x"].notna().any():
        part.pictures.append(_flat_picture(template, table, cells, summary, tracers, sectioned))
    if sources := _sources(regions[summary.atlas]):
        text = (
            "The areas with the largest fraction of extrinsic labelled neurons (FLNe). Blue is the supragranular part "
            "and orange the infragranular; bars are grey where the cells' layers are unknown."
        )
        picture = Picture.of(retrograde.sources_figure(sources), text, photo=False)
        part.pictures.append(picture.leading_to(file_link(regions[summary.atlas])))
    return part
