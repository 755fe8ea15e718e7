"""Aligned sections at full resolution, on evenly spaced planes. Images are (channel, row, column)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import cv2
import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.histology.placement import Placement, SectionMap
from bmcr_app.histology.planes import mapped_grid, to_pixels
from bmcr_app.histology.series import ImageGeometry
from bmcr_app.histology.volumes import stage_positions

_BLOCK_COLUMNS = 2048
_NEAR_GAPS = 0.75


def even_planes(
    placement: Placement, shown: Mapping[int, int], native: Grid, gap_mm: float, pixel_mm: float
) -> tuple[Grid, list[int | None]]:
    """Lay evenly spaced planes through placed sections, and choose the nearest section for each.

    Parameters
    ----------
    placement : Placement
    shown : mapping of int to int
        By rising depth, each section and the one whose image it shows.
    native : Grid
        The planes cover this grid's rows and columns.
    gap_mm, pixel_mm : float
        The distance between the planes, and the size of their pixels.

    Returns
    -------
    grid : Grid
        Indexed (plane, row, column).
    sections : list of int or None
        Whose image each plane shows. None where no section is near.
    """
    orientation = placement.orientation
    numbers = list(shown.values())
    depths = np.array([placement.maps[number].depth_mm for number in shown])
    shape = (round(np.ptp(depths) / gap_mm) + 1, *np.ceil(native.extent[1:] / pixel_mm - 1e-4))
    middles = [positions.mean() for positions in stage_positions(native, orientation)[1:]]
    phase = np.median((depths - depths[0] + gap_mm / 2) % gap_mm - gap_mm / 2)
    first = (depths[0] + phase, *(middles - pixel_mm * (np.array(shape[1:]) - 1) / 2))
    grid = Grid.of_sections(shape, (gap_mm, pixel_mm, pixel_mm), first, orientation)
    distances = np.abs(stage_positions(grid, orientation)[0][:, None] - depths)
    return grid, [numbers[row.argmin()] if row.min() < _NEAR_GAPS * gap_mm else None for row in distances]


def shape_at(geometry: ImageGeometry, pixel_mm: float) -> tuple[int, ...]:
    """An image's shape when it is reduced to that pixel size. It is never enlarged."""
    extent = np.multiply(geometry.shape, geometry.pixel_mm)
    return tuple(np.clip(np.rint(extent / pixel_mm), 1, geometry.shape).astype(int).tolist())


def warp_in_bands(
    image: Array, geometry: ImageGeometry, where: SectionMap, grid: Grid, orientation: str, band_rows: int
) -> Iterator[Array]:
    """Resample a section onto a plane of a grid, bilinearly, a band of rows at a time.

    Parameters
    ----------
    image : ndarray, shape (channels, rows, columns)
        The whole section, at any reduction. Floats up to 1 are taken as shares of 255.
    geometry : ImageGeometry
        Of the image as it is stored.
    where : SectionMap
        From the plane to mm from the middle of the image.
    grid : Grid
        Indexed (plane, row, column).
    orientation : str
        That of the stage.
    band_rows : int

    Yields
    ------
    ndarray of uint16, shape (channels, band_rows, columns)
        From top to bottom. The last may be lower.
    """
    if image.dtype.kind == "f":
        image = np.clip(image * (255 if image.max() <= 1 else 1), 0, 65535).astype(np.uint16)
    shape = np.array(image.shape[1:])
    pixel_mm = np.multiply(geometry.shape, geometry.pixel_mm) / shape
    where = replace(where, matrix=to_pixels(shape, pixel_mm) @ where.matrix)
    _, rows, columns = stage_positions(grid, orientation)
    blocks = np.split(columns, range(_BLOCK_COLUMNS, len(columns), _BLOCK_COLUMNS))
    for band in np.split(rows, range(band_rows, len(rows), band_rows)):
        yield np.concatenate([_warp_block(image, where, band, block) for block in blocks], axis=2).astype(np.uint16)


def _warp_block(image: Array, where: SectionMap, rows_mm: Array, columns_mm: Array) -> Array:
    """OpenCV warps only images of less than 32,768 pixels a side, so the part that is needed is cut out."""
    rows, columns = mapped_grid(where, rows_mm, columns_mm)
    top, left = (max(0, int(along.min()) - 1) for along in (rows, columns))
    bottom, right = (max(0, int(along.max()) + 3) for along in (rows, columns))
    part = image[:, top:bottom, left:right]
    if not part.size:
        return np.zeros((len(image), *rows.shape), image.dtype)
    return np.array([cv2.remap(channel, columns - left, rows - top, cv2.INTER_LINEAR) for channel in part])
