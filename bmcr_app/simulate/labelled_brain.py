"""Brains with a channel of cells, as one stack of planes: retrograde in two-photon, or Fos in a cleared brain."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
import tifffile

from bmcr_app.core.geometry import Array, Grid, orientation_matrix
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.names import Names
from bmcr_app.io.files import write_json
from bmcr_app.simulate.layers import layer_names, relative_depth, source_cortex
from bmcr_app.simulate.microscope import look_up
from bmcr_app.simulate.phantom import Phantom
from bmcr_app.simulate.projection import Projection
from bmcr_app.simulate.somata import Somata, without_overlaps
from bmcr_app.simulate.warp import KnownWarp

_TISSUE = (420.0, 300.0, 110.0)  # counts in the background, cells and injection channels
_CELL, _SPECK, _GLOW, _DARK = 3500.0, 2000.0, 1500.0, 8.0
_BLEED = 0.02
_SOURCE_CELLS_A_MM3, _RESTING_CELLS_A_MM3, _SPECKS_A_MM3 = 3000, 100, 15
_MARGIN_MM = 0.2
_COARSE_MM = 0.03
_LARGEST_TIFF_BYTES = 2**32 - 2**25


@dataclass(frozen=True)
class CellDesign:
    """`resting` cells lie all over the grey matter, as those with Fos do."""

    suffix: str
    orientation: str
    roles: tuple[str, ...]
    resting: bool = False


DESIGNS = {
    "cells": CellDesign("2PE", "RIP", ("background", "cells", "injection")),
    "cleared": CellDesign("SPIM", "PLS", ("background", "cells:Fos"), resting=True),
}


def _scatter(rng: np.random.Generator, mask: Volume, a_mm3: float) -> Array:
    voxels = np.argwhere(mask.data)
    chosen = voxels[rng.integers(len(voxels), size=round(len(voxels) * mask.grid.voxel_volume * a_mm3))]
    return without_overlaps(mask.grid.to_world(chosen + rng.uniform(-0.5, 0.5, chosen.shape)))


def _stack_around(points: Array, orientation: str, pixel_mm: float, spacing_mm: float) -> Grid:
    along = points @ orientation_matrix(orientation)[:, ::-1]
    spacing = np.array([spacing_mm, pixel_mm, pixel_mm])
    shape = np.ceil((np.ptp(along, axis=0) + 2 * _MARGIN_MM) / spacing)
    return Grid.of_sections(shape, spacing, along.min(axis=0) - _MARGIN_MM, orientation)


@dataclass(frozen=True, eq=False)
class LabelledBrain:
    """`cells` are in the template's space, and `stack` in the subject's. Lipofuscin `specks` glow in every channel."""

    design: CellDesign
    anatomy: Phantom
    warp: KnownWarp
    projection: Projection
    stack: Grid
    cells: Array
    specks: Array

    @classmethod
    def draw(
        cls,
        rng: np.random.Generator,
        design: CellDesign,
        subject: tuple[Phantom, KnownWarp, Projection],
        pixel_mm: float,
        spacing_mm: float,
    ) -> LabelledBrain:
        anatomy, warp, projection = subject
        cells = _scatter(rng, source_cortex(anatomy, projection, relative_depth(anatomy)), _SOURCE_CELLS_A_MM3)
        if design.resting:
            grey = anatomy.brain.with_data(anatomy.brain.data & ~anatomy.white.data)
            cells = without_overlaps(np.concatenate([cells, _scatter(rng, grey, _RESTING_CELLS_A_MM3)]))
        inside = anatomy.brain.grid.to_world(np.argwhere(anatomy.brain.data)[::7])
        stack = _stack_around(warp.to_subject(inside), design.orientation, pixel_mm, spacing_mm)
        return cls(design, *subject, stack, cells, _scatter(rng, anatomy.brain, _SPECKS_A_MM3))

    @property
    def has_site(self) -> bool:
        return "injection" in self.design.roles

    def in_stack(self, points: Array) -> Array:
        """Template points in mm along the planes, rows and columns."""
        return self.stack.to_index(self.warp.to_subject(points)) * self.stack.spacing

    def on_stage(self, points: Array) -> Array:
        """Template points where a run puts them: the first pixel is the stage's zero, one spacing past the world's."""
        step = self.stack.affine[:3, 0]
        return self.warp.to_subject(points) - self.stack.affine[:3, 3] + step

    def _planes(self, rng: np.random.Generator) -> Iterator[Array]:
        """Each channel of each plane in turn."""
        (planes, *shape), (spacing_mm, pixel_mm, _) = self.stack.shape, self.stack.spacing
        lights = (self.cells, _CELL), (self.specks, _SPECK), (self.projection.cells, _CELL)
        cells, specks, infected = (Somata.at(rng, self.in_stack(points), light) for points, light in lights)
        counts = [math.ceil(size * pixel_mm / _COARSE_MM) for size in shape]
        coarse = [(np.arange(count) + 0.5) * size / count - 0.5 for count, size in zip(counts, shape, strict=True)]
        for plane in range(planes):
            indices = np.stack(np.meshgrid(plane, *coarse, indexing="ij"), axis=-1)[0]
            points, where = self.warp.to_template(self.stack.to_world(indices)), (plane * spacing_mm, shape, pixel_mm)
            small = look_up(self.anatomy.autofluorescence, points) * rng.normal(1, 0.05, counts).astype(np.float32)
            tissue, label, pigment = cv2.resize(small, shape[::-1]), cells.in_plane(*where), specks.in_plane(*where)
            extras = [_BLEED * label + pigment, label + 0.7 * pigment]
            if self.has_site:
                radii = np.linalg.norm(points - self.projection.centre, axis=-1) / self.projection.radius_mm
                glow = cv2.resize((_GLOW * np.exp(-(radii**6)) * (small > 0.3)).astype(np.float32), shape[::-1])
                extras.append(glow + infected.in_plane(*where) + 0.25 * pigment)
            for level, extra in zip(_TISSUE, extras, strict=False):
                light = level * tissue + extra + np.float32(_DARK)
                light += np.sqrt(light) * rng.standard_normal(light.shape, np.float32)
                yield np.clip(np.rint(light), 0, 65535).astype(np.uint16)

    def write(self, rng: np.random.Generator, names: Names) -> None:
        """One OME-TIFF, written a plane at a time."""
        design, (spacing, pixel, _) = self.design, (1000 * self.stack.spacing).round(6).tolist()
        shape = (self.stack.shape[0], len(design.roles), *self.stack.shape[1:])
        is_big = 2 * math.prod(shape) > _LARGEST_TIFF_BYTES
        path = names.micr(f"{design.suffix}.ome.{'btf' if is_big else 'tif'}")
        path.parent.mkdir(parents=True, exist_ok=True)
        sizes = {"PhysicalSizeX": pixel, "PhysicalSizeY": pixel, "PhysicalSizeZ": spacing}
        metadata = {"axes": "ZCYX", **sizes, **{f"{key}Unit": "µm" for key in sizes}}
        layout = {"shape": shape, "dtype": np.uint16, "photometric": "minisblack", "metadata": metadata}
        tifffile.imwrite(path, self._planes(rng), bigtiff=is_big, ome=True, **layout)
        keys = {"AnatomicalOrientation": design.orientation, "ChannelRoles": list(design.roles)}
        write_json(
            names.micr(f"{design.suffix}.json"), {"PixelSize": list(sizes.values()), "PixelSizeUnits": "um", **keys}
        )

    def truth(self) -> dict[str, Array]:
        """Columns for every cell. Only those that lie within about 10 µm of a plane can be seen."""
        voxels = tuple(np.rint(self.anatomy.areas.grid.to_index(self.cells)).astype(int).T)
        layers = layer_names(relative_depth(self.anatomy), self.cells)
        depths_mm, spacing_mm = self.in_stack(self.cells)[:, 0], self.stack.spacing[0]
        return {
            **dict(zip("xyz", self.cells.T, strict=True)),
            "area_index": self.anatomy.areas.data[voxels],
            "layer": np.where(self.anatomy.cortex.data[voxels], layers, ""),
            "from_plane_mm": np.abs(depths_mm - np.rint(depths_mm / spacing_mm) * spacing_mm),
        }
