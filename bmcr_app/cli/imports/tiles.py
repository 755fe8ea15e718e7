"""`bmcr import tiles`: a TissueCyte folder or Fiji's list of tiles."""

from __future__ import annotations

import argparse
from pathlib import Path

from bmcr_app.cli.common import Commands
from bmcr_app.cli.imports.common import add_geometry, add_kind, finish, names_of, sidecar_of, with_progress
from bmcr_app.core.errors import MissingInputError, UsageError


def add_parser(kinds: Commands) -> None:
    tiles = add_kind(kinds, "tiles", "tiles from a TissueCyte folder or a Fiji TileConfiguration.txt")
    tiles.add_argument("source", type=Path, metavar="SOURCE")
    add_geometry(tiles, required=False)
    tiles.add_argument("--channel-roles", nargs="+", metavar="R", help="background, tracer, injection or other")
    tiles.add_argument("--link", action="store_true", help="link to the tiles instead of copying them")
    tiles.set_defaults(run=_tiles)


def _tiles(arguments: argparse.Namespace) -> None:
    from dataclasses import replace

    from bmcr_app.importers.sections import import_tiles
    from bmcr_app.io.tiles.fiji import read_fiji
    from bmcr_app.io.tiles.series import Series, parse_acquisition
    from bmcr_app.io.tiles.tissuecyte import mosaic_file, read_tissuecyte

    source, notes = arguments.source.absolute(), list[str]()
    if not source.exists():
        raise MissingInputError(f"{source} does not exist. Give a TissueCyte folder or a TileConfiguration.txt.")
    if source.is_file() and source == mosaic_file(source.parent) and "tileconf" not in source.name.lower():
        source = source.parent
    names, sidecar = names_of(arguments, [source]), sidecar_of(arguments)
    if source.is_dir() and (mosaic := mosaic_file(source)):
        acquisition, sections = read_tissuecyte(source, sidecar, mosaic, notes)
        if arguments.spacing:
            acquisition = replace(acquisition, spacing_mm=arguments.spacing / 1000)
            sections = [replace(one, z_mm=one.number * arguments.spacing / 1000) for one in sections]
    elif not arguments.pixel_size:
        raise UsageError(f"{source} does not state a pixel size. Give --pixel-size X Y, in µm.")
    else:
        acquisition = parse_acquisition(sidecar, source, notes)
        sections = read_fiji(source, acquisition, notes)
        if len(sections) > 1 and not arguments.spacing:
            raise UsageError(f"{source} holds {len(sections)} sections. Give their distance as --spacing Z, in µm.")
    series = Series(names.entities, source, acquisition, sections, notes)
    notes = import_tiles(names, series, link=arguments.link, overwrite=arguments.overwrite, track=with_progress)
    finish(f"{sum(len(one.names) for one in sections)} tiles in {len(sections)} section(s)", names, notes)
