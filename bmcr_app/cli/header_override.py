"""The flags that overrule a volume's header."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from bmcr_app.cli.common import positive_float

if TYPE_CHECKING:
    from bmcr_app.io.images.header_override import HeaderOverride


def add_header_override(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--orientation",
        metavar="PIR",
        help="overrule the headers: the directions in which the three stored axes increase (Allen's files are PIR)",
    )
    parser.add_argument("--units", choices=("um", "mm"), help="overrule the headers: the unit of their voxel size")
    parser.add_argument(
        "--voxel-size",
        nargs=3,
        type=positive_float,
        metavar=("I", "J", "K"),
        help="in µm along the stored axes; a TIFF stack needs it, for its columns, rows and planes",
    )
    parser.add_argument(
        "--centre", action="store_true", help="put the middle of each file on the middle of the template's grid"
    )


def header_override(arguments: argparse.Namespace) -> HeaderOverride:
    from bmcr_app.io.images.header_override import HeaderOverride

    voxel_size = arguments.voxel_size and tuple(arguments.voxel_size)
    return HeaderOverride(arguments.orientation, arguments.units, voxel_size, arguments.centre)
