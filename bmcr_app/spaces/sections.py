"""Resample a stack of full-resolution sections into a template's space, a block at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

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
_STRIP_ROWS = 32
_CACHE_LINE = 64  # bytes
_TALLEST = 2**15 - 2  # image that OpenCV interpolates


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


def _nodes_around(pixels: slice, step: int) -> range:
    return range(pixels.start // step - 1, -(-pixels.stop // step) + 1)


class _Band:
    """Where a band of rows of one output plane lies on the canvas.

    The transform is smooth, so it is evaluated on a lattice and interpolated. The lattice belongs to the whole
    plane, not to the band, which is why bands and their blocks meet without seams.
    """

    def __init__(self, canvas: Grid, grid: Grid, transform: Transform, plane: int, rows: slice) -> None:
        self.step = step = max(1, int(_LATTICE_MM / grid.spacing[1]))
        down, self.across = _nodes_around(rows, step), _nodes_around(slice(0, grid.shape[2]), step)
        to_grid = np.array([[0, 0, 1, plane], [0, step, 0, 0], [step, 0, 0, 0], [0, 0, 0, 1]], float)
        to_grid[1:3, 3] = (np.array([down.start, self.across.start]) + 0.5) * step - 0.5
        points = transform.map_grid(Grid((len(self.across), len(down), 1), grid.affine @ to_grid))
        self.nodes = map_columns(np.linalg.inv(canvas.affine), points).astype(np.float32).reshape(3, len(down), -1)
        self.rows = slice(rows.start - down.start * step, rows.stop - down.start * step)
        self.size = np.array(canvas.shape)


class _Block:
    """Some columns of a band."""

    def __init__(self, band: _Band, columns: slice) -> None:
        across, step = _nodes_around(columns, band.step), band.step
        self._nodes = band.nodes[:, :, across.start - band.across.start : across.stop - band.across.start]
        self._step, self._size = step, band.size
        self._inner = band.rows, slice(columns.start - across.start * step, columns.stop - across.start * step)
        self.lowest, self.highest = self._nodes.min(axis=(1, 2)), self._nodes.max(axis=(1, 2))
        self.misses = bool((self.highest < -0.5).any() or (self.lowest >= self._size - 0.5).any())

    def _enlarged(self, nodes: Array, last: float | None = None) -> Array:
        """A value for each pixel, kept between 0 and `last` if that is given."""
        values = cv2.resize(nodes, None, fx=self._step, fy=self._step)[self._inner]
        return values if last is None or (nodes.min() >= 0 and nodes.max() <= last) else values.clip(0, last)

    def beyond(self) -> Array | None:
        """The pixels that lie beyond the canvas, if any may."""
        found = None
        for nodes, size, lowest, highest in zip(self._nodes, self._size, self.lowest, self.highest, strict=True):
            if lowest < -0.5 or highest >= size - 0.5:
                along = self._enlarged(nodes)
                own = (along < -0.5) | (along >= size - 0.5)
                found = own if found is None else found | own
        return found

    def slots(self, *, nearest: bool) -> range:
        """Those that its pixels lie between, or are nearest to."""
        ends = np.array([self.lowest[0], self.highest[0]])
        ends = np.floor(ends + 0.5) if nearest else np.array([np.floor(ends[0]), np.ceil(ends[1])])
        first, last = ends.clip(0, self._size[0] - 1).astype(int).tolist()
        return range(first, last + 1)

    def places(self, slots: range, level: int, corner: Array, height: int) -> tuple[Array, Array, Array]:
        """Each pixel's fractional section among `slots`, and its row and column in a box of a pyramid level."""
        rows, columns = ((self._nodes[axis + 1] + 0.5) / 2**level - np.float32(0.5 + corner[axis]) for axis in range(2))
        depths = self._enlarged(self._nodes[0] - slots.start, len(slots) - 1)
        return depths, self._enlarged(rows, height - 1), self._enlarged(columns)


@dataclass(frozen=True)
class Layer:
    """One pyramid level of the source. Labels take the nearest pixel; intensities are interpolated."""

    read: ReadLevel
    channels: int
    level: int = 0
    labels: bool = False


def _read_stack(layer: Layer, slots: Sequence[int], box: tuple[slice, ...]) -> tuple[list[Array], Array]:
    """A box of some sections, for each group of channels as (section, row, column, channel), and which are not blank.

    The last group is filled up with repeats.
    """
    stacks, filled = list[Array](), np.zeros(len(slots), bool)
    group = 1 if layer.channels == 1 else _INTERLEAVED
    for index, slot in enumerate(slots):
        channels = list(layer.read(slot, *box))
        filled[index] = any(map(cv2.hasNonZero, channels))
        channels += channels[:1] * (-len(channels) % group)
        shape = len(slots), *channels[0].shape, group
        stacks = stacks or [np.empty(shape, channels[0].dtype) for _ in range(0, len(channels), group)]
        for number, stack in enumerate(stacks):
            cv2.merge(channels[number * group : (number + 1) * group], stack[index])
    return stacks, filled


