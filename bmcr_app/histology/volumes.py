"""Placed sections as volumes. Grids here are indexed (section, row, column), as the stage is."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import cv2
import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.histology.placement import SectionMap, stage_axes

_LONGEST_BRIDGE = 4.5  # usual gaps
_MARGIN_MM = 0.2


def usual_gap(depths: Array, otherwise_mm: float) -> float:
    return round(float(np.median(np.diff(np.sort(depths)))), 9) if len(depths) > 1 else otherwise_mm


def stage_positions(grid: Grid, orientation: str) -> list[Array]:
    """The depths, rows and columns of a grid's voxels, in mm."""
    first = grid.affine[:3, 3] @ stage_axes(orientation)
    return [start + step * np.arange(n) for start, step, n in zip(first, grid.spacing, grid.shape, strict=True)]


def grid_around(depths: Array, points_mm: Array, step_mm: float, pixel_mm: float, orientation: str) -> Grid:
    """The grid that starts at the first depth, and holds some (row, column) points with a margin."""
    margin = 0.05 * np.ptp(points_mm, axis=0).max() + _MARGIN_MM
    low, high = (
        np.rint((ends(points_mm, axis=0) + side * margin) / pixel_mm) for ends, side in ((np.min, -1), (np.max, 1))
    )
    shape = (round(np.ptp(depths) / step_mm) + 1, *(high - low + 1))
    return Grid.of_sections(shape, (step_mm, pixel_mm, pixel_mm), (depths.min(), *(low * pixel_mm)), orientation)


def _by_plane(fine: Array, planes: int) -> Array:
    return fine.reshape(len(fine), planes, -1).mean(axis=2)


def _within(planes_mm: Array, step_mm: float, count: int) -> Array:
    return (planes_mm[:, None] + step_mm * ((np.arange(count) + 0.5) / count - 0.5)).ravel()


def blend_weights(depths: Array, gap_mm: float, planes_mm: Array, step_mm: float) -> Array:
    """(section, plane): interpolation between sections. It bridges a few lost ones, but not a long gap."""
    at = _within(planes_mm, step_mm, max(1, round(step_mm / gap_mm)))
    weights = np.zeros((len(depths), len(at)), np.float32)
    spans = np.maximum(np.diff(np.r_[-np.inf, depths, np.inf]), 1e-6)
    for row, depth, before, after in zip(weights, depths, spans[:-1], spans[1:], strict=True):
        span, distance = np.where(at < depth, before, after), np.abs(at - depth)
        row[:] = np.where(
            span <= _LONGEST_BRIDGE * gap_mm, np.maximum(1 - distance / span, 0), distance <= 0.501 * gap_mm
        )
    weights /= np.maximum(weights.sum(axis=0), 1)  # two sections may have been found on one plane
    return _by_plane(weights * (weights > 1e-4), len(planes_mm))


def slab_weights(depths: Array, gap_mm: float, planes_mm: Array, step_mm: float) -> Array:
    """(section, plane): the share of each plane that a section stands for.

    Sections reach halfway to their neighbours, unless there is room for a lost one between them.
    """
    spans = np.diff(np.r_[-np.inf, depths, np.inf])
    reach = np.where(spans < 1.6 * gap_mm, spans, gap_mm) / 2
    low, high = (depths - reach[:-1])[:, None], (depths + reach[1:])[:, None]
    shares = (np.minimum(high, planes_mm + step_mm / 2) - np.maximum(low, planes_mm - step_mm / 2)) / step_mm
    return np.where(shares > 1e-4, shares, 0).astype(np.float32)


def stack_planes(grid: Grid, weights: Array, plane_of: Callable[[int], Array]) -> Volume:
    """The weighted sum of sections' planes, of which only one is in memory at a time."""
    data = np.zeros(grid.shape, np.float32)
    for index, row in enumerate(weights):
        if row.any():
            plane = plane_of(index)
            for slot in np.flatnonzero(row):
                data[slot] += row[slot] * plane
    return Volume(data, grid.affine)


def with_margin(mask: Array, pixel_mm: float) -> Array:
    """What was looked at of a section: its tissue, and a little more for the errors of alignment."""
    distances = cv2.distanceTransform((mask < 0.5).astype(np.uint8), cv2.DIST_L2, 3)
    return (distances * pixel_mm <= _MARGIN_MM).astype(np.float32)


def even_staining(levels: Sequence[float]) -> Array:
    """Factors that bring each section's strength of stain to that of the sections around it."""
    logs = np.log(np.maximum(levels, 1e-6))
    return np.exp(ndimage.gaussian_filter1d(ndimage.median_filter(logs, 9, mode="reflect"), 4) - logs)


def extent_on_plane(where: SectionMap, points: Array) -> Array:
    """The two corners of the box around some points of a section, once it is placed."""
    placed = where.from_image(points[:: max(1, len(points) // 300)])
    return np.array([placed.min(axis=0), placed.max(axis=0)])
