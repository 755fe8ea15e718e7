"""Plotted cells and their injections, into the annotations of a dataset that holds their sections."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from bmcr_app.core.errors import MissingInputError, OutputError, UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.core.marks import Marks
from bmcr_app.importers.options import ImportTarget
from bmcr_app.importers.plot_sections import PlotNumbering
from bmcr_app.importers.plots import read_plots
from bmcr_app.io.bids.histology import STAINS, index_histology
from bmcr_app.io.bids.names import Names
from bmcr_app.io.plots import plotted
from bmcr_app.io.plots.injections import check_against, read_injections, write_injections
from bmcr_app.io.plots.plotted import PlotDefaults
from bmcr_app.io.tiles.series import number_ranges

_LONGEST_LIST = 200
"""Characters of section numbers in a warning."""


def _mounted_sections(raw: Names) -> list[list[int]]:
    """The numbers of each of the sample's series, Nissl first."""
    indexed, *_ = index_histology(raw.root, raw.entities["sub"])
    samples = [one for one in indexed if raw.entities.items() <= one.entities.items()]
    return [sorted(one.series[stain].sections) for one in samples for stain in STAINS if stain in one.series]


def _unknown_sections(raw: Names, sections: list[int], known: set[int]) -> list[str]:
    """The run would say so too, but only after it has aligned the sections."""
    if not known:
        return [f"{raw.label} has no mounted sections yet. Import them with `bmcr import sections --nissl DIR`."]
    unknown = [number for number in sections if number not in known]
    if not unknown:
        return []
    lacking = number_ranges(sorted(set(unknown)))[:_LONGEST_LIST]
    present = number_ranges(sorted(known))[:_LONGEST_LIST]
    return [
        f"{len(unknown):,} cell(s) lie on sections that {raw.label} lacks ({lacking}), "
        f"and will NOT be counted. Its sections are {present}. If those are not your "
        "numbers, import the sections with --number-pattern."
    ]


def _describe(cells: Marks) -> str:
    by_tracer = sorted(Counter(cells.tracer.tolist()).items())
    counts = ", ".join(f"{count:,} {tracer}" for tracer, count in by_tracer)
    return f"{len(cells):,} cells ({counts}) on {len(set(cells.section))} section(s)"


def import_cells(
    target: ImportTarget,
    plots: Sequence[Path],
    defaults: PlotDefaults,
    *,
    injections: Path | None = None,
    outlines: Path | None = None,
    fiducials: Path | None = None,
    markers: Mapping[str, str] | None = None,
    ignore: Sequence[str] = (),
    examined: Sequence[int] = (),
    number_pattern: str | None = None,
    sections_from: str | None = None,
    feedback: Feedback = QUIET,
) -> None:
    """Import plotted cells, their injections or both, as tables in the dataset's `derivatives/annotations`.

    Parameters
    ----------
    target : ImportTarget
        The dataset and the subject, whose sections must have been imported.
    plots : sequence of Path
        Tables (also from QuPath and Fiji), SVG drawings, XML from Cell Counter, cellfinder or MBF, or folders of them.
    defaults : PlotDefaults
        The tracer, the units and the handedness of plots that do not state their own.
    injections, outlines, fiducials : Path, optional
        Tables. The outlines and fiducial marks serve every plot that has none of its own.
    markers : mapping of str to str, optional
        The tracer that a class or marker stands for. A layer may follow, as in ``{"Type 1": "DY supra"}``.
    ignore : sequence of str
        Groups or markers that are not labelled cells.
    examined : sequence of int
        The sections that were searched for cells. The default is those with a plot or an outline, or else all.
    number_pattern : str, optional
        A regular expression that finds the section number in the name of a plot or of its image.
    sections_from : {"name", "column"}, optional
        Which to believe if a file's name and its content give different sections.
    feedback : Feedback
        Receives messages and warnings.
    """
    raw = target.names()
    if not raw.folder("micr").is_dir():
        raise MissingInputError(f"{raw.folder('micr')} does not exist. Run `bmcr import sections` for it first.")
    earlier = plotted.find_plots(raw)
    for wanted, path in ((plots, earlier.cells), (injections, earlier.injections)):
        if wanted and path and not target.overwrite:
            raise OutputError(f"{path} exists. Give --overwrite to replace it, with the files of every tracer.")

    notes: list[str] = []
    marks, series = None, _mounted_sections(raw) if plots else []
    if plots:
        guides = {"outline": outlines, "fiducial": fiducials, "injection": injections}
        numbering = PlotNumbering(number_pattern, sections_from, series[0] if series else ())
        marks = read_plots(plots, guides, defaults, numbering, notes, markers=markers, ignore=ignore, examined=examined)
    sites = read_injections(injections, defaults.unit) if injections else []
    if injections and sites:
        known = marks or (plotted.read_marks(earlier.cells) if earlier.cells else None)
        tracers = sorted(set(known.tracer.tolist()) - {""}) if known else []
        check_against(sites, known, tracers, injections, notes)

    inputs = {source.resolve() for source in (*plots, injections, outlines, fiducials) if source}
    for path, content in ((earlier.cells, marks), (earlier.injections, sites)):
        if path and content and path.resolve() in inputs:
            raise UsageError(f"{path} is already in place, and is read as it is. It needs no import.")

    names = plotted.annotation_names(raw)
    if marks:
        cells = marks.of_kind("cell")
        notes += _unknown_sections(raw, cells.section.tolist(), {n for own in series for n in own})
        plotted.write_marks(earlier.cells or names.micr("cells.tsv", desc="retrograde"), marks)
        feedback.say(f"Imported {_describe(cells)} as {raw.label}.")
    if sites:
        write_injections(earlier.injections or names.micr("injections.tsv"), sites)
        feedback.say(f"Imported the injection(s) of {', '.join(site.tracer for site in sites)} as {raw.label}.")
    feedback.warn_all(notes)
