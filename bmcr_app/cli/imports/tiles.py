"""`bmcr import tiles`: a TissueCyte folder or Fiji's list of tiles."""

from __future__ import annotations

import argparse
from pathlib import Path

from bmcr_app.cli.common import TERMINAL, Commands
from bmcr_app.cli.imports.common import (
    add_geometry,
    add_kind,
    geometry_of,
    target_of,
)


def add_parser(kinds: Commands) -> None:
    tiles = add_kind(kinds, "tiles", "tiles from a TissueCyte folder or a Fiji TileConfiguration.txt")
    tiles.add_argument(
        "source",
        type=Path,
        metavar="SOURCE",
        help="a TissueCyte folder, a TileConfiguration.txt, or a folder with one for each section",
    )
    add_geometry(tiles)
    tiles.add_argument(
        "--channel-roles",
        nargs="+",
        metavar="R",
        help="for each channel, in order: background, tracer, injection, cells or other; a name follows a colon, as "
        "in tracer:GFP",
    )
    tiles.add_argument("--link", action="store_true", help="link to the tiles instead of copying them")
    tiles.set_defaults(run=_tiles)


def _tiles(arguments: argparse.Namespace) -> None:
    from bmcr_app.importers.tiles import import_tiles

    import_tiles(target_of(arguments), arguments.source, geometry_of(arguments), link=arguments.link, feedback=TERMINAL)
