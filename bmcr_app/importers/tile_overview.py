"""An overview of tiles, which are laid at their stage positions without stitching."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bmcr_app.core.errors import UnreadableError
from bmcr_app.core.geometry import Array
from bmcr_app.importers.contact_sheet import SheetPanel, small_shape
from bmcr_app.importers.overview import ImportOverview, sample_readable
from bmcr_app.io.images.slides import resized
from bmcr_app.io.tiles.pixels import read_anatomy, read_tile
from bmcr_app.io.tiles.series import Section, Series
from bmcr_app.io.tiles.stack import SectionStack

_SURVEYED_TILES = 100


def _arrangement(stack: SectionStack, sections: Sequence[Section]) -> Array:
    """What turns stage positions into rows and columns: stated, or found from the overlaps as a run finds it."""
    if stack.stage_known or not stack.tiled:
        return np.eye(2)
    from bmcr_app.stpt.survey import choose_patches, find_stage_arrangement  # slow to import

    def load(section: int, tile: int) -> list[Array] | None:
        try:
            return [read_anatomy(stack, sections[section], tile)]
        except UnreadableError:
            return None

    patches = choose_patches([section.positions_mm for section in sections], _SURVEYED_TILES)
    return find_stage_arrangement(load, patches, stack.tile_shape, stack.pixel_mm)


def _mosaic(stack: SectionStack, section: Section, corners: Array, shape: Sequence[int]) -> dict[str, SheetPanel]:
    """`corners` are the tiles' places on a canvas of that shape, in pixels."""
    small = small_shape(shape)
    scale = np.divide(small, shape)
    canvas, errors = np.zeros((len(stack.roles), *small), np.uint16), []
    for tile, corner in enumerate(corners):
        top, left = np.minimum(np.rint(corner * scale).astype(int), np.subtract(small, 1)).tolist()
        bottom, right = np.rint((corner + stack.tile_shape) * scale).astype(int).tolist()
        place = canvas[:, top : max(bottom, top + 1), left : max(right, left + 1)]
        try:
            place[:] = resized(np.stack(read_tile(stack, section, tile)), *place.shape[1:])
        except UnreadableError as error:
            errors.append(error)
    if len(errors) == len(corners):
        raise errors[0]
    size_mm = np.multiply(shape, stack.pixel_mm).tolist()
    return {role: SheetPanel(pixels[None], size_mm) for role, pixels in zip(stack.roles, canvas, strict=True)}


def tile_overview(series: Series, stack: SectionStack, sections: Sequence[Section]) -> ImportOverview:
    """Of a series and what `inspect_series` made of it."""
    arrangement = _arrangement(stack, sections)
    corners = [section.positions_mm @ arrangement / stack.pixel_mm for section in sections]
    origin = np.min([own.min(axis=0) for own in corners], axis=0)
    shape = np.rint(np.max([own.max(axis=0) for own in corners], axis=0) - origin + stack.tile_shape).astype(int)
    sample = sample_readable(range(len(sections)), lambda i: _mosaic(stack, sections[i], corners[i] - origin, shape))
    thumbnails = {role: {sections[i].number: own[role] for i, own in sample.items()} for role in stack.roles}
    channels = {role: f"channel {number + 1}" for role, number in zip(stack.roles, stack.channels, strict=True)}
    acquisition = replace(series.acquisition, pixel_mm=stack.pixel_mm, spacing_mm=stack.spacing_mm)
    numbers = [section.number for section in sections]
    return ImportOverview("two-photon", numbers, channels, shape.tolist(), acquisition, thumbnails, slots=stack.slots)
