"""`bmcr import map`: a tracer map that already lies in a template's space."""

from __future__ import annotations

import argparse
from pathlib import Path

from bmcr_app.cli.common import TERMINAL, Commands, add_templates_dir, positive_float, positive_int
from bmcr_app.cli.header_override import add_header_override, header_override
from bmcr_app.cli.imports.common import add_kind, target_of


def add_parser(kinds: Commands) -> None:
    parser = add_kind(kinds, "map", "a map of tracer density that was made elsewhere, and lies in a template's space")
    parser.add_argument("--sample", default="brain", metavar="L")
    parser.add_argument("--space", required=True, metavar="T", help="the template that the map lies in")
    parser.add_argument(
        "--density", type=Path, required=True, metavar="FILE", help="the tracer-positive fraction of each voxel"
    )
    parser.add_argument("--injection", type=Path, metavar="FILE", help="the injection site: a mask, or fractions")
    parser.add_argument("--hemisphere", choices=("L", "R"), help="the injected side (default: that of the site)")
    add_header_override(parser)
    parser.add_argument(
        "--scale", type=positive_float, default=1, metavar="N", help="the value of a voxel that is all tracer"
    )
    parser.add_argument("--crop", type=positive_int, metavar="N", help="voxels of padding to drop from each face")
    parser.add_argument("--origin", metavar="TEXT", help="where the map comes from (default: the file's name)")
    parser.add_argument("--citation", metavar="TEXT", help="the reference that the methods text gives for it")
    parser.add_argument(
        "--skip-placement-check", action="store_true", help="only warn if the map does not seem to lie on the brain"
    )
    add_templates_dir(parser)
    parser.set_defaults(run=_map)


def _map(arguments: argparse.Namespace) -> None:
    from bmcr_app.importers.maps import import_map

    import_map(
        target_of(arguments),
        arguments.space,
        arguments.density,
        arguments.injection,
        override=header_override(arguments),
        scale=arguments.scale,
        crop=arguments.crop or 0,
        hemisphere=arguments.hemisphere,
        origin=arguments.origin,
        citation=arguments.citation,
        check_placement=not arguments.skip_placement_check,
        templates_dir=arguments.templates_dir,
        feedback=TERMINAL,
    )
