"""Resample a stack of full-resolution sections into a template's space, a block at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.spaces.transforms import Transform

ReadLevel = Callable[[int, slice, slice], Array]
"""Every channel of a section, by its slot, in some rows and columns of one pyramid level."""

_LATTICE_MM = 0.04
_BLOCK_COLUMNS = 1024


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


def _source_indices(canvas: Grid, grid: Grid, transform: Transform, plane: int, rows: slice, columns: slice) -> Array:
    """Canvas indices of a block's pixels, as (3, row, column).

    The transform is smooth, so it is evaluated on a lattice and interpolated. The lattice belongs to the whole
    section, not to the block, which is why blocks meet without seams.
    """
    step = max(1, int(_LATTICE_MM / grid.spacing[1]))
    nodes = [np.arange(part.start // step - 1, -(-part.stop // step) + 1) for part in (rows, columns)]
    lattice = np.stack(np.broadcast_arrays(plane, *np.ix_(*((n + 0.5) * step - 0.5 for n in nodes))), axis=-1)
    coarse = canvas.to_index(transform.map_points(grid.to_world(lattice))).astype(np.float32)
    inner = tuple(
        slice(p.start - n[0] * step, p.stop - n[0] * step) for p, n in zip((rows, columns), nodes, strict=True)
    )
    return np.stack([cv2.resize(coarse[..., axis], None, fx=step, fy=step)[inner] for axis in range(3)])


@dataclass(frozen=True)
class Layer:
    """One pyramid level of the source. Labels take the nearest pixel; intensities are interpolated."""

    read: ReadLevel
    channels: int
    level: int = 0
    labels: bool = False


@dataclass(frozen=True, eq=False)
class _Request:
    """The pixels of one output block that draw on one source section."""

    plane: int
    box: tuple[slice, slice]
    weights: Array
    rows: Array
    columns: Array


def _requests(indices: list[Array], canvas: Grid, layer: Layer) -> dict[int, list[_Request]]:
    wanted: dict[int, list[_Request]] = {}
    for plane, (depth, rows, columns) in enumerate(indices):
        inside = np.ones(depth.shape, bool)
        for along, size in zip((depth, rows, columns), canvas.shape, strict=True):
            inside &= (along >= -0.5) & (along < size - 0.5)
        if not inside.any():
            continue
        depth = np.clip(np.floor(depth + 0.5) if layer.labels else depth, 0, canvas.shape[0] - 1)
        reached = depth[inside]
        depth[~inside] = -2
        factor = 2**layer.level
        rows, columns = ((along + 0.5) / factor - 0.5 for along in (rows, columns))
        for slot in range(int(reached.min()), int(np.ceil(reached.max())) + 1):
            left, top, width, height = cv2.boundingRect(cv2.inRange(depth, slot - 0.999, slot + 0.999))
            if width:
                box = (slice(top, top + height), slice(left, left + width))
                weights = np.maximum(1 - np.abs(depth[box] - slot), 0)
                wanted.setdefault(slot, []).append(_Request(plane, box, weights, rows[box], columns[box]))
    return wanted


def _sample_block(indices: list[Array], canvas: Grid, layer: Layer) -> Array:
    """Several output planes at once, since a tilted block crosses much the same sections in each."""
    result = np.zeros((len(indices), layer.channels, *indices[0].shape[1:]), np.float32)
    for slot, requests in _requests(indices, canvas, layer).items():
        top, left = (max(0, int(min(getattr(r, axis).min() for r in requests)) - 1) for axis in ("rows", "columns"))
        bottom, right = (int(max(getattr(r, axis).max() for r in requests)) + 3 for axis in ("rows", "columns"))
        source = layer.read(slot, slice(top, bottom), slice(left, right))
        if not source.any():
            continue
        method = cv2.INTER_NEAREST if layer.labels else cv2.INTER_LINEAR
        for request in requests:
            x, y = request.columns - left, request.rows - top
            for channel, total in zip(source, result[request.plane], strict=True):
                total[request.box] += request.weights * cv2.remap(
                    channel, x, y, method, borderMode=cv2.BORDER_REPLICATE
                )
    return np.rint(result)


def resample_sections(
    layers: list[Layer], canvas: Grid, grid: Grid, transform: Transform, planes: range, rows: int
) -> Iterator[list[Array]]:
    """Bands of some planes of `grid`, from top to bottom: for each layer an array (plane, channel, row, column).

    The transform maps the grid's points to the canvas's.
    """
    for top in range(0, grid.shape[1], rows):
        band = slice(top, min(top + rows, grid.shape[1]))
        results = [
            np.empty((len(planes), layer.channels, band.stop - top, grid.shape[2]), "u1" if layer.labels else "u2")
            for layer in layers
        ]
        for left in range(0, grid.shape[2], _BLOCK_COLUMNS):
            columns = slice(left, min(left + _BLOCK_COLUMNS, grid.shape[2]))
            indices = [_source_indices(canvas, grid, transform, plane, band, columns) for plane in planes]
            for layer, result in zip(layers, results, strict=True):
                result[..., columns] = _sample_block(indices, canvas, layer)
        yield results
