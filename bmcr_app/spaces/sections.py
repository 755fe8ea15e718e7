"""Resample a stack of full-resolution sections into a template's space, a block at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.spaces.sampling import map_columns
from bmcr_app.spaces.transforms import Transform

ReadLevel = Callable[[int, slice, slice], Sequence[Array]]
"""Every channel of a section, by its slot, in some rows and columns of one pyramid level."""

_LATTICE_MM = 0.04
_BLOCK_COLUMNS = 512
_INTERLEAVED = 4  # OpenCV interpolates so many channels in little more than the time of one
_NO_WEIGHT = 1e-3


def coronal_grid(template: Grid, pixel_mm: float, spacing_mm: float) -> Grid:
    """Coronal sections over a template's extent, indexed (section, row, column), with orientation RIP."""
    spacing = np.array([spacing_mm, pixel_mm, pixel_mm])
    shape = np.ceil(np.ptp(template.corners, axis=0)[[1, 2, 0]] / spacing - 1e-4)
    centred = Grid.of_sections(shape, spacing, -spacing * (shape - 1) / 2, "RIP")
    centred.affine[:3, 3] += template.centre
    return centred


def pyramid_level(canvas: Grid, grid: Grid, levels: int) -> int:
    """The coarsest level whose pixels are no larger than the grid's. Its averaging keeps thin axons from aliasing."""
    return int(np.clip(np.floor(np.log2(grid.spacing[1] / canvas.spacing[1:].max()) + 0.25), 0, levels - 1))


