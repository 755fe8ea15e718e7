"""`bmcr detect`: cell positions for image files."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.cli import networks
from bmcr_app.cli.common import Commands

if TYPE_CHECKING:
    from bmcr_app.core.geometry import Array
    from bmcr_app.nets.model import Model
    from bmcr_app.nets.sections import Source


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
        "--task", choices=("cells", "retrograde"), default="cells", help="which shipped network (default: cells)"
    )
    parser.set_defaults(run=run)


def cells_of(source: Source, model: Model | None, pixel_mm: tuple[float, float], device: str) -> Iterator[Array]:
    """Rows of row, column and score for each section, by the classical method if there is no model."""
    import numpy as np

    if model is None:
        from bmcr_app.stpt.classical import detect_image

        return (detect_image(np.max(colours, axis=0), pixel_mm) for colours in source.sections())
    from bmcr_app.nets.inference import NetDetector

    detector = NetDetector(model, device=device)
    return (detector(np.stack(colours), pixel_mm) for colours in source.sections())


def run(arguments: argparse.Namespace) -> None:
    from bmcr_app.core.device import resolve_device
    from bmcr_app.io.tables.tabular import write_table

    pixel_mm, device = networks.pixel_of(arguments), resolve_device(arguments.device)
    sources = networks.open_sources(arguments.input, arguments, finds_cells=True)
    model = networks.choose_model(arguments, arguments.task)
    outputs = networks.name_outputs(arguments, sources, (".tsv", ".csv"))
    for stem, source in sources.items():
        header = ("column", "row", "score", "section")[: 4 if source.image.shape[0] > 1 else 3]
        rows = [
            (round(column, 2), round(row, 2), score, section)[: len(header)]
            for section, cells in enumerate(cells_of(source, model, pixel_mm, device))
            for row, column, score in cells.tolist()
        ]
        write_table(outputs[stem], header, rows)
        print(f"{outputs[stem]}: {len(rows)} cell{'' if len(rows) == 1 else 's'}", flush=True)
