"""`bmcr transform`: carry an image, a table of points or streamlines to another space."""

from __future__ import annotations

import argparse
from pathlib import Path

from bmcr_app.cli.common import Commands, add_templates_dir, refuse_overwriting, warn
from bmcr_app.cli.flatmap import add_flatmap_options, transform_flatmap
from bmcr_app.core.errors import UsageError


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("transform", help="carry an image, points or streamlines to another space")
    parser.add_argument("input", type=Path, metavar="IN", help="NIfTI, a table with x, y, z in RAS mm, or .tck")
    parser.add_argument("output", type=Path, metavar="OUT")
    parser.add_argument("--xfm", type=Path, metavar="FILE", help="the image transform in the direction of travel")
    parser.add_argument("--from", dest="source", metavar="A", help="the input's space: a template, or flatmap")
    parser.add_argument("--to", dest="target", metavar="B", help="the output's space: a template, or flatmap")
    parser.add_argument("--reference", type=Path, metavar="FILE", help="an image on the grid wanted for the output")
    parser.add_argument("--labels", action="store_true", help="the image holds region ids: never interpolate")
    parser.add_argument("--directions", action="store_true", help="the image holds RAS vectors: turn them too")
    add_flatmap_options(parser)
    add_templates_dir(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    named = (arguments.source, arguments.target)
    if not (all(named) and not arguments.xfm) and not (arguments.xfm and not any(named)):
        raise UsageError("Give either --xfm FILE, or both --from A and --to B.")
    refuse_overwriting(arguments.output, arguments.input, arguments.reference, arguments.xfm)
    if "flatmap" in named:
        transform_flatmap(arguments)
        return
    if arguments.hemi or arguments.flatmap:
        raise UsageError("--hemi and --flatmap go with --from flatmap or --to flatmap. Leave them out.")

    from bmcr_app.io.images import nifti
    from bmcr_app.spaces import apply_transform
    from bmcr_app.spaces.itk import read_transform
    from bmcr_app.spaces.routes import route
    from bmcr_app.spaces.templates import TemplateLibrary

    kind = apply_transform.kind_of(arguments.input, arguments.output)
    is_image = kind == "image"
    grid = nifti.read_grid(arguments.reference) if arguments.reference else None
    if arguments.xfm and is_image:
        transform = read_transform(arguments.xfm)
        grid = grid or apply_transform.stored_grid(arguments.xfm, transform)
    elif arguments.xfm:
        transform = read_transform(apply_transform.inverse_partner(arguments.xfm))
    else:
        library = TemplateLibrary.of(arguments.templates_dir)
        pair = route(library, *named)
        transform = pair.moving_to_fixed if is_image else pair.fixed_to_moving
        grid = grid or library.get(arguments.target).grid
    if is_image and grid:
        holds = {"labels": arguments.labels, "directions": arguments.directions}
        notes = apply_transform.transform_image(arguments.input, arguments.output, grid, transform, **holds)
    elif kind == "streamlines":
        apply_transform.transform_streamlines(arguments.input, arguments.output, transform)
        notes = []
    else:
        notes = apply_transform.transform_table(arguments.input, arguments.output, transform)
    for note in notes:
        warn(note)