def _from_sections(stack: Array, sections: Array, places: Sequence[Array], method: int, out: Array) -> None:
    """Sample each pixel from its own section of a stack, at its row and column there.

    The sections are laid one below the other as one image, so a pixel costs the same however many a block crosses.
    """
    height, (rows, columns) = stack.shape[1], places
    at_once = max(1, _TALLEST // height)
    for first in range(0, len(stack), at_once):
        image = stack[first : first + at_once].reshape(-1, *stack.shape[2:])
        own = sections - first if first else sections
        maps = columns, cv2.scaleAdd(own, height, rows) if len(stack) > 1 else rows
        if not first:
            cv2.remap(image, *maps, method, out, cv2.BORDER_REPLICATE)
        else:
            sampled = cv2.remap(image, *maps, method, borderMode=cv2.BORDER_REPLICATE)
            cv2.copyTo(sampled, (own >= 0).view(np.uint8), out)


@lru_cache(2)
def _pairs_lattice(height: int, width: int) -> tuple[Array, Array]:
    """Each pixel's column, and twice its row."""
    columns, rows = np.meshgrid(np.arange(width, dtype=np.float32), np.arange(height, dtype=np.float32))
    return columns, 2 * rows


def _prefetch(stack: Array, places: Sequence[Array]) -> None:
    """Read the box that some places span, in the order of memory, so that it is in the processor's cache.

    The processor does not foresee a walk that crosses the rows at a slant, and would wait for memory at each step.
    Interpolating then takes three times as long.
    """
    corners = ([one.item(0, 0), one.item(0, -1), one.item(-1, 0), one.item(-1, -1)] for one in places)
    box = stack[tuple(slice(max(int(min(ends)), 0), int(max(ends)) + 2) for ends in corners)]
    box[:, :, :: _CACHE_LINE // stack.strides[2], 0].max(initial=0)


def _nearest(stack: Array, depths: Array, rows: Array, columns: Array) -> Array:
    result = np.empty((*depths.shape, stack.shape[-1]), stack.dtype)
    _from_sections(stack, np.floor(depths + 0.5), (rows, columns), cv2.INTER_NEAREST, result)
    return result


def _trilinear(stack: Array, depths: Array, rows: Array, columns: Array) -> Array:
    """Rows from the section before and the section after alternate in one image, which is interpolated once more."""
    result = np.empty((*depths.shape, stack.shape[-1]), stack.dtype)
    earlier, later = (stack[:-1], stack[1:]) if len(stack) > 1 else (stack, stack)
    pairs = np.empty((2 * _STRIP_ROWS, *result.shape[1:]), stack.dtype)
    for top in range(0, len(result), _STRIP_ROWS):
        depth, *places = (one[top : top + _STRIP_ROWS] for one in (depths, rows, columns))
        _prefetch(stack, (depth, *places))
        before, both = np.floor(depth), pairs[: 2 * len(depth)]
        cv2.threshold(before, len(earlier) - 1, 0, cv2.THRESH_TRUNC, before)
        _from_sections(earlier, before, places, cv2.INTER_LINEAR, both[::2])
        _from_sections(later, before, places, cv2.INTER_LINEAR, both[1::2])
        own_columns, own_rows = _pairs_lattice(*depth.shape)
        between = cv2.subtract(depth, before, before)
        between += own_rows
        cv2.remap(both, own_columns, between, cv2.INTER_LINEAR, result[top : top + _STRIP_ROWS], cv2.BORDER_REPLICATE)
    return result


def _sample_blocks(blocks: Sequence[_Block], layer: Layer, results: Array) -> None:
    """Several output planes at once, since a tilted block crosses much the same sections in each."""
    if not (reached := {plane: block for plane, block in enumerate(blocks) if not block.misses}):
        return
    ends = np.array([(block.lowest[1:], block.highest[1:]) for block in reached.values()])
    corner = np.maximum(ends.min(axis=(0, 1)) // 2**layer.level - 1, 0).astype(int)
    box = tuple(map(slice, corner, (ends.max(axis=(0, 1)) // 2**layer.level + 3).astype(int)))
    crossed = {plane: block.slots(nearest=layer.labels) for plane, block in reached.items()}
    slots = sorted(set().union(*crossed.values()))
    stacks, filled = _read_stack(layer, slots, box)
    for plane, block in reached.items():
        own = slice(slots.index(crossed[plane][0]), slots.index(crossed[plane][-1]) + 1)
        if not filled[own].any():
            continue
        places, beyond = block.places(crossed[plane], layer.level, corner, stacks[0].shape[1]), block.beyond()
        for number, stack in enumerate(stacks):
            sampled = (_nearest if layer.labels else _trilinear)(stack[own], *places)
            if beyond is not None:
                cv2.subtract(sampled, sampled, sampled, beyond.view(np.uint8))
            channels = list(results[plane, number * _INTERLEAVED :][:_INTERLEAVED])
            cv2.split(sampled, channels + [np.empty_like(channels[0]) for _ in range(len(channels), stack.shape[-1])])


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
        bands = [_Band(canvas, grid, transform, plane, band) for plane in planes]
        for left in range(0, grid.shape[2], _BLOCK_COLUMNS):
            columns = slice(left, min(left + _BLOCK_COLUMNS, grid.shape[2]))
            blocks = [_Block(one, columns) for one in bands]
            for layer, result in zip(layers, results, strict=True):
                _sample_blocks(blocks, layer, result[..., columns])
        yield results
