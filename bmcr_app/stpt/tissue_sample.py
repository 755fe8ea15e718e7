"""Crops that are spread evenly over a brain's tissue, for the recovery test."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.stpt.recovery import BRIGHTNESSES
from bmcr_app.stpt.sums import native_grid
from bmcr_app.stpt.windows import Box

_SIDE_PX = 128
_LEAST_SIDE_MM = 0.1
_CROPS = (6, 300)
_SHARE_OF_WORK = 0.01  # the pixels that the test segments, over the tissue's


@dataclass(frozen=True, eq=False)
class CropPlace:
    """Rows and columns of the section in a slot of the canvas, and which of their pixels show tissue."""

    slot: int
    box: Box
    is_tissue: Array


def _box_around(centre: Array, shape: Array, canvas: Grid) -> Box:
    top, left = np.clip(np.rint(centre - shape / 2).astype(int), 0, canvas.shape[1:] - shape).tolist()
    return slice(top, top + int(shape[0])), slice(left, left + int(shape[1]))


def _bins(canvas: Grid, axis: int, indices: Array) -> Array:
    """The native grid's bins that hold these sections, rows or columns of the canvas."""
    native = native_grid(canvas)
    move = np.linalg.solve(native.affine, canvas.affine)
    return np.clip(np.rint(move[axis, axis] * indices + move[axis, 3]).astype(int), 0, native.shape[axis] - 1)


def sample_tissue(tissue: Volume, canvas: Grid, slots: Sequence[int], seed: int = 0) -> Iterator[CropPlace]:
    """Place crops by stratified random sampling, so that every part of the tissue is as likely to be in one.

    Parameters
    ----------
    tissue : Volume
        A mask of imaged tissue on the native grid, with its axes in any order.
    canvas : Grid
        Of the stitched sections.
    slots : sequence of int
        The sections that count.
    seed : int

    Yields
    ------
    CropPlace
        From 6 to 300, more for more tissue; none if there is no tissue.
    """
    native, pixel_mm = native_grid(canvas), canvas.spacing[1:]
    mask, planes = tissue.like(native).data, _bins(canvas, 0, np.array(slots, int))
    ends = np.cumsum([np.count_nonzero(mask[plane]) for plane in planes])
    if not ends.any():
        return
    side_mm = max(_SIDE_PX * pixel_mm.max(), _LEAST_SIDE_MM)
    shape = np.minimum(np.rint(side_mm / pixel_mm).astype(int), canvas.shape[1:])
    tissue_px = ends[-1] * math.prod(native.spacing[1:] / pixel_mm)
    count = int(np.clip(_SHARE_OF_WORK * tissue_px / (shape.prod() * (len(BRIGHTNESSES) + 2)), *_CROPS))
    ranks = (np.arange(count) + np.random.default_rng(seed).random(count)) * ends[-1] / count
    for rank in ranks.astype(int):
        which = int(np.searchsorted(ends, rank, side="right"))
        plane = mask[planes[which]]
        voxel = np.argwhere(plane)[rank - ends[which]]  # counted back from the section's last
        box = _box_around(canvas.to_index(native.to_world([0, *voxel]))[1:], shape, canvas)
        rows, columns = (_bins(canvas, axis, np.arange(span.start, span.stop)) for axis, span in enumerate(box, 1))
        yield CropPlace(slots[which], box, plane[np.ix_(rows, columns)])
