"""Atlases in any space: their own template's, a linked one's, or pulled back into a subject."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import cv2
import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.explorer.stacks import PlaneStack, Resource, pack_json, plane_points, read_slabs
from bmcr_app.io.images import nifti
from bmcr_app.spaces.itk import read_transform
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.spaces.templates import Template
from bmcr_app.spaces.transforms import Transform

MAX_HELD_VOXELS = 2**25
"""An atlas that must be held whole, to be resampled or searched, is thinned to this size."""


@lru_cache(maxsize=1)
def _held_labels(path: Path) -> tuple[Volume, Array]:
    """The atlas as ranks from 1, with 0 for the background; and the id of each rank."""
    grid = nifti.read_grid(path)
    step = int(np.ceil((np.prod(grid.shape, dtype=float) / MAX_HELD_VOXELS) ** (1 / 3)))
    thinned = grid.crop((slice(None, None, step),) * 3)
    ranks = {0: 0}
    result = np.zeros(thinned.shape, np.uint16, order="F")
    for _, run, slab in read_slabs(path, labels=True):
        kept = slab[::step, ::step, -run.start % step :: step]
        first = -(-run.start // step)
        found = np.unique(kept)
        lookup = np.array([ranks.setdefault(index, len(ranks)) for index in found.tolist()], np.uint16)
        result[:, :, first : first + kept.shape[2]] = lookup[np.searchsorted(found, kept)]
    return Volume(result, thinned.affine), np.array(list(ranks), np.int32)


@lru_cache(maxsize=1)
def _chain(files: tuple[Path, ...]) -> Transform:
    return Transform(tuple(step for file in files for step in read_transform(file).steps))


@dataclass(frozen=True)
class AtlasRoute:
    """From the space that is shown to a template. Each leg is the image transform along it, and the one back."""

    legs: Sequence[tuple[Path, Path]] = ()

    def there(self, points: Array) -> Array:
        return _chain(tuple(back for _, back in self.legs)).map_points(points)

    def back(self, points: Array) -> Array:
        return _chain(tuple(along for along, _ in self.legs[::-1])).map_points(points)


def _with_sides(ids: Array, x: Array, midline_mm: float) -> Array:
    """The second channel is 1 on the right."""
    return np.stack([ids, (x >= midline_mm) & (ids != 0)]).astype(np.int32)


class OwnAtlas(PlaneStack):
    """An atlas in its own template, voxel for voxel."""

    def __init__(self, labels: PlaneStack, template: Template) -> None:
        self._labels, self._template = labels, template

    @property
    def grid(self) -> Grid:
        return self._labels.grid

    def plane(self, section: int) -> Array:
        x = plane_points(self.grid, section)[..., 0]
        return _with_sides(self._labels.plane(section)[0], x, self._template.midline)


class ResampledAtlas(PlaneStack):
    """An atlas on another grid. `locate` says where a section's pixels lie in its template, or NaN."""

    def __init__(self, path: Path, template: Template, grid: Grid, locate: Callable[[int], Array]) -> None:
        self._path = path
        self._template = template
        self._grid = grid
        self._locate = locate

    @property
    def grid(self) -> Grid:
        return self._grid

    def plane(self, section: int) -> Array:
        (ranks, ids), points = _held_labels(self._path), self._locate(section)
        found = ids[sample_nearest(ranks, np.nan_to_num(points))] * np.isfinite(points[..., 0])
        return _with_sides(found, points[..., 0], self._template.midline)


def _heart(mask: Array) -> Array:
    """The index of a voxel well inside a mask: the deepest of its largest plane, which lies across axis 1."""
    areas = ndimage.uniform_filter1d(mask.sum(axis=(0, 2), dtype=float), 3, mode="constant") * mask.any(axis=(0, 2))
    plane = int(areas.argmax())
    depth = cv2.distanceTransform(np.pad(mask[:, plane], 1).astype(np.uint8, order="C"), cv2.DIST_L2, 3)
    row, column = np.unravel_index(depth.argmax(), depth.shape)
    return np.array([row - 1, plane, column - 1])


class Regions(Resource):
    """An atlas's names and abbreviations by id, and a point of the shown space inside each region on each side."""

    def __init__(self, template: Template, atlas: str, way: AtlasRoute) -> None:
        self._template = template
        self._atlas = atlas
        self._way = way

    def names(self) -> Iterator[str]:
        yield from ("names.json", "places.json")

    @cached_property
    def _places(self) -> dict[str, Array]:
        held, ids = _held_labels(self._template.atlases[self._atlas][0])
        ranks, places = held.canonical(), {}
        for rank, box in enumerate(ndimage.find_objects(ranks.data), start=1):
            part = ranks.crop(box)
            x = part.grid.to_world(np.arange(part.grid.shape[0])[:, None] * [1, 0, 0])[:, 0]
            for side, own in (("L", x < self._template.midline), ("R", x >= self._template.midline)):
                if (mask := (part.data == rank) & own[:, None, None]).any():
                    places[f"{ids[rank]}{side}"] = part.grid.to_world(_heart(mask))
        moved = self._way.back(np.reshape(list(places.values()), (-1, 3)))
        return dict(zip(places, moved.round(4), strict=True))

    def read(self, name: str) -> bytes:
        if name == "places.json":
            return pack_json(self._places)
        table = self._template.label_table(self._atlas)
        return pack_json({index: [name, table.abbreviations.get(index)] for index, name in table.names.items()})
