"""Find labelled cell bodies in image files."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bmcr_app.api.networks import ImageInputs, choose_model, name_outputs
from bmcr_app.core.device import resolve_device
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.core.geometry import Array
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.nets.sections import Source
from bmcr_app.nets.settings import Task

if TYPE_CHECKING:
    from bmcr_app.nets.model import Model


def cells_of(source: Source, model: Model | None, pixel_mm: tuple[float, float], device: str) -> Iterator[Array]:
    """Rows of row, column and score for each section, by the classical method if there is no model."""
    if model is None:
        from bmcr_app.stpt.classical import detect_image

        return (detect_image(np.max(colours, axis=0), pixel_mm) for colours in source.sections())
    from bmcr_app.nets.inference import NetDetector

    detector = NetDetector(model, device=device)
    return (detector(np.stack(colours), pixel_mm) for colours in source.sections())


def cell_table(
    source: Source, model: Model | None, pixel_mm: tuple[float, float], device: str
) -> tuple[Sequence[str], list[Sequence[float]]]:
    """The header and the rows of an image's cells."""
    is_stack = source.image.shape[0] > 1
    header = ("column", "row", "score", "section") if is_stack else ("column", "row", "score")
    return header, [
        (round(column, 2), round(row, 2), score, section)[: len(header)]
        for section, cells in enumerate(cells_of(source, model, pixel_mm, device))
        for row, column, score in cells.tolist()
    ]


def detect_files(
    images: ImageInputs,
    out: Path,
    *,
    task: Task = "cells",
    model: str | None = None,
    threshold: float | None = None,
    device: str = "auto",
    feedback: Feedback = QUIET,
) -> None:
    """Write a table for each image: column, row and score, in pixels counted from 0. A stack adds the section.

    Parameters
    ----------
    images
        The files, their pixel size and their channels.
    out
        A `.tsv` or `.csv` file, or a folder.
    task
        Which shipped network: `cells` or `retrograde`.
    model
        A model's file in its place, or `classical`.
    threshold
        A probability, in place of the model's.
    device, feedback
        Where to compute, and whom to tell of each file.
    """
    pixel_mm = images.pixel_mm
    device = resolve_device(device)
    sources = images.open(feedback, finds_cells=True)
    network = choose_model(pixel_mm, task, model, threshold, feedback)
    outputs = name_outputs(images, out, sources, (".tsv", ".csv"))
    for stem, source in sources.items():
        header, rows = cell_table(source, network, pixel_mm, device)
        write_table(outputs[stem], header, rows)
        feedback.say(f"{outputs[stem]}: {len(rows)} cell{'' if len(rows) == 1 else 's'}")
