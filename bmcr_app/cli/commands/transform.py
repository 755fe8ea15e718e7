"""`bmcr transform`: carry an image, a table of points or streamlines to another space."""

from __future__ import annotations

import argparse
from pathlib import Path

from bmcr_app.cli.common import TERMINAL, Commands, add_templates_dir
from bmcr_app.cli.flatmap import add_flatmap_options
from bmcr_app.core.errors import UsageError


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("transform", help="transform an image, points or streamlines to another space")
    parser.add_argument("input", type=Path, metavar="IN", help="an image, a table with x, y, z in RAS mm, or .tck")
    parser.add_argument("output", type=Path, metavar="OUT", help="the file to write, of the same kind")
    parser.add_argument(
        "--xfm",
        action="append",
        metavar="FILE",
        help="the image transform in the direction of travel: .h5, .mat, .txt or a warp; '[FILE,1]' for its inverse. "
        "Repeat it for a chain, in the order of antsApplyTransforms",
    )
    parser.add_argument(
        "--inverse",
        action="append",
        metavar="FILE",
        help="the inverse of --xfm, for points and streamlines, if not found by its name. Repeat it for a chain",
    )
    parser.add_argument("--from", dest="source", metavar="A", help="the input's space: a template, or flatmap")
    parser.add_argument("--to", dest="target", metavar="B", help="the output's space: a template, or flatmap")
    parser.add_argument("--reference", type=Path, metavar="FILE", help="an image on the grid wanted for the output")
    parser.add_argument("--labels", action="store_true", help="the image holds region ids: never interpolate")
    parser.add_argument("--directions", action="store_true", help="the image holds RAS vectors: reorient them too")
    add_flatmap_options(parser)
    add_templates_dir(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    spaces = (arguments.source, arguments.target)
    by_file = arguments.xfm and not any(spaces)
    by_names = all(spaces) and not arguments.xfm
    if not (by_file or by_names) or (arguments.inverse and not by_file):
        raise UsageError("Give either --xfm FILE, perhaps with --inverse, or both --from A and --to B.")

    from bmcr_app.api.transform import FLATMAP, flatmap_file, transform_file

    files = (arguments.input, arguments.output)
    options = {
        "reference": arguments.reference,
        "labels": arguments.labels,
        "directions": arguments.directions,
        "templates_dir": arguments.templates_dir,
        "feedback": TERMINAL,
    }
    if FLATMAP in spaces:
        flatmap_file(*files, spaces, hemi=arguments.hemi, flatmap=arguments.flatmap, **options)
    elif arguments.hemi or arguments.flatmap:
        raise UsageError("--hemi and --flatmap go with --from flatmap or --to flatmap. Leave them out.")
    else:
        transform_file(*files, arguments.xfm or spaces, inverse=arguments.inverse or (), **options)
