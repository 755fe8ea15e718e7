"""Apply a user's corrections to masks and cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial import cKDTree

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.strokes import Stroke
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.spaces.resample import resample_labels, sample_nearest
from bmcr_app.stpt.injection import nearest_site
from bmcr_app.stpt.settings import MOST_SITES
from bmcr_app.stpt.sites import numbered_pieces
from bmcr_app.stpt.sums import native_grid

DELETE_WITHIN_MM = 0.05
"""A point picked on the 50 µm maps is only that exact."""

DRAWN_GAP_MM = 0.2
"""Pieces of a drawn site that are nearer to each other are one site."""

_SAME_CELL_MM = 0.006
"""A cell's radius: the centres of two cells in one plane are farther apart."""

_SAMPLES = 5
"""Along each side of a voxel, to find how much of it a stroke covers."""


def mask_on(grid: Grid, mask: Volume, where: object) -> Volume:
    """A drawn mask on the subject's grid, whatever grid it was saved on."""
    placed = mask if mask.grid.matches(grid) else resample_labels(mask, grid)
    if mask.data.any() and not placed.data.any():
        raise DataError(
            f"{where} marks nothing inside the imaged volume, whose centre is at {grid.centre.round(1).tolist()} mm. "
            "Draw it on one of the subject's space-2PE images, and save it with that header."
        )
    return placed


