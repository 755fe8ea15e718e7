"""Placed sections as volumes. Grids here are indexed (section, row, column), as the stage is."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.histology.placement import Placement, SectionMap, stage_axes
from bmcr_app.histology.planes import SectionLayers
from bmcr_app.histology.series import MountedSeries
from bmcr_app.histology.thumbnails import MaskedSeries
from bmcr_app.spaces.resample import average_for, sample_onto
from bmcr_app.spaces.transforms import Transform

_LONGEST_BRIDGE = 4.5  # usual gaps
_MARGIN_MM = 0.2
_HALF = 0.4999  # so that a voxel midway between tissue and glass is tissue, however it is rounded


@dataclass(frozen=True, eq=False)
class SeriesVolumes:
    """The signal, the tissue's mask, and the share of each voxel that a section stands for."""

    image: Volume
    mask: Volume
    coverage: Volume


def stack_series(masked: MaskedSeries, placement: Placement, shown: Mapping[int, int], grid: Grid) -> SeriesVolumes:
    """Resample placed sections into volumes.

    Bright-field sections are normalised in staining intensity. Of fluorescent ones the retrograde channel is taken
    as it is, since there brightness is the result.

    Parameters
    ----------
    masked : MaskedSeries
    placement : Placement
    shown : mapping of int to int
        By rising depth, each section and the one whose image it shows.
    grid : Grid
        Indexed (section, row, column).

    Returns
    -------
    SeriesVolumes
        On that grid. Image and mask are interpolated between sections. Coverage is not, so a lost section is a gap.
    """
    series, numbers = masked.series, list(shown.values())
    depths = np.array([placement.maps[number].depth_mm for number in shown])
    planes, rows, columns = stage_positions(grid, placement.orientation)
    pixel_mm = float(grid.spacing[1:].min())
    channel = series.roles.index("retrograde") if series.roles else 0
    gains = [1.0] * len(numbers) if series.roles else even_staining([_mean_stain(masked, n) for n in numbers])

    def on_plane(index: int, *, signal: bool) -> Array:
        number = numbers[index]
        thumbnail = masked.thumbnail(number)
        layer = gains[index] * thumbnail.signal[channel] * thumbnail.mask if signal else thumbnail.mask
        section = SectionLayers(np.array([layer], np.float32), series.images[number].thumbnail_pixel_mm)
        return section.sampled(map_in_mm(series, placement, number), rows, columns, pixel_mm, slice(None))[0]

    blend = blend_weights(depths, series.usual_gap_mm, planes, grid.spacing[0])
    slabs = slab_weights(depths, series.usual_gap_mm, planes, grid.spacing[0])
    mask = _as_mask(stack_planes(grid, blend, lambda index: on_plane(index, signal=False)))
    image = stack_planes(grid, blend, lambda index: on_plane(index, signal=True))
    coverage = stack_planes(grid, slabs, lambda index: with_margin(on_plane(index, signal=False), pixel_mm))
    np.minimum(coverage.data, 1, out=coverage.data)
    return SeriesVolumes(image, mask, coverage)


def resample_volumes(volumes: SeriesVolumes, grid: Grid, transform: Transform) -> SeriesVolumes:
    """The volumes on another space's grid, averaged first where that is coarser."""
    averaged = [average_for(volume, grid, transform) for volume in (volumes.image, volumes.mask, volumes.coverage)]
    image, tissue, coverage = sample_onto(averaged, grid, transform)
    return SeriesVolumes(image, _as_mask(tissue), coverage.with_data(coverage.data.clip(0, 1)))


def _as_mask(shares: Volume) -> Volume:
    return shares.with_data(shares.data > _HALF)


def _mean_stain(masked: MaskedSeries, number: int) -> float:
    thumbnail = masked.thumbnail(number)
    mask = thumbnail.mask.astype(np.float32)
    return float((thumbnail.signal[0] * mask).sum() / mask.sum())


def map_in_mm(series: MountedSeries, placement: Placement, number: int) -> SectionMap:
    """A placed section's map to mm from the middle of its image, as alignment has it, and not to its pixels."""
    where = placement.maps[number]
    return replace(where, matrix=np.linalg.solve(series.images[number].mm_to_pixels, where.matrix))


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
    """Factors that normalise each section's staining intensity to that of the sections around it."""
    logs = np.log(np.maximum(levels, 1e-6))
    return np.exp(ndimage.gaussian_filter1d(ndimage.median_filter(logs, 9, mode="reflect"), 4) - logs)


def extent_on_plane(where: SectionMap, points: Array) -> Array:
    """The two corners of the box around some points of a section, once it is placed."""
    placed = where.from_image(points[:: max(1, len(points) // 300)])
    return np.array([placed.min(axis=0), placed.max(axis=0)])
