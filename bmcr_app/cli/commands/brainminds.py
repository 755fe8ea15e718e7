"""`bmcr brainminds import`: the injections of the Brain/MINDS Marmoset Connectivity Resource."""

from __future__ import annotations

import argparse
from pathlib import Path

from bmcr_app.cli.common import TERMINAL, Commands, add_templates_dir


def add_parser(commands: Commands) -> None:
    actions = commands.add_parser(
        "brainminds", help="data of the Brain/MINDS Marmoset Connectivity Resource"
    ).add_subparsers(metavar="ACTION", required=True)
    text = "its anterograde injections, as subjects of a dataset"
    parser = actions.add_parser("import", help=text, description=text)
    parser.add_argument("bids", type=Path, metavar="OUT", help="your raw dataset, or a folder that becomes one")
    parser.add_argument(
        "--injection", nargs="+", action="extend", metavar="ID", help="ids or injected areas (default: all)"
    )
    parser.add_argument("--source", metavar="DIR", help="a copy of the release, or a mirror's address")
    parser.add_argument(
        "--resolution", type=int, choices=(100, 50), metavar="UM", default=100, help="100 or 50 µm (default: 100)"
    )
    parser.add_argument("--no-streamlines", action="store_true", help="leave out the diffusion streamlines")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier imports of these injections")
    parser.add_argument("--dry-run", action="store_true", help="only list the injections and state their size")
    add_templates_dir(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    from bmcr_app.api.brainminds import import_brainminds

    import_brainminds(
        arguments.bids,
        arguments.injection or (),
        source=arguments.source,
        resolution_um=arguments.resolution,
        streamlines=not arguments.no_streamlines,
        overwrite=arguments.overwrite,
        dry_run=arguments.dry_run,
        templates_dir=arguments.templates_dir,
        feedback=TERMINAL,
    )
