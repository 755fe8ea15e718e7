"""`bmcr`: the tools around the BIDS App."""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Sequence

from bmcr_app import __version__
from bmcr_app.cli import commands
from bmcr_app.cli.common import Parser, guarded


def build_parser() -> Parser:
    """Each module in `commands` has `add_parser`, and sets `run` to the function that takes its arguments."""
    parser = Parser(prog="bmcr", description="Tools around bmcr-app. Sizes are in µm, coordinates in RAS mm.")
    parser.add_argument("--version", action="version", version=f"bmcr-app {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").add_parser(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    return guarded(lambda: arguments.run(arguments))
