"""Check a tiled series' pixel size against its overlaps, at an import or when a run is planned."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bmcr_app.core.errors import UnreadableError
from bmcr_app.core.geometry import Array
from bmcr_app.io.tiles.pixels import read_anatomy
from bmcr_app.io.tiles.series import Section
from bmcr_app.io.tiles.stack import SectionStack
from bmcr_app.stpt.pixel_size import differs, measure_pixel_size

Pixel = tuple[float, float]


def _in_words(pixel_mm: Pixel) -> str:
    return f"{pixel_mm[1] * 1000:g} × {pixel_mm[0] * 1000:g} µm"


def _measured(stack: SectionStack, sections: Sequence[Section]) -> Pixel | None:
    def background(section: int, tile: int) -> Array | None:
        try:
            return read_anatomy(stack, sections[section], tile)
        except UnreadableError:
            return None

    return measure_pixel_size(background, [section.positions_mm for section in sections], stack.pixel_mm)


def _use_measured(stack: SectionStack, pixel_mm: Pixel) -> tuple[SectionStack, list[str]]:
    text = (
        f"Pixels are {_in_words(pixel_mm)}, as measured from the stage's steps and the tiles' overlaps, and not the "
        f"nominal {_in_words(stack.pixel_mm)} of the Mosaic file."
    )
    return replace(stack, pixel_mm=pixel_mm), [text]


def _how_to_correct(used_mm: Pixel, measured_mm: Pixel, sidecar: str) -> str:
    error = np.prod(used_mm) / np.prod(measured_mm) - 1
    return (
        f"Pixels are taken as {_in_words(used_mm)}, but the stage's steps and the tiles' overlaps give "
        f"{_in_words(measured_mm)}, so volumes come out {abs(error):.0%} too {'large' if error > 0 else 'small'}. To "
        f"correct that, begin PixelSize in {sidecar} with {measured_mm[1] * 1000:g}, {measured_mm[0] * 1000:g} "
        '("PixelSizeUnits": "um"). The brain is then stitched anew.'
    )


def settle_pixel_size(
    stack: SectionStack, sections: Sequence[Section], source: str, sidecar: str, stitched_mm: Pixel | None = None
) -> tuple[SectionStack, list[str]]:
    """Check a tiled series' pixel size against the stage's steps and the tiles' overlaps, and choose the one to use.

    Parameters
    ----------
    stack : SectionStack
        The series, with the pixel size that its files give.
    sections : sequence of Section
        Its tiles and their stage positions.
    source : {"nominal", "doubtful", "stated"}
        Where that size comes from. A nominal size is replaced by the measured one if they differ by more than 1%. A
        doubtful size only gets a warning, and a stated one is not checked.
    sidecar : str
        The name of the file in which the user can state another size.
    stitched_mm : (float, float), optional
        The pixel height and width with which the brain was stitched before. They are kept, because a change would
        stitch every section again.

    Returns
    -------
    stack : SectionStack
        With the pixel size to use.
    warnings : list of str
    """
    if source == "stated" or not stack.tiled:
        return stack, []
    was_measured = source == "nominal" and stitched_mm and not np.allclose(stitched_mm, stack.pixel_mm, 1e-6, 0)
    measured_mm = _measured(stack, sections)
    if stitched_mm and was_measured:
        kept = round(stitched_mm[0] * 1000, 6) / 1000, round(stitched_mm[1] * 1000, 6) / 1000
        if not differs(kept, measured_mm or kept):
            return _use_measured(stack, kept)
        stack = replace(stack, pixel_mm=kept)
    if measured_mm is None:
        text = f"The tiles' overlaps do not show the pixel size, so the nominal {_in_words(stack.pixel_mm)} is taken."
        advice = f"It may be 10% off: if you know the true size, state PixelSize in {sidecar}."
        return stack, [f"{text} {advice}"] if source == "nominal" else []
    if not differs(stack.pixel_mm, measured_mm):
        return stack, []
    if source == "nominal" and not stitched_mm:
        return _use_measured(stack, measured_mm)
    return stack, [_how_to_correct(stack.pixel_mm, measured_mm, sidecar)]
