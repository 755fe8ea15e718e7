"""`bmcr segment`: tracer masks for image files."""

from __future__ import annotations

import argparse
from pathlib import Path

from bmcr_app.cli import networks
from bmcr_app.cli.common import TERMINAL, Commands


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser(
        "segment",
        help="mark the tracer in images",
        description="Write TIFF masks that are 1 on tracer and 0 elsewhere. A TIFF stack is a stack of sections.",
    )
    parser.add_argument("input", type=Path, metavar="IN", help="a TIFF, PNG or JPEG image, or a folder of them")
    parser.add_argument("output", type=Path, metavar="OUT", help="a .tif file, or a folder")
    networks.add_image_options(parser, background=True)
    networks.add_model(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from bmcr_app.api.segment import segment_files

    segment_files(
        networks.images_of(arguments.input, arguments),
        arguments.output,
        model=arguments.model,
        threshold=arguments.threshold,
        device=arguments.device,
        feedback=TERMINAL,
    )
