"""`bmcr mbca import`: the Marmoset Brain Connectivity Atlas's retrograde data, in your spaces."""

from __future__ import annotations

import argparse
from pathlib import Path

from bmcr_app.cli.common import TERMINAL, Commands, add_templates_dir

API = "https://www.marmosetbrain.org/api/v1"


def add_parser(commands: Commands) -> None:
    actions = commands.add_parser("mbca", help="data of the Marmoset Brain Connectivity Atlas").add_subparsers(
        metavar="ACTION", required=True
    )
    text = "its injections and cells as tables, densities and flatmaps"
    parser = actions.add_parser("import", help=text, description=text)
    parser.add_argument("output", type=Path, metavar="OUT", help="a folder of its own")
    parser.add_argument(
        "--source", required=True, metavar="URL|DIR", help=f"the API's address, {API}, or a folder of saved replies"
    )
    parser.add_argument(
        "--from", dest="origin", default="MBCA", metavar="T", help="the Atlas's own template (default: MBCA)"
    )
    parser.add_argument(
        "--output-spaces", "--output_spaces", nargs="+", metavar="T", help="templates linked to it (default: itself)"
    )
    parser.add_argument("--injection", nargs="+", metavar="ID", help="ids, cases or injected areas (default: all)")
    parser.add_argument("--no-cells", action="store_true", help="write only the table of injections")
    parser.add_argument("--cache", type=Path, metavar="DIR", help="where replies are kept (default: OUT/sourcedata)")
    parser.add_argument("--refresh", action="store_true", help="ask the API again for what is in the cache")
    add_templates_dir(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    from bmcr_app.api.mbca import import_mbca

    import_mbca(
        arguments.output,
        arguments.source,
        atlas_template=arguments.origin,
        output_spaces=arguments.output_spaces or (),
        injections=arguments.injection or (),
        with_cells=not arguments.no_cells,
        cache_dir=arguments.cache,
        refresh=arguments.refresh,
        templates_dir=arguments.templates_dir,
        feedback=TERMINAL,
    )
