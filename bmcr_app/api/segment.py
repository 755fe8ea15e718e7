"""Mark the tracer in image files."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.api.networks import ImageInputs, choose_model, name_outputs, write_stack
from bmcr_app.core.device import resolve_device
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.core.geometry import Array
from bmcr_app.nets.sections import Source

if TYPE_CHECKING:
    from bmcr_app.nets.model import Model


def masks_of(source: Source, model: Model | None, pixel_mm: tuple[float, float], device: str) -> Iterator[Array]:
    """One mask a section, by the classical method if there is no model."""
    if model is None:
        from bmcr_app.stpt.classical import segment_image as segment
    else:
        from bmcr_app.nets.inference import NetSegmenter

        segment = NetSegmenter(model, device=device, levels=source.levels(model))
    for tracer, *background in source.sections():
        yield segment(tracer, background[0] if background else None, pixel_mm)


def segment_files(
    images: ImageInputs,
    out: Path,
    *,
    model: str | None = None,
    threshold: float | None = None,
    device: str = "auto",
    feedback: Feedback = QUIET,
) -> None:
    """Write an 8-bit TIFF for each image, which is 1 on tracer and 0 elsewhere.

    Parameters
    ----------
    images
        The files, their pixel size and their channels.
    out
        A `.tif` file, or a folder.
    model
        A model's file in place of the shipped one, or `classical`.
    threshold
        A probability, in place of the model's.
    device, feedback
        Where to compute, and whom to tell of each file.
    """
    pixel_mm = images.pixel_mm
    device = resolve_device(device)
    sources = images.open(feedback, finds_cells=False)
    network = choose_model(pixel_mm, "tracer", model, threshold, feedback)
    outputs = name_outputs(images, out, sources, (".tif", ".tiff"))
    for stem, source in sources.items():
        write_stack(outputs[stem], masks_of(source, network, pixel_mm, device), source.image.size, pixel_mm[0])
        feedback.say(str(outputs[stem]))
