"""The flags that the imports share."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.cli.common import Commands

if TYPE_CHECKING:
    from bmcr_app.importers.options import ImportTarget, StatedGeometry


def add_kind(kinds: Commands, name: str, text: str) -> argparse.ArgumentParser:
    parser = kinds.add_parser(name, help=text, description=text)
    parser.add_argument("bids", type=Path, metavar="BIDS", help="the dataset, which is created if necessary")
    parser.add_argument("--subject", required=True, metavar="L", help="the animal's label, such as 01")
    parser.add_argument("--session", metavar="L", help="the session's label, if the animal was imaged more than once")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier import of the same images")
    return parser


def add_geometry(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sample", default="brain", metavar="L", help="the tissue sample's label (default: brain)")
    parser.add_argument(
        "--orientation",
        required=True,
        metavar="RIP",
        help="three letters from R/L, A/P and S/I: the anatomical directions in which the column, the row and the "
        "section number increase",
    )
    parser.add_argument(
        "--pixel-size",
        type=float,
        nargs=2,
        metavar=("X", "Y"),
        help="a pixel's width and height in µm (default: the header's)",
    )
    parser.add_argument(
        "--spacing", type=float, metavar="Z", help="the distance between sections in µm (default: the header's)"
    )
    parser.add_argument("--overrule-header", action="store_true", help="use these sizes even if the headers disagree")
    parser.add_argument("--dry-run", action="store_true", help="only show what was read, and write a contact sheet")


def target_of(arguments: argparse.Namespace) -> ImportTarget:
    from bmcr_app.importers.options import ImportTarget

    sample = getattr(arguments, "sample", None)
    dry_run = getattr(arguments, "dry_run", False)
    return ImportTarget(arguments.bids, arguments.subject, arguments.session, sample, arguments.overwrite, dry_run)


def geometry_of(arguments: argparse.Namespace) -> StatedGeometry:
    from bmcr_app.importers.options import StatedGeometry

    roles = getattr(arguments, "channel_roles", None)
    return StatedGeometry(
        arguments.orientation, arguments.pixel_size, arguments.spacing, roles, arguments.overrule_header
    )
