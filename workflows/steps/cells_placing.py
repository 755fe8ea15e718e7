"""Plotted and detected cells, and their injections, in the brain's own space."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.histology.placement import stage_axes
from bmcr_app.histology.retrograde.density import density_map, only_sections
from bmcr_app.io.plots.injections import read_injections
from bmcr_app.io.plots.plotted import Marks, read_marks
from bmcr_app.io.tiles.series import number_ranges
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.workflows.records import Record
from bmcr_app.workflows.steps.cells_job import CellsJob
from bmcr_app.workflows.steps.cells_plots import REASONS, Plotter
from bmcr_app.workflows.steps.cells_tables import DENSITY, Cells, write_columns

_OFF_TISSUE = 0.02


def read_placed(job: CellsJob) -> Cells:
    with np.load(job.record("place").own_file(".npz")) as arrays:
        columns = dict(
            zip(arrays["names"].tolist(), (arrays[f"column{i}"] for i in range(len(arrays["names"]))), strict=True)
        )
        return Cells(arrays["points"], columns)


def slab_of(job: CellsJob, tracer: str) -> Array:
    """The vector across the tissue that one section stands for."""
    series = job.histology.series[job.stain_of(job.tracers[tracer])]
    depths = np.sort([section.depth_mm for section in series.sections.values()])
    thickness = float(np.median(np.diff(depths))) if len(depths) > 1 else series.spacing_mm
    return thickness * stage_axes(job.histology.placed(series.stain).orientation)[:, 0]


def _unplaced(job: CellsJob, cells: Marks, reasons: Array, record: Record) -> Iterator[str]:
    """Lists the cells that have no place, and says how many there are."""
    if not (lost := reasons != "").any():
        return
    columns = {"cell": np.flatnonzero(lost) + 1, "reason": reasons[lost]}
    kept = cells.take(lost)
    columns |= {"tracer": kept.tracer, "section": kept.section, "plot_x": kept.xy[:, 0], "plot_y": kept.xy[:, 1]}
    about = job.about("Plotted cells that could not be placed, and why.", [job.files.cells or job.unplaced])
    write_columns(record, job.unplaced, {**columns, "plot": kept.plot}, about)
    known = number_ranges(sorted(job.histology.sections[job.stain]))
    for reason, text in REASONS.items():
        if count := int((reasons == reason).sum()):
            where = number_ranges(np.unique(cells.section[reasons == reason]).tolist())
            hint = {
                "unknown section": f" The sections are {known[:120]}.",
                "outside image": " Check the unit, and whether x and y are swapped." * (count > 0.05 * len(cells)),
            }.get(reason, "")
            yield (
                f"{count:,} of {len(cells):,} plotted cells {text} ({where[:200]}), and are NOT counted.{hint} "
                f"They are listed in {job.unplaced.name}."
            )


def _plotted(plotter: Plotter, marks: Marks, record: Record, warnings: list[str]) -> tuple[Cells, set[int]]:
    cells = marks.of_kind("cell")
    points, reasons = plotter.place_cells(cells)
    examined, doubts = plotter.examined(cells, reasons)
    warnings += [*_unplaced(plotter.job, cells, reasons, record), *doubts]
    own = {"tracer": cells.tracer, "section": cells.section, "layer": cells.layer, "cell": np.arange(len(cells)) + 1}
    columns = {**own, "origin": np.full(len(cells), "plotted"), **Cells.apart(cells.extra)}
    return Cells(points, columns).take(reasons == ""), examined


def _detected(job: CellsJob, tracer: str, warnings: list[str]) -> Cells:
    found = job.histology.detected_cells()
    sections, points = found[:, 0].astype(np.int64), np.empty((len(found), 3))
    for number in np.unique(sections).tolist():
        points[sections == number] = job.histology.place("retrograde", number, found[sections == number, 1:3])
    if (lost := np.isnan(points[:, 0])).any():
        where = number_ranges(np.unique(sections[lost]).tolist())
        warnings.append(
            f"{lost.sum():,} detected cells {REASONS['section not placed']} ({where}), and are NOT counted."
        )
    same = {"tracer": tracer, "layer": "", "origin": "detected"}
    columns = {name: np.full(len(found), value) for name, value in same.items()}
    return Cells(points, {**columns, "section": sections, "score": found[:, 3]}).take(~lost)


def _injections(plotter: Plotter, warnings: list[str]) -> dict[str, dict[str, Any]]:
    """By tracer. A tracer that was detected was injected with the anterograde one, unless the table says otherwise."""
    job, sites = plotter.job, {}
    spelling = {tracer.casefold(): tracer for tracer in job.tracers}
    for injection in read_injections(job.files.injections) if job.files.injections else ():
        centre, doubts = plotter.place_injection(injection)
        warnings += doubts
        site = {"Centre": centre, "Hemisphere": injection.hemisphere, "Area": injection.area, "Source": "table"}
        sites[spelling.get(injection.tracer.casefold(), injection.tracer)] = site
    two_photon = job.histology.tracer
    centre = two_photon.record("site").facts.get("Centre") if two_photon and two_photon.has_site else None
    for tracer in (tracer for tracer in job.tracers if tracer not in sites):
        if job.tracers[tracer] == "detected" and centre is not None:
            sites[tracer] = {"Centre": centre, "Hemisphere": "", "Area": "", "Source": "anterograde site"}
        else:
            warnings.append(
                f"No injection of {tracer} is given, so its FLNe is n/a. See `bmcr import cells --injections`."
            )
    return sites


def _write_maps(job: CellsJob, tracer: str, cells: Cells, examined: Volume, record: Record) -> Iterator[str]:
    reference = job.histology.path("image", job.stain_of(job.tracers[tracer]))
    text = f"The share of each voxel that was examined for {tracer}. Where it is 0, a density means nothing."
    record.write_volume(job.image("examined", tracer), examined, job.about(text, [reference], reference))
    for what, points in cells.by_layer("retrograde").items():
        about = job.about(DENSITY, [job.table("cells")], reference, Units="1/mm^3", Tracer=tracer, Cells=len(points))
        record.write_volume(job.image(what, tracer), density_map(points, examined.grid, slab_of(job, tracer)), about)
    if (off := int((sample_nearest(examined, cells.points) == 0).sum())) > _OFF_TISSUE * len(cells):
        yield (
            f"{off:,} of {len(cells):,} cells of {tracer} lie in their image but off the tissue. Check the unit of "
            "their coordinates, the direction of y, and the tissue masks."
        )


def _examined(job: CellsJob, origin: str, plotted: set[int]) -> Volume:
    stain = job.stain_of(origin)
    coverage, placement = job.histology.examined(stain), job.histology.placed(stain)
    depths = {number: one.depth_mm for number, one in placement.maps.items()}
    if origin == "detected" or plotted >= set(depths):
        return coverage
    return only_sections(coverage, stage_axes(placement.orientation)[:, 0], depths, plotted)


def place_cells(job: CellsJob) -> None:
    record, two_photon = job.record("place"), job.histology.tracer
    site = two_photon.digests("site") if two_photon else None
    files = [job.files.cells, job.files.injections]
    if record.is_current(job.histology.placement(), site, files, job.stain, job.tracers, job.settings):
        return
    marks = read_marks(job.files.cells) if job.files.cells else None
    plotter, warnings, parts, plotted = Plotter(job, marks), list[str](), [], set[int]()
    if marks:
        cells, plotted = _plotted(plotter, marks, record, warnings)
        parts.append(cells)
    parts += [_detected(job, tracer, warnings) for tracer, origin in job.tracers.items() if origin == "detected"]
    cells, sites = Cells.join(parts), _injections(plotter, warnings)
    reference, sources = job.histology.path("image", job.stain), [path for path in files if path]
    about = job.about("Retrogradely labelled cells, in RAS mm.", sources or [reference], reference)
    write_columns(record, job.table("cells"), cells.table(), about)
    columns = {f"column{i}": values for i, values in enumerate(cells.columns.values())}
    record.write_arrays(points=cells.points, names=list(cells.columns), **columns)
    if placed := {tracer: site for tracer, site in sites.items() if site["Centre"] is not None}:
        own = {"tracer": list(placed), "stated_hemisphere": [site["Hemisphere"] for site in placed.values()]}
        centres = Cells(
            np.array([site["Centre"] for site in placed.values()]), {k: np.array(v) for k, v in own.items()}
        )
        about = job.about("The centre of each injection, in RAS mm.", sources or [reference], reference)
        write_columns(record, job.table("injections"), centres.table(), about)
    for origin in dict.fromkeys(job.tracers.values()):
        examined = _examined(job, origin, plotted)
        for tracer in (tracer for tracer in job.tracers if job.tracers[tracer] == origin):
            warnings += _write_maps(job, tracer, cells.of_tracer(tracer), examined, record)
    fits = [
        {"Plot": plot, "Section": number, "MisfitMm": fit.misfit_mm, "Linear": fit.linear, "Shift": fit.shift}
        for (plot, number), fit in plotter.fits.items()
        if fit
    ]
    record.save(
        Cells=Counter(cells.columns["tracer"].tolist()),
        Plotted=len(marks.of_kind("cell")) if marks else 0,
        Unplaced=len(marks.of_kind("cell")) - len(parts[0]) if marks else 0,
        ExaminedSections=sorted(plotted),
        Injections=sites,
        Plots=fits,
        Warnings=warnings + plotter.warnings(),
    )
