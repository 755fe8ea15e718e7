"""`bmcr figure`: a result as SVG, PDF or PNG, with its numbers."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.api.checks import refuse_overwriting
from bmcr_app.cli.common import Commands, add_templates_dir, positive_float
from bmcr_app.core.errors import UsageError

if TYPE_CHECKING:
    from bmcr_app.report.figures.drawing import Drawing
    from bmcr_app.report.paper import Style

_WIDTHS_MM = (50, 600)


def _kind(kinds: Commands, name: str, text: str, inputs: str, *, several: bool = False) -> argparse.ArgumentParser:
    parser = kinds.add_parser(name, help=text, description=text)
    parser.add_argument("inputs", type=Path, nargs="+" if several else 1, metavar="IN", help=inputs)
    parser.add_argument(
        "output",
        type=Path,
        metavar="OUT",
        help="the figure, as .svg, .pdf or .png; its numbers are saved beside it as .tsv",
    )
    parser.add_argument(
        "--width", type=positive_float, default=180, metavar="MM", help="the figure's width on paper (default: 180)"
    )
    if name != "sites":
        parser.add_argument("--label", metavar="TEXT", help="the label for the values, as on the colour bar")
        parser.add_argument(
            "--range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the range of the values shown"
        )
        parser.add_argument("--log", action="store_true", help="use a logarithmic scale")
    if name not in ("sites", "profile"):
        parser.add_argument("--colours", "--colors", metavar="NAME", help="the name of a matplotlib colour map")
    if name != "matrix":
        parser.add_argument(
            "--atlas", metavar="A", help="the atlas whose regions are drawn, or none (default: the main one)"
        )
        parser.add_argument("--space", metavar="T", help="the template, if the file's name does not tell it")
        add_templates_dir(parser)
    if name in ("flatmap", "sites"):
        parser.add_argument(
            "--names",
            choices=("short", "full", "none"),
            default="short",
            help="how the areas are labelled (default: short)",
        )
        parser.add_argument("--region", nargs="+", default=(), metavar="NAME", help="name only these areas")
    if several:
        parser.add_argument("--hemi", choices=("L", "R"), help="the hemisphere, if the stack's name does not give it")
    parser.set_defaults(run=_run, kind=name)
    return parser


def add_parser(commands: Commands) -> None:
    kinds = commands.add_parser("figure", help="draw a result for a paper").add_subparsers(
        metavar="KIND", required=True
    )
    parser = _kind(
        kinds, "flatmap", "draw flatmaps side by side", "flatmap stacks, or a template's flat images", several=True
    )
    parser.add_argument(
        "--depth",
        type=float,
        nargs=2,
        default=(0, 1),
        metavar=("FROM", "TO"),
        help="the range of cortical depth, from 0 at the pia to 1 at the white matter",
    )
    parser.add_argument(
        "--project", choices=("mean", "max"), default="mean", help="the projection over depth (default: mean)"
    )
    parser.add_argument("--merge", action="store_true", help="up to six injections on the same maps, each in a colour")
    parser.add_argument(
        "--sites", metavar="FILE", help="a table of x, y and z to mark, or none (default: each stack's injections)"
    )

    parser = _kind(kinds, "section", "draw a plane of a volume, or a section at full resolution", "NIfTI, or OME-Zarr")
    planes = parser.add_mutually_exclusive_group()
    for letter, view in zip("xyz", ("sagittal", "coronal", "horizontal"), strict=True):
        text = f"the {view} plane there" + " (default: the middle one)" * (letter == "y")
        planes.add_argument(f"--{letter}", type=float, metavar="MM", help=text)
    corners = ("LEFT", "RIGHT", "BOTTOM", "TOP")
    parser.add_argument("--box", type=float, nargs=4, metavar=corners, help="the part to show, in mm")
    parser.add_argument("--overlay", type=Path, metavar="FILE", help="a NIfTI image to lay over it in colour")
    parser.add_argument(
        "--channel",
        nargs="+",
        default=(),
        metavar="C",
        help="one or two channels of a stitched image, or mask for the segmented tracer",
    )

    parser = _kind(kinds, "profile", "draw laminar profiles", "tables of profiles, or stacks", several=True)
    parser.add_argument(
        "--region", nargs="+", default=(), metavar="NAME", help="the regions to draw (default: the eight strongest)"
    )
    parser.add_argument(
        "--measure", default="density", metavar="COLUMN", help="the column of a table to draw (default: density)"
    )

    parser = _kind(
        kinds, "matrix", "draw a matrix as a heat map", "a table of numbers whose first column names the rows"
    )
    parser.add_argument("--row", nargs="+", default=(), metavar="NAME", help="only these, in this order")
    parser.add_argument("--column", nargs="+", default=(), metavar="NAME", help="only these, in this order")
    parser.add_argument("--side", choices=("ipsi", "contra"), help="only the columns of one side")

    _kind(kinds, "sites", "draw injection sites on the flatmap", "the group level's table of injections")


def _style(arguments: argparse.Namespace) -> Style:
    from matplotlib import colormaps

    from bmcr_app.report.paper import Style

    given = vars(arguments)
    colours = given.get("colours") or ""
    limits = given.get("range")
    log = given.get("log", False)
    if not _WIDTHS_MM[0] <= arguments.width <= _WIDTHS_MM[1]:
        raise UsageError(f"--width is {arguments.width:g}. Give {_WIDTHS_MM[0]} to {_WIDTHS_MM[1]} millimetres.")
    if colours and colours not in colormaps:
        raise UsageError(f"--colours {colours!r} is not a colour map. Try magma, viridis, gray or RdBu_r.")
    if limits and not (0 if log else -math.inf) < limits[0] < limits[1] < math.inf:
        raise UsageError(f"--range {limits[0]:g} {limits[1]:g} must rise{', from above 0 with --log' * log}.")
    return Style(given.get("label") or "", arguments.width / 25.4, colours, limits and tuple(limits), log)


def _draw(given: argparse.Namespace, style: Style) -> Drawing:
    from bmcr_app.report.figures import drawing, flat, matrices, profiles, sections

    paths = given.inputs
    if given.kind == "matrix":
        return matrices.draw_matrix(paths[0], style, rows=given.row, columns=given.column, side=given.side)
    anatomy = drawing.AtlasOptions(given.space, given.atlas, given.templates_dir)
    if given.kind == "flatmap":
        naming = flat.Naming(given.names, given.region)
        options = flat.FlatOptions(given.hemi, given.depth, given.project, naming, given.merge, given.sites)
        return flat.draw_flatmaps(paths, anatomy, style, options)
    if given.kind == "profile":
        return profiles.draw_profiles(
            paths, anatomy, style, hemi=given.hemi, measure=given.measure, regions=given.region
        )
    if given.kind == "sites":
        return flat.draw_sites(paths[0], anatomy, style, flat.Naming(given.names, given.region))
    places = (given.x, given.y, given.z)
    axis = next((axis for axis, at in enumerate(places) if at is not None), 1)
    cut = sections.Cut(axis, places[axis], given.box)
    return sections.draw_section(paths[0], cut, anatomy, style, overlay=given.overlay, channels=given.channel)


def _run(arguments: argparse.Namespace) -> None:
    from bmcr_app.report.figures.drawing import check_output, write_drawing

    output = arguments.output
    sources = [*arguments.inputs, *filter(None, [vars(arguments).get("overlay")])]
    check_output(output)
    refuse_overwriting(output.with_suffix(".tsv"), *sources)
    options = {key: value for key, value in vars(arguments).items() if key not in ("run", "inputs", "output")}
    write_drawing(_draw(arguments, _style(arguments)), output, sources, options)
    print(f"Wrote {output}, and its numbers as {output.with_suffix('.tsv').name}.")
