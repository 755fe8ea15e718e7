"""The flags and messages that the imports share."""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bmcr_app.cli.common import Commands, warn

if TYPE_CHECKING:
    from bmcr_app.io.bids.names import Names


def add_kind(kinds: Commands, name: str, text: str) -> argparse.ArgumentParser:
    parser = kinds.add_parser(name, help=text, description=text)
    parser.add_argument("bids", type=Path, metavar="BIDS", help="the dataset, which is created if need be")
    parser.add_argument("--subject", required=True, metavar="L")
    parser.add_argument("--session", metavar="L")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier import of the same images")
    return parser


def add_geometry(parser: argparse.ArgumentParser, *, required: bool) -> None:
    parser.add_argument("--sample", default="brain", metavar="L")
    parser.add_argument(
        "--orientation",
        required=True,
        metavar="RIP",
        help="the directions in which the column, the row and the section number increase",
    )
    parser.add_argument("--pixel-size", type=float, nargs=2, required=required, metavar=("X", "Y"), help="in µm")
    parser.add_argument("--spacing", type=float, required=required, metavar="Z", help="between sections, in µm")


def named(arguments: argparse.Namespace) -> Names:
    from bmcr_app.io.bids.names import Names, check_label

    given = {"sub": "subject", "ses": "session", "sample": "sample"}
    entities = {
        key: check_label(value.removeprefix(f"{key}-"), word)
        for key, word in given.items()
        if (value := getattr(arguments, word, None)) is not None
    }
    return Names(arguments.bids.absolute(), entities)


def names_of(arguments: argparse.Namespace, sources: Sequence[Path]) -> Names:
    """The target of an import, which is first checked against its sources."""
    from bmcr_app.io.bids.raw import check_target

    check_target(arguments.bids, sources)
    return named(arguments)


def sidecar_of(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags as a sidecar's keys, checked here so that a message names the flag."""
    from bmcr_app.io import units
    from bmcr_app.io.tiles import series

    keys: dict[str, Any] = {"AnatomicalOrientation": series.parse_orientation(arguments.orientation, "--orientation")}
    for size in arguments.pixel_size or ():
        units.pixel_mm(size, "--pixel-size")
    if arguments.spacing is not None:
        units.spacing_mm(arguments.spacing, "--spacing")
    if arguments.pixel_size:
        keys |= {"PixelSize": [*arguments.pixel_size, *filter(None, [arguments.spacing])], "PixelSizeUnits": "um"}
    if getattr(arguments, "channel_roles", None):
        keys["ChannelRoles"] = series.parse_roles(arguments.channel_roles, "--channel-roles")
    return keys


def with_progress(items: Sequence[Any]) -> Iterable[Any]:
    from rich.console import Console
    from rich.progress import track

    console = Console(stderr=True)
    return track(items, description="Importing", console=console, transient=True, disable=not console.is_terminal)


def finish(what: str, names: Names, notes: Sequence[str]) -> None:
    for note in notes:
        warn(note)
    print(f"Imported {what} as {names.label} in {names.root}.")