def _covered_shares(stroke: Stroke, canvas: Grid, native: Grid) -> tuple[tuple[slice, ...], Array]:
    """A box of the bins of a section, and the share of each that the stroke covers."""
    ends = native.to_index(canvas.to_world(np.insert(stroke.bounds[:, ::-1] - 0.5, 0, 0, axis=1)))[:, 1:]
    first, last = np.clip(np.rint(ends).astype(int), 0, np.array(native.shape[1:]) - 1)
    corner, step = canvas.to_index(native.to_world((0, -0.5, -0.5)))[1:] + 0.5, (native.spacing / canvas.spacing)[1:]
    rows, columns = (
        corner[axis] + step[axis] * (np.arange(_SAMPLES * first[axis], _SAMPLES * (last[axis] + 1)) + 0.5) / _SAMPLES
        for axis in range(2)
    )
    covered = stroke.covers(rows, columns).reshape(-1, _SAMPLES, len(columns) // _SAMPLES, _SAMPLES)
    return tuple(map(slice, first, last + 1)), covered.mean(axis=(1, 3))


def draw_strokes(
    mask: Volume, strokes: Sequence[Stroke], canvas: Grid, slots: Mapping[int, int], *, generous: bool = False
) -> Volume:
    """Apply strokes to a mask at 50 µm.

    Parameters
    ----------
    mask
        On the grid of the native maps. It is not changed.
    strokes
        In the pixels of the `canvas`, in their order.
    canvas
        The grid of the stitched sections.
    slots
        Each section's plane on the canvas, by its number.
    generous
        Whether a stroke adds every voxel that it touches, as one round an artefact must. Otherwise, and always when
        it erases, it takes the voxels of which it covers half.
    """
    native, drawn = native_grid(canvas), mask.with_data(mask.data.astype(bool))
    planes = drawn.like(native).data  # a view
    for stroke in strokes:
        first, last = sorted(slots[number] for number in (stroke.section, stroke.last_section))
        depths = native.to_index(canvas.to_world([(first - 0.49, 0, 0), (last + 0.49, 0, 0)]))[:, 0]
        start, end = np.clip(np.rint(depths).astype(int), 0, len(planes) - 1)
        box, shares = _covered_shares(stroke, canvas, native)
        planes[start : end + 1, *box][:, shares > (0 if generous and stroke.adds else 0.5)] = stroke.adds
    return drawn


def redraw_sites(sites: Volume, strokes: Sequence[Stroke], canvas: Grid, slots: Mapping[int, int]) -> Volume:
    """Numbered sites with strokes on them. What is added joins the site beside it, or else is a further site."""
    drawn, result = draw_strokes(sites, strokes, canvas, slots), sites.with_data(np.zeros(sites.data.shape, np.uint8))
    if not drawn.data.any():
        return result
    near = drawn.crop(box := bounding_box(drawn.data))
    numbers, pieces = np.where(near.data, sites.data[box], 0).astype(np.uint8), numbered_pieces(near, DRAWN_GAP_MM)
    for piece in (pieces == number for number in range(1, pieces.max() + 1)):
        added = np.nonzero(piece & (numbers == 0))
        beside = nearest_site(near.with_data(numbers * piece), near.grid.to_world(np.transpose(added)))
        numbers[added] = np.where(beside, beside, min(int(numbers.max()) + 1, MOST_SITES))
    # A site that was erased leaves no gap among the numbers.
    result.data[box][near.data] = 1 + np.unique(numbers[near.data], return_inverse=True)[1]
    return result


def check_inside(grid: Grid, points: Array, where: object) -> None:
    indices = grid.to_index(points)
    for point in points[((indices < -1) | (indices > grid.shape)).any(axis=1)][:1]:
        raise DataError(
            f"{where}: the point {point.tolist()} lies outside the imaged volume, whose centre is at "
            f"{grid.centre.round(1).tolist()}. Give RAS millimetres, as in the subject's space-2PE images."
        )


def edit_cells(
    cells: Array, added: Array, deleted: Array, canvas: Grid, imaged: Volume, where: object
) -> tuple[Array, list[str]]:
    """The cells that lie in what was `imaged`, with a user's edits, and any warnings.

    Rows begin with their place on the canvas. A cell that was added has only that, and NaN in the other columns.
    """
    check_inside(canvas, np.concatenate([added, deleted]), where)
    cells = cells[sample_nearest(imaged, canvas.to_world(cells[:, :3])) > 0]
    is_imaged = sample_nearest(imaged, added) > 0
    # A cell in an excluded region is gone already, so its deletion would take a neighbour.
    keep, missed = cells_to_keep(canvas.to_world(cells[:, :3]), deleted[sample_nearest(imaged, deleted) > 0])
    cells, places = cells[keep], canvas.to_index(added[is_imaged])
    twins = _twins_of(places, cells[:, :3], canvas)
    by_hand = np.column_stack([places, np.full((len(places), cells.shape[1] - 3), np.nan)])
    counts = {
        "of the cells to delete have no detected cell within 50 µm, so nothing was deleted.": missed,
        "added cell(s) lie where nothing was imaged, and are not counted.": int((~is_imaged).sum()),
        "added cell(s) lie within 6 µm of a detected cell, and are counted in its place.": len(twins),
    }
    warnings = [f"{count} {text}" for text, count in counts.items() if count]
    return np.concatenate([np.delete(cells, twins, axis=0), by_hand]), warnings


def _twins_of(added: Array, detected: Array, canvas: Grid) -> Array:
    """The rows of the detected cells that were also added, as when another model finds what the first one missed."""
    reach_mm = max(canvas.spacing[0] / 2, _SAME_CELL_MM), _SAME_CELL_MM, _SAME_CELL_MM
    scale = canvas.spacing / reach_mm
    distance, nearest = cKDTree(detected * scale).query(added * scale)
    return np.unique(nearest[distance <= 1])


def cells_to_keep(cells: Array, deleted: Array) -> tuple[Array, int]:
    """Each deleted point takes away the one cell nearest to it. Also returns how many points had none nearby."""
    keep = np.ones(len(cells), bool)
    if not len(cells) or not len(deleted):
        return keep, len(deleted)
    distance, nearest = cKDTree(cells).query(deleted)
    keep[nearest[distance <= DELETE_WITHIN_MM]] = False
    return keep, int((distance > DELETE_WITHIN_MM).sum())
