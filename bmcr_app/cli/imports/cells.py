"""`bmcr import cells`: plotted cells and their injections, into the dataset's annotations."""

from __future__ import annotations

import argparse
import re
from pathlib import Path

from bmcr_app.cli.common import TERMINAL, Commands
from bmcr_app.cli.imports.common import target_of
from bmcr_app.core.errors import UsageError


def _run_of_sections(text: str) -> range:
    match = re.fullmatch(r"(\d{1,6})(?:[-–](\d{1,6})(?:/([1-9]\d*))?)?,?", text)
    if not match or int(match[2] or match[1]) < int(match[1]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a run of sections, such as 7, 10-200 or 10-200/2")
    return range(int(match[1]), int(match[2] or match[1]) + 1, int(match[3] or 1))


def _marker(text: str) -> tuple[str, str]:
    name, _, tracer = (part.strip() for part in text.rpartition("="))
    if not (name and tracer):
        raise argparse.ArgumentTypeError(f"{text!r} is not a marker and its tracer, such as 'Type 1=DY'")
    return name, tracer


def add_parser(kinds: Commands) -> None:
    text = "plotted cells and their injections, from tables, SVG plots, QuPath, Fiji, cellfinder or Neurolucida"
    parser = kinds.add_parser("cells", help=text, description=text)
    parser.add_argument("bids", type=Path, metavar="BIDS", help="the dataset that holds the sections")
    parser.add_argument(
        "sources", type=Path, nargs="*", metavar="PLOT", help="a table, an SVG or XML file, or a folder of them"
    )
    parser.add_argument("--subject", required=True, metavar="L")
    parser.add_argument("--session", metavar="L")
    parser.add_argument("--sample", default="brain", metavar="L")
    parser.add_argument(
        "--injections",
        type=Path,
        metavar="FILE",
        help="a table of injections: tracer, hemisphere, section, column, row",
    )
    parser.add_argument("--outlines", type=Path, metavar="FILE", help="a table of the plots' outlines: section, x, y")
    parser.add_argument(
        "--fiducials", type=Path, metavar="FILE", help="a table of fiducials: section, x, y, column, row"
    )
    parser.add_argument("--tracer", metavar="NAME", help="the tracer of cells that name none")
    parser.add_argument(
        "--marker",
        type=_marker,
        action="append",
        default=[],
        metavar="NAME=TRACER",
        help="the tracer of a class or marker, as in 'Type 1=DY' or 'Marker 3=DY supra'; repeat it for more",
    )
    parser.add_argument(
        "--ignore", nargs="+", default=(), metavar="NAME", help="groups or markers that are not tracers"
    )
    parser.add_argument(
        "--units", choices=("px", "um", "mm"), help="the unit of x and y, which count from the image's top left"
    )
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
    parser.add_argument(
        "--number-pattern",
        metavar="REGEX",
        help="a regular expression that finds the section number in a file's or image's name",
    )
    parser.add_argument(
        "--sections-from",
        choices=("name", "column"),
        help="which gives the section if a file's name and its content disagree",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier import")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    if not (arguments.sources or arguments.injections):
        raise UsageError("Give the plots to import (tables, SVG files or folders), or --injections FILE, or both.")
    if not arguments.sources and (arguments.outlines or arguments.fiducials or arguments.examined):
        raise UsageError("--outlines, --fiducials and --examined describe plots. Give the plots as well.")

    if len({name.casefold() for name, _ in arguments.marker}) < len(arguments.marker):
        raise UsageError("--marker names one marker twice. Give each one tracer.")

    from bmcr_app.importers.cells import import_cells
    from bmcr_app.io.plots.plotted import PlotDefaults

    import_cells(
        target_of(arguments),
        arguments.sources,
        PlotDefaults(arguments.tracer, arguments.units, arguments.mirrored),
        injections=arguments.injections,
        outlines=arguments.outlines,
        fiducials=arguments.fiducials,
        markers=dict(arguments.marker),
        ignore=arguments.ignore,
        examined=[number for run in arguments.examined for number in run],
        number_pattern=arguments.number_pattern,
        sections_from=arguments.sections_from,
        feedback=TERMINAL,
    )
