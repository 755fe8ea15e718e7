"""Check that a map lies in a template's brain, and suggest the error of axes, voxel size or origin if it does not."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import ORIENTATIONS, Array, Grid, orientation_matrix
from bmcr_app.core.volume import Volume
from bmcr_app.io.images.header_override import HeaderOverride
from bmcr_app.spaces.outline import brain_outline
from bmcr_app.spaces.outside_brain import as_text
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.spaces.templates import Template

LEAST_INSIDE = 0.8
_SUSPECT = 0.9
"""Above this share a better reading is only a doubt, since a small map may fit another part of the brain by luck."""
_CONVINCING = 0.95
_CLEARLY_MORE = 0.03
_TWINS = 0.01
"""Mirror images fit a symmetric brain alike, to this share."""
_MOST_VOXELS = 200_000


@dataclass(frozen=True)
class MapPlacement:
    """The share of a map's sum that lies in the brain. A `fault` refuses it, and a `doubt` is a warning."""

    inside: float
    fault: str = ""
    doubt: str = ""


@dataclass(frozen=True)
class _Reading:
    """Another way to read the same voxels, by which they fill the template's box."""

    orientation: str
    scale: float
    inside: float


def _box(grid: Grid) -> Array:
    return np.ptp(grid.corners, axis=0)


def _voxel(grid: Grid, other: Grid) -> float:
    return float(max(grid.spacing.max(), other.spacing.max()))


def is_same_size(grid: Grid, space: Grid) -> bool:
    return bool(np.abs(_box(grid) - _box(space)).max() < 0.99 * _voxel(grid, space))


def _padding(grid: Grid, space: Grid) -> int:
    """By how many voxels a grid is larger on each of its six faces; 0 unless that is the same for all."""
    margins = (_box(grid) - _box(space)) / (2 * np.abs(grid.affine[:3, :3]).sum(axis=1))
    margin = max(round(float(margins[0])), 0)
    return margin if np.abs(margins - margin).max() < 0.25 else 0


def _span(grid: Grid) -> str:
    return f"from {as_text(grid.corners.min(axis=0).round(1))} to {as_text(grid.corners.max(axis=0).round(1))} mm"


class BrainOfTemplate:
    """A template's brain with a margin of one coarse voxel, because no registration is exact."""

    def __init__(self, template: Template) -> None:
        self._template = template
        outline = brain_outline(template)
        self._brain = outline.with_data(ndimage.binary_dilation(outline.data))
        self.volume_mm3 = float(outline.data.sum() * outline.grid.voxel_volume)

    def share_inside(self, volume: Volume) -> float:
        indices, weights = self._sample(volume)
        return self._share(volume.grid, indices, weights)

    @staticmethod
    def _sample(volume: Volume) -> tuple[Array, Array]:
        flat = volume.data.ravel(order="F")
        places = np.flatnonzero(flat > 0)
        places = places[:: max(1, len(places) // _MOST_VOXELS) | 1]
        return np.column_stack(np.unravel_index(places, volume.data.shape, order="F")), flat[places].astype(float)

    def _share(self, grid: Grid, indices: Array, weights: Array) -> float:
        return float(np.average(sample_nearest(self._brain, grid.to_world(indices)), weights=weights))

    def _readings(self, grid: Grid, indices: Array, weights: Array) -> Iterator[_Reading]:
        space = self._template.grid
        for orientation in ORIENTATIONS:
            box = np.abs(orientation_matrix(orientation)) @ grid.extent
            for scale in (1.0, float(np.median(_box(space) / box))):
                sizes_um = tuple(1000 * scale * grid.spacing)
                turned = HeaderOverride(orientation, voxel_size_um=sizes_um, space=space).place(grid)
                if is_same_size(turned, space):
                    yield _Reading(orientation, scale, self._share(turned, indices, weights))
                    break

    def _advice(self, grid: Grid, readings: list[_Reading]) -> str:
        best = max(readings, key=lambda reading: reading.inside)
        codes = sorted(reading.orientation for reading in readings if reading.inside >= best.inside - _TWINS)
        flags = f"--orientation {' or '.join(codes)}"
        cause = "Its axes or its origin seem to be wrong"
        if best.scale != 1:
            flags += f" and --voxel-size {' '.join(f'{size:.3g}' for size in 1000 * best.scale * grid.spacing)}"
            cause = "Its voxel size seems to be wrong"
        sides = " Left and right cannot be told in a symmetric brain: choose by the injected side." * (len(codes) > 1)
        return f"{cause}: it fills the template's box, with {best.inside:.0%} in the brain, by {flags}.{sides}"

    def place(self, density: Volume, *, has_origin: bool = True) -> MapPlacement:
        """Judge a map that has some voxel above 0. `has_origin` is false if its header was overruled."""
        grid, space, name = density.grid, self._template.grid, self._template.name
        indices, weights = self._sample(density)
        inside, same_size = self._share(grid, indices, weights), is_same_size(grid, space)
        if not (has_origin or same_size) and (margin := _padding(grid, space)):
            padded = f"It is {margin} voxels larger than {name} on every face."
            return MapPlacement(inside, fault=f"{padded} If they are padding, give --crop {margin}.")
        readings = list(self._readings(grid, indices, weights))
        best = max((reading.inside for reading in readings), default=0)
        found = f"Only {inside:.0%} of its tracer lies in the brain of {name}."
        if best >= _CONVINCING and best > inside + _CLEARLY_MORE and 1 - best < (1 - inside) / 3:
            text = f"{found} {self._advice(grid, readings)}"
            return MapPlacement(inside, fault=text) if inside < _SUSPECT else MapPlacement(inside, doubt=text)
        spans = f"It reaches {_span(grid)}, and the template {_span(space)}."
        if inside < LEAST_INSIDE:
            no_mask = " If the template shows only part of the brain, give it a brain mask."
            check = "Check its axes (--orientation), its unit (--units) and the space."
            return MapPlacement(inside, fault=f"{found} {spans} {check}{no_mask * (not self._template.mask_path())}")
        if not same_size and best >= max(inside - _TWINS, _CONVINCING):
            return MapPlacement(
                inside, doubt=f"{spans} {self._advice(grid, readings)} If it is only cropped, ignore this."
            )
        if not (has_origin or same_size):
            return MapPlacement(
                inside, doubt=f"{spans} Its first voxel's corner was put at the origin, which is a guess."
            )
        return MapPlacement(inside, doubt=f"{found} Check its place in the report." if inside < _CONVINCING else "")
