"""The flags that `bmcr segment`, `bmcr detect` and `bmcr train` share."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.cli.common import add_device, positive_float, positive_int

if TYPE_CHECKING:
    from bmcr_app.api.networks import ImageInputs


def add_image_options(parser: argparse.ArgumentParser, *, background: bool) -> None:
    parser.add_argument(
        "--pixel-size", type=positive_float, metavar="UM", help="a pixel's width in µm (default: the header's)"
    )
    parser.add_argument("--overrule-header", action="store_true", help="use --pixel-size even if the headers disagree")
    parser.add_argument("--channel", type=positive_int, metavar="N", help="the channel with the label, counted from 1")
    parser.set_defaults(background=None, background_channel=None)
    if background:
        parser.add_argument("--background", type=Path, metavar="IN", help="the same sections in a tracer-free channel")
        parser.add_argument(
            "--background-channel", type=positive_int, metavar="N", help="the tracer-free channel, counted from 1"
        )
    add_device(parser)


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model", metavar="FILE", help="a file from bmcr train, or 'classical' (default: the bundled network)"
    )
    parser.add_argument(
        "--threshold",
        type=_probability,
        metavar="P",
        help="a probability threshold in place of the model's own; a higher one finds less",
    )


def _probability(text: str) -> float:
    if positive_float(text) >= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1")
    return float(text)


def images_of(path: Path, arguments: argparse.Namespace) -> ImageInputs:
    from bmcr_app.api.networks import ImageInputs

    return ImageInputs(
        path,
        arguments.pixel_size,
        arguments.channel,
        arguments.background,
        arguments.background_channel,
        arguments.overrule_header,
    )


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
