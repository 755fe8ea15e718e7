"""`bmcr detect`: cell positions for image files."""

from __future__ import annotations

import argparse
from pathlib import Path

from bmcr_app.cli import networks
from bmcr_app.cli.common import TERMINAL, Commands


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser(
        "detect",
        help="find labelled cell bodies in images",
        description="Write tables of column, row and score, in pixels counted from 0. A stack adds the section.",
    )
    parser.add_argument("input", type=Path, metavar="IN", help="a TIFF, PNG or JPEG image, or a folder of them")
    parser.add_argument("output", type=Path, metavar="OUT", help="a .tsv file, or a folder")
    networks.add_image_options(parser, background=False)
    networks.add_model(parser)
    parser.add_argument(
        "--task", choices=("cells", "retrograde"), default="cells", help="which bundled network to use (default: cells)"
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from bmcr_app.api.detect import detect_files

    detect_files(
        networks.images_of(arguments.input, arguments),
        arguments.output,
        task=arguments.task,
        model=arguments.model,
        threshold=arguments.threshold,
        device=arguments.device,
        feedback=TERMINAL,
    )