class _Block:
    """Where the pixels of a block of one output plane lie on the canvas.

    The transform is smooth, so it is evaluated on a lattice and interpolated. The lattice belongs to the whole
    section, not to the block, which is why blocks meet without seams.
    """

    def __init__(self, canvas: Grid, grid: Grid, transform: Transform, plane: int, rows: slice, columns: slice) -> None:
        step = max(1, int(_LATTICE_MM / grid.spacing[1]))
        down, across = (range(part.start // step - 1, -(-part.stop // step) + 1) for part in (rows, columns))
        to_grid = np.array([[0, 0, 1, plane], [0, step, 0, 0], [step, 0, 0, 0], [0, 0, 0, 1]], float)
        to_grid[1:3, 3] = (np.array([down.start, across.start]) + 0.5) * step - 0.5
        points = transform.map_grid(Grid((len(across), len(down), 1), grid.affine @ to_grid))
        self._nodes = map_columns(np.linalg.inv(canvas.affine), points).astype(np.float32).reshape(3, len(down), -1)
        self._step, self._size = step, np.array(canvas.shape)
        self._inner = tuple(
            slice(part.start - nodes.start * step, part.stop - nodes.start * step)
            for part, nodes in ((rows, down), (columns, across))
        )
        self.lowest, self.highest = self._nodes.min(axis=(1, 2)), self._nodes.max(axis=(1, 2))
        self.misses = bool((self.highest < -0.5).any() or (self.lowest >= self._size - 0.5).any())

    def _enlarged(self, nodes: Array) -> Array:
        return cv2.resize(nodes, None, fx=self._step, fy=self._step)[self._inner]

    @cached_property
    def depths(self) -> Array:
        """Each pixel's fractional slot; far from any, where it lies beyond the canvas."""
        depths = self._enlarged(self._nodes[0])
        if (self.lowest >= 0).all() and (self.highest <= self._size - 1).all():
            return depths
        beyond = np.zeros(depths.shape, bool)
        for nodes, size in zip(self._nodes, self._size, strict=True):
            along = self._enlarged(nodes)
            beyond |= (along < -0.5) | (along >= size - 0.5)
        return np.where(beyond, np.float32(-2), depths.clip(0, self._size[0] - 1))

    @property
    def slots(self) -> range:
        first, last = np.clip([self.lowest[0], np.ceil(self.highest[0])], 0, self._size[0] - 1).astype(int)
        return range(first, last + 1)

    def places(self, level: int, corner: Array) -> tuple[Array, Array]:
        """Each pixel's column and row in a pyramid level, counted from a corner (row, column) there."""
        rows, columns = ((self._nodes[axis + 1] + 0.5) / 2**level - np.float32(0.5 + corner[axis]) for axis in range(2))
        return self._enlarged(columns), self._enlarged(rows)


@dataclass(frozen=True)
class Layer:
    """One pyramid level of the source. Labels take the nearest pixel; intensities are interpolated."""

    read: ReadLevel
    channels: int
    level: int = 0
    labels: bool = False


def _interleaved(channels: Sequence[Array]) -> list[Array]:
    """Groups of channels as (row, column, channel). The last is filled up with repeats."""
    if len(channels) == 1:
        return list(channels)
    filled = [*channels, *[channels[0]] * (-len(channels) % _INTERLEAVED)]
    return [cv2.merge(filled[start : start + _INTERLEAVED]) for start in range(0, len(filled), _INTERLEAVED)]


def _add_section(totals: Array, groups: list[Array], depths: Array, slot: int, places: tuple[Array, Array]) -> None:
    """Add one section's share to the pixels that lie within a slot of it. Masks take the nearest pixel, whole."""
    is_mask = totals.dtype == np.uint8
    near = (depths >= slot - 0.5) & (depths < slot + 0.5) if is_mask else np.abs(depths - slot) < 1 - _NO_WEIGHT
    left, top, width, height = cv2.boundingRect(near.view(np.uint8))
    if not width:
        return
    box, method = np.s_[top : top + height, left : left + width], cv2.INTER_NEAREST if is_mask else cv2.INTER_LINEAR
    weights = near[box] if is_mask else (1 - np.abs(depths[box] - slot)) * near[box]
    sampled = (
        cv2.remap(one, places[0][box], places[1][box], method, borderMode=cv2.BORDER_REPLICATE) for one in groups
    )
    channels = (channel for group in sampled for channel in cv2.split(group))
    for total, channel in zip(totals, channels, strict=False):
        total[box] += channel * weights


def _sample_blocks(blocks: Sequence[_Block], layer: Layer, results: Array) -> None:
    """Several output planes at once, since a tilted block crosses much the same sections in each."""
    if not (reached := {plane: block for plane, block in enumerate(blocks) if not block.misses}):
        return
    ends = np.array([(block.lowest[1:], block.highest[1:]) for block in reached.values()])
    corner = np.maximum(ends.min(axis=(0, 1)) // 2**layer.level - 1, 0).astype(int)
    box = tuple(map(slice, corner, (ends.max(axis=(0, 1)) // 2**layer.level + 3).astype(int)))
    slots = {slot for block in reached.values() for slot in block.slots}
    sources = {slot: layer.read(slot, *box) for slot in slots}
    groups = {slot: _interleaved(one) for slot, one in sources.items() if any(map(cv2.countNonZero, one))}
    for plane, block in reached.items():
        if used := [slot for slot in block.slots if slot in groups]:
            totals = np.zeros(results.shape[1:], np.uint8 if layer.labels else np.float32)
            places = block.places(layer.level, corner)
            for slot in used:
                _add_section(totals, groups[slot], block.depths, slot, places)
            results[plane] = totals if layer.labels else np.rint(totals, out=totals)


def resample_sections(
    layers: list[Layer], canvas: Grid, grid: Grid, transform: Transform, planes: range, rows: int
) -> Iterator[list[Array]]:
    """Bands of some planes of `grid`, from top to bottom: for each layer an array (plane, channel, row, column).

    The transform maps the grid's points to the canvas's.
    """
    for top in range(0, grid.shape[1], rows):
        band = slice(top, min(top + rows, grid.shape[1]))
        results = [
            np.zeros((len(planes), layer.channels, band.stop - top, grid.shape[2]), "u1" if layer.labels else "u2")
            for layer in layers
        ]
        for left in range(0, grid.shape[2], _BLOCK_COLUMNS):
            columns = slice(left, min(left + _BLOCK_COLUMNS, grid.shape[2]))
            blocks = [_Block(canvas, grid, transform, plane, band, columns) for plane in planes]
            for layer, result in zip(layers, results, strict=True):
                _sample_blocks(blocks, layer, result[..., columns])
        yield results
