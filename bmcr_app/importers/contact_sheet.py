"""A few sections of each channel at one scale, as they are stored, with the side of the brain at each edge."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from bmcr_app.core.geometry import Array
from bmcr_app.io.images.slides import resized

PANEL = 400
_MARGIN, _CAPTION, _TITLE, _FONT = 26, 24, 56, 16
_CELL = PANEL + 4 * _MARGIN
_OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))
_PAPER, _INK, _SIDES = "#202020", "white", "#ffd24d"
_SHOWN_PERCENTILES = (0.5, 99.9)


@dataclass(frozen=True)
class SheetPanel:
    """One grey channel or three colours, as (channel, row, column), and the (row, column) size that they span."""

    pixels: Array
    size_mm: Sequence[float]

    @classmethod
    def of(cls, pixels: Array, pixel_mm: Sequence[float]) -> SheetPanel:
        return cls(
            resized(pixels, *small_shape(pixels.shape[1:])).copy(), np.multiply(pixels.shape[1:], pixel_mm).tolist()
        )


def small_shape(shape: Sequence[int]) -> list[int]:
    return [max(1, round(size * min(1, PANEL / max(shape)))) for size in shape]


def axis_ends(direction: str) -> tuple[str, str]:
    """The sides at the start and at the end of an axis that increases towards `direction`."""
    return _OPPOSITE[direction], direction


def _window(thumbnails: Sequence[SheetPanel]) -> tuple[float, float]:
    """One for all of a channel's sections. A photograph keeps its colours."""
    first = thumbnails[0].pixels
    if len(first) == 3 and first.dtype == np.uint8:
        return 0, 255
    values = np.concatenate([one.pixels[np.isfinite(one.pixels)] for one in thumbnails]).astype(float)
    if not values.size:
        return 0, 1
    low, high = np.percentile(values, _SHOWN_PERCENTILES)
    high = high if high > low else values.max()
    return (low, high) if high > low else (min(low, 0), max(2 * high, 1))


def _picture(thumbnail: SheetPanel, window: tuple[float, float], pixels_per_mm: float) -> Image.Image:
    low, high = window
    shown = np.clip((np.nan_to_num(thumbnail.pixels.astype(float)) - low) / (high - low), 0, 1)
    colours = np.moveaxis(np.broadcast_to(np.rint(255 * shown).astype(np.uint8), (3, *shown.shape[1:])), 0, 2)
    height, width = (max(1, round(size * pixels_per_mm)) for size in thumbnail.size_mm)
    return Image.fromarray(np.ascontiguousarray(colours)).resize((width, height), Image.Resampling.BILINEAR)


def _round_length(most_mm: float) -> float:
    decade = 10 ** math.floor(math.log10(most_mm))
    return max(step * decade for step in (1, 2, 5) if step * decade <= most_mm)


def draw_contact_sheet(thumbnails: Mapping[str, Mapping[int, SheetPanel]], orientation: str, title: str) -> Image.Image:
    """A row for each channel and a column for each section. Matplotlib would take a second to load."""
    sizes = np.array([one.size_mm for row in thumbnails.values() for one in row.values()])
    pixels_per_mm = PANEL / sizes.max()
    row_height = round(sizes[:, 0].max() * pixels_per_mm) + 2 * _MARGIN + _CAPTION
    columns = max(2, *map(len, thumbnails.values()))
    sheet = Image.new("RGB", (columns * _CELL, _TITLE + len(thumbnails) * row_height + 2 * _MARGIN), _PAPER)
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(_FONT)
    (left, right), (top, bottom), (front, back) = map(axis_ends, orientation)
    heading = f"{title}\nOrientation {orientation}: section numbers increase from {front} to {back}"
    pen.text((_MARGIN, 8), heading, _INK, font)
    for row, (channel, sections) in enumerate(thumbnails.items()):
        window = _window(list(sections.values()))
        for column, (number, thumbnail) in enumerate(sections.items()):
            picture = _picture(thumbnail, window, pixels_per_mm)
            x, y = column * _CELL + 2 * _MARGIN, _TITLE + row * row_height + _CAPTION + _MARGIN
            sheet.paste(picture, (x, y))
            pen.text((x, y - _MARGIN - _CAPTION + 6), f"{channel}, section {number}", _INK, font)
            width, height, gap = picture.width, picture.height, _MARGIN / 2
            edges = {left: (-gap, height / 2), right: (width + gap, height / 2)}
            edges |= {top: (width / 2, -gap), bottom: (width / 2, height + gap)}
            for side, (across, down) in edges.items():
                pen.text((x + across, y + down), side, _SIDES, font, anchor="mm")
    bar_mm = _round_length(sizes.max() / 2)
    end, level = _MARGIN + round(bar_mm * pixels_per_mm), sheet.height - _MARGIN
    pen.rectangle((_MARGIN, level - 2, end - 1, level + 2), _INK)
    pen.text((end + 10, level), f"{bar_mm:g} mm", _INK, font, anchor="lm")
    return sheet
