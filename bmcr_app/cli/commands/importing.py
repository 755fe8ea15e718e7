"""`bmcr import`: a lab's plain folders into a BIDS dataset."""

from __future__ import annotations

from bmcr_app.cli.common import Commands
from bmcr_app.cli.imports import cells, maps, mri, sections, tiles


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("import", help="make a BIDS dataset from plain folders")
    kinds = parser.add_subparsers(metavar="KIND", required=True)
    for module in (sections, tiles, mri, cells, maps):
        module.add_parser(kinds)
