"""The parts of a page that show retrogradely labelled cells."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.cortex.files import store
from bmcr_app.histology.retrograde.plot_alignment import PlotFit
from bmcr_app.io.images import nifti
from bmcr_app.io.plots.plotted import read_marks
from bmcr_app.io.tables.tabular import as_written, read_table
from bmcr_app.report import retrograde
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.retrograde import AlignedPlot, Labelling
from bmcr_app.spaces.stereotaxic import in_words
from bmcr_app.workflows.jobs import Space
from bmcr_app.workflows.steps.cells_job import CellsJob
from bmcr_app.workflows.steps.cells_placing import read_placed


def describe_cells(job: CellsJob) -> str:
    return f"Retrograde cells: {', '.join(f'{tracer} ({origin})' for tracer, origin in job.tracers.items())}"


def cells_methods(job: CellsJob) -> str:
    aligned = " Plots were aligned to their sections by an affine fit of outlines or fiducials."
    text = "Retrogradely labelled cells were carried through the transforms of their sections."
    text += aligned * bool(job.record("place").facts["Plots"])
    if any(space.template.atlases for space in job.output_spaces):
        text += (
            f" Cells up to {job.settings.reach_um:g} µm outside the cortex were assigned to the nearest area. FLNe is "
            "an area's share of the labelled cortical cells in the injected hemisphere, the injected area left out."
        )
    return text


def _labellings(job: CellsJob, points: Array, tracers: Array, centres: Mapping[str, Any]) -> list[Labelling]:
    return [
        Labelling(name, points[tracers == name], None if centres.get(name) is None else np.array(centres[name]))
        for name in job.tracers
    ]


def _worst_plots(job: CellsJob) -> Iterator[AlignedPlot]:
    fits = sorted(job.record("place").facts["Plots"], key=lambda fit: -fit["MisfitMm"])[:4]
    if not (fits and job.files.cells):
        return
    marks = read_marks(job.files.cells)
    for found in fits:
        plot, number, fit = (
            found["Plot"],
            found["Section"],
            PlotFit(np.array(found["Linear"]), np.array(found["Shift"])),
        )
        pixel_mm = np.array(job.histology.sections[job.stain][number].pixel_mm[::-1])
        cells = marks.xy[(marks.kind == "cell") & (marks.plot == plot) & (marks.section == number)]
        yield AlignedPlot(
            f"Section {number}: {found['MisfitMm'] * 1000:.0f} µm apart",
            job.histology.tissue_outline(job.stain, number)[:, ::-1] * pixel_mm,
            fit.apply(marks.guides_for(plot, number).xy) * pixel_mm,
            fit.apply(cells) * pixel_mm,
        )


def _own_space(job: CellsJob) -> Part:
    facts, cells, part = job.record("place").facts, read_placed(job), Part("Retrograde cells")
    for tracer, origin in job.tracers.items():
        part.facts[f"{tracer}, {origin}"] = f"{facts['Cells'].get(tracer, 0):,} cells"
    if facts["Plotted"]:
        part.facts["Plotted cells not placed"] = f"{facts['Unplaced']:,} of {facts['Plotted']:,}"
        sections = len(job.histology.sections[job.stain])
        part.facts["Sections taken as examined"] = f"{len(facts['ExaminedSections'])} of {sections}"
    if not job.output_spaces:
        centres = {tracer: site["Centre"] for tracer, site in facts["Injections"].items()}
        brain = job.histology.examined(job.stain)
        figure = retrograde.cells_figure(brain, _labellings(job, cells.points, cells.columns["tracer"], centres))
        part.pictures.append(Picture.of(figure, "Cells and injections (stars). Check the injected side."))
    if plots := list(_worst_plots(job)):
        text = "The plots that fit worst: their outlines or fiducials (blue) and cells on the tissue's edge (grey)."
        part.pictures.append(Picture.of(retrograde.plots_figure(plots), text))
    return part


def _sources(job: CellsJob, space: Space, atlas: str) -> dict[str, list[tuple[str, float, float]]]:
    columns = read_table(job.table("connectivity", space.name, atlas), ("flne",)).columns
    found: dict[str, list[tuple[str, float, float]]] = {}
    wanted = [columns[name] for name in ("tracer", "name", "flne", "supragranular_fraction")]
    for tracer, name, *cells in zip(*wanted, strict=True):
        flne, above = (np.nan if cell == "n/a" else float(cell) for cell in cells)
        if flne > 0:
            found.setdefault(as_written(tracer), []).append((as_written(name), flne, above))
    return found


def _flat_picture(job: CellsJob, space: Space, tracers: Array, atlas: str) -> Picture:
    record, areas, shown = job.record(f"carry-{space.name}"), {}, {}
    flat, sides, sites = record.array("flat"), record.array("hemisphere"), record.facts["Injections"]
    for hemi in store.hemispheres(space.template):
        if job.histology.hemisphere in ("both", hemi):
            stack = store.load_atlas_stack(space.template, atlas, hemi)
            middle = stack.data.shape[2] // 2
            areas[hemi] = stack.crop((slice(None), slice(None), slice(middle, middle + 1)))
            centres = {tracer: site["Flat"] for tracer, site in sites.items() if site["Hemisphere"] == hemi}
            here = (sides == hemi) & np.isfinite(flat[:, 0])
            shown[hemi] = _labellings(job, flat[here], tracers[here], centres)
    return Picture.of(retrograde.flat_figure(areas, shown), f"The cells on the flat map, with the areas of {atlas}.")


def _in_template(job: CellsJob, space: Space) -> Part:
    record, part = job.record(f"carry-{space.name}"), Part(f"Retrograde cells in {space.name}")
    facts, tracers, template = record.facts, read_placed(job).columns["tracer"], space.template
    for tracer, site in facts["Injections"].items():
        part.facts[f"Injection of {tracer}"] = f"{site['Area'] or 'no area'}, hemisphere {site['Hemisphere']}"
        if "Stereotaxic" in site:
            part.facts[f"Injection of {tracer}"] += f"; stereotaxic {in_words(site['Stereotaxic'].values())}"
    centres = {tracer: site["Centre"] for tracer, site in facts["Injections"].items()}
    brain = template.mask() or nifti.read_volume(template.reference)
    figure = retrograde.cells_figure(brain, _labellings(job, record.array("points"), tracers, centres))
    part.pictures.append(Picture.of(figure, "Cells and injections (stars). Check the injected side."))
    if atlas := facts["Atlas"]:
        part.facts["Cells just outside the cortex, moved into it"] = f"{facts['Moved']:,} of {len(tracers):,}"
        part.facts[f"Cells in no area of {atlas}"] = f"{facts['Astray']:,}"
        if np.isfinite(record.array("flat")).any():
            part.pictures.append(_flat_picture(job, space, tracers, atlas))
        if sources := _sources(job, space, atlas):
            text = "The strongest sources. Blue is supragranular, orange infragranular; grey has no layers."
            part.pictures.append(Picture.of(retrograde.sources_figure(sources), text, photo=False))
    return part


def cells_parts(job: CellsJob) -> Iterator[Part]:
    yield _own_space(job)
    for space in job.output_spaces:
        yield _in_template(job, space)
