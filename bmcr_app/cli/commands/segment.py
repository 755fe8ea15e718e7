"""`bmcr segment`: tracer masks for image files."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.cli import networks
from bmcr_app.cli.common import TERMINAL, Commands

if TYPE_CHECKING:
    from bmcr_app.core.geometry import Array
    from bmcr_app.nets.model import Model
    from bmcr_app.nets.sections import Source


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


def masks_of(source: Source, model: Model | None, pixel_mm: tuple[float, float], device: str) -> Iterator[Array]:
    """One mask a section, by the classical method if there is no model."""
    if model is None:
        from bmcr_app.stpt.classical import segment_image as segment
    else:
        from bmcr_app.nets.inference import NetSegmenter

        segment = NetSegmenter(model, device=device, levels=source.levels(model))
    for tracer, *background in source.sections():
        yield segment(tracer, background[0] if background else None, pixel_mm)


def run(arguments: argparse.Namespace) -> None:
    from bmcr_app.api.networks import choose_model, name_outputs, write_stack
    from bmcr_app.core.device import resolve_device

    images = networks.images_of(arguments.input, arguments)
    pixel_mm, device = images.pixel_mm, resolve_device(arguments.device)
    sources = images.open(TERMINAL, finds_cells=False)
    model = choose_model(images, "tracer", arguments.model, arguments.threshold, TERMINAL)
    outputs = name_outputs(images, arguments.output, sources, (".tif", ".tiff"))
    for stem, source in sources.items():
        write_stack(outputs[stem], masks_of(source, model, pixel_mm, device), source.image.size, pixel_mm[0])
        print(outputs[stem], flush=True)
