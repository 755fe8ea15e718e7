"""`bmcr import cells`: plotted cells and their injections, into the dataset's annotations."""

from __future__ import annotations

import argparse
import re
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.cli.common import Commands, warn
from bmcr_app.cli.imports.common import named
from bmcr_app.core.errors import MissingInputError, OutputError, UsageError

if TYPE_CHECKING:
    from bmcr_app.io.bids.names import Names


def _run_of_sections(text: str) -> range:
    match = re.fullmatch(r"(\d{1,6})(?:[-–](\d{1,6})(?:/([1-9]\d*))?)?,?", text)
    if not match or int(match[2] or match[1]) < int(match[1]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a run of sections, such as 7, 10-200 or 10-200/2")
    return range(int(match[1]), int(match[2] or match[1]) + 1, int(match[3] or 1))


def add_parser(kinds: Commands) -> None:
    text = "plotted cells and their injections, from tables or SVG plots"
    parser = kinds.add_parser("cells", help=text, description=text)
    parser.add_argument("bids", type=Path, metavar="BIDS", help="the dataset that holds the sections")
    parser.add_argument(
        "sources", type=Path, nargs="*", metavar="PLOT", help="a table, an SVG file or a folder of them"
    )
    parser.add_argument("--subject", required=True, metavar="L")
    parser.add_argument("--session", metavar="L")
    parser.add_argument("--sample", default="brain", metavar="L")
    parser.add_argument("--injections", type=Path, metavar="FILE", help="a table: tracer, hemisphere, section, place")
    parser.add_argument("--outlines", type=Path, metavar="FILE", help="a table of the plots' outlines: section, x, y")
    parser.add_argument("--fiducials", type=Path, metavar="FILE", help="a table: section, x, y, column, row")
    parser.add_argument("--tracer", metavar="NAME", help="the tracer of cells that name none")
    parser.add_argument("--ignore", nargs="+", default=(), metavar="NAME", help="groups or markers that are no tracer")
    parser.add_argument("--units", choices=("px", "um", "mm"), help="of x and y, from the image's top left")
    parser.add_argument(
        "--mirrored",
        action="store_true",
        help="the plots are mirror images of the sections, as when a digitiser's y runs upward",
    )
    parser.add_argument(
        "--examined",
        type=_run_of_sections,
        nargs="+",
        default=(),
        metavar="10-200/2",
        help="the sections that were searched for cells (default: those with a plot or an outline, or else all)",
    )
    parser.add_argument("--number-pattern", metavar="REGEX", help="finds the section number in a plot's file name")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier import")
    parser.set_defaults(run=_run)


def _unknown_sections(raw: Names, sections: list[int]) -> list[str]:
    """The run would say so too, but only after it has aligned the sections."""
    from bmcr_app.io.bids.histology import index_histology
    from bmcr_app.io.tiles.series import number_ranges

    samples = [
        one for one in index_histology(raw.root, raw.entities["sub"])[0] if raw.entities.items() <= one.entities.items()
    ]
    known = {number for sample in samples for series in sample.series.values() for number in series.sections}
    if not known:
        return [f"{raw.label} has no mounted sections yet. Import them with `bmcr import sections --nissl DIR`."]
    if not (unknown := [number for number in sections if number not in known]):
        return []
    which = number_ranges(sorted(set(unknown)))[:200]
    return [
        f"{len(unknown):,} cell(s) lie on sections that {raw.label} lacks ({which}), "
        f"and will NOT be counted. Its sections are {number_ranges(sorted(known))[:200]}. If those are not your "
        "numbers, import the sections with --number-pattern."
    ]


def _run(arguments: argparse.Namespace) -> None:
    from bmcr_app.importers import plots as plot_import
    from bmcr_app.io.plots import injections, plotted

    if not (arguments.sources or arguments.injections):
        raise UsageError("Give the plots to import (tables, SVG files or folders), or --injections FILE, or both.")
    if not arguments.sources and (arguments.outlines or arguments.fiducials or arguments.examined):
        raise UsageError("--outlines, --fiducials and --examined describe plots. Give the plots as well.")
    raw = named(arguments)
    if not raw.folder("micr").is_dir():
        raise MissingInputError(f"{raw.folder('micr')} does not exist. Run `bmcr import sections` for it first.")
    names, notes = plotted.annotation_names(raw), list[str]()
    earlier = plotted.find_plots(raw)
    for wanted, path in ((arguments.sources, earlier.cells), (arguments.injections, earlier.injections)):
        if wanted and path and not arguments.overwrite:
            raise OutputError(f"{path} exists. Give --overwrite to replace it, with the files of every tracer.")
    defaults = plotted.PlotDefaults(arguments.tracer, arguments.units, arguments.mirrored)
    marks = None
    if arguments.sources:
        guides = {"outline": arguments.outlines, "fiducial": arguments.fiducials, "injection": arguments.injections}
        marks = plot_import.read_plots(
            arguments.sources,
            guides,
            defaults,
            arguments.number_pattern,
            notes,
            ignore=arguments.ignore,
            examined=[n for run in arguments.examined for n in run],
        )
    sites = injections.read_injections(arguments.injections, arguments.units) if arguments.injections else []
    if sites:
        plots = marks or (plotted.read_marks(earlier.cells) if earlier.cells else None)
        tracers = sorted(set(plots.tracer.tolist()) - {""}) if plots else []
        injections.check_against(sites, plots, tracers, arguments.injections, notes)
    inputs = [*arguments.sources, arguments.injections, arguments.outlines, arguments.fiducials]
    for path, wanted in ((earlier.cells, marks), (earlier.injections, sites)):
        if path and wanted and any(source and source.resolve() == path.resolve() for source in inputs):
            raise UsageError(f"{path} is already in place, and is read as it is. It needs no import.")
    if marks:
        notes += _unknown_sections(raw, marks.of_kind("cell").section.tolist())
        plotted.write_marks(earlier.cells or names.micr("cells.tsv", desc="retrograde"), marks)
        cells = marks.of_kind("cell")
        counts = ", ".join(f"{count:,} {tracer}" for tracer, count in sorted(Counter(cells.tracer.tolist()).items()))
        print(f"Imported {len(cells):,} cells ({counts}) on {len(set(cells.section))} section(s) as {raw.label}.")
    if sites:
        injections.write_injections(earlier.injections or names.micr("injections.tsv"), sites)
        print(f"Imported the injection(s) of {', '.join(site.tracer for site in sites)} as {raw.label}.")
    for note in notes:
        warn(note)
