"""Sections cut from any volume, then stained, bent, turned and mounted, with the true place of every pixel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import Array, orientation_matrix
from bmcr_app.core.volume import Volume

_GLASS = np.array([240.0, 238.0, 236.0])
_DYES = {"nissl": np.array([0.75, 1.0, 0.35]), "backlit": np.array([1.0, 1.0, 1.05])}


@dataclass(frozen=True)
class Cutting:
    """How a brain is cut and handled. Lengths are in mm; moves and bends are standard deviations."""

    pixel_mm: float = 0.08
    spacing_mm: float = 0.4
    orientation: str = "RIP"
    tilt_degrees: tuple[float, float] = (0.0, 0.0)
    """The knife's angles about the images' rows and columns."""
    shrinkage: float = 1.0
    """Lengths in the sections over those in the volume."""
    individuality_mm: float = 0.0
    """How far this brain's anatomy lies from the volume's."""
    shift_mm: float = 0.8
    turn_degrees: float = 8.0
    bend_mm: float = 0.15
    turned: Mapping[int, float] = field(default_factory=dict)
    flipped: Sequence[int] = ()
    torn: Sequence[int] = ()
    """These sections lack a piece."""


class _Waves:
    """A smooth random displacement: a sum of plane waves that are a third to the whole of `length_mm` long."""

    def __init__(self, rng: np.random.Generator, dimensions: int, length_mm: float, size_mm: float) -> None:
        directions = rng.normal(size=(dimensions, 12))
        self._numbers = directions / np.linalg.norm(directions, axis=0) * 2 * np.pi / length_mm * rng.uniform(1, 3, 12)
        self._phases = rng.uniform(0, 2 * np.pi, 12)
        self._heights = rng.normal(size=(12, dimensions)) * size_mm / np.sqrt(6)

    def __call__(self, points: Array) -> Array:
        return points + np.sin((points @ self._numbers + self._phases).astype(np.float32)) @ self._heights


class Microtome:
    """Cuts the brain inside `mask`. Sections are numbered from 1; `mounting` tells apart the times that one is laid."""

    def __init__(self, mask: Volume, cutting: Cutting, seed: int = 0) -> None:
        self.mask, self.cutting, self._seed = mask, cutting, seed
        tilt = Rotation.from_euler("yz", cutting.tilt_degrees, degrees=True).as_matrix()
        self._axes = orientation_matrix(cutting.orientation)[:, ::-1] @ tilt
        tissue = mask.grid.to_world(np.argwhere(mask.data)) @ self._axes
        self._first, self._middle = tissue[:, 0].min(), (tissue.min(axis=0) + tissue.max(axis=0))[1:] / 2
        extent = np.ptp(tissue, axis=0)
        self.numbers = list(range(1, int(extent[0] / cutting.spacing_mm) + 1))
        self._length = float(extent[1:].max())
        self._frame_mm = extent[1:] * cutting.shrinkage + 0.15 * self._length + 4 * cutting.shift_mm
        self._anatomy = _Waves(np.random.default_rng([seed, 0]), 3, 1.5 * extent.max(), cutting.individuality_mm)

    def shape(self, number: int) -> tuple[int, ...]:
        frame = np.full(2, self._frame_mm.max()) if number in self.cutting.turned else self._frame_mm
        return tuple(int(n) + number * 7 % 11 for n in frame / self.cutting.pixel_mm)

    def locate(self, number: int, pixels: Array, mounting: int = 0) -> Array:
        """Where (row, column) pixels of a section came from, in the volume's RAS mm."""
        cutting, rng = self.cutting, np.random.default_rng([self._seed, number, mounting])
        points = (pixels - (np.array(self.shape(number)) - 1) / 2) * cutting.pixel_mm
        points = (points - rng.normal(0, cutting.shift_mm, 2)) * [1, -1 if number in cutting.flipped else 1]
        angle = np.radians(rng.normal(0, cutting.turn_degrees) + cutting.turned.get(number, 0))
        points = points @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        points = _Waves(rng, 2, 1.5 * self._length, cutting.bend_mm)(points) / cutting.shrinkage + self._middle
        depth = np.full((*points.shape[:-1], 1), self._first + (number - 0.5) * cutting.spacing_mm)
        return self._anatomy(np.concatenate([depth, points], axis=-1) @ self._axes.T)

    def cut(self, number: int, volumes: Sequence[Volume], mounting: int = 0) -> tuple[Array, Array]:
        """A section's tissue, from 0 to 1, and the values of some volumes on the mask's grid."""
        pixels = np.moveaxis(np.indices(self.shape(number)), 0, -1)
        indices = np.moveaxis(self.mask.grid.to_index(self.locate(number, pixels, mounting)), -1, 0)
        tissue, *values = (
            ndimage.map_coordinates(data, indices, np.float32, order=1)
            for data in (self.mask.data.view("u1"), *(volume.data for volume in volumes))
        )
        tissue = np.clip(3 * tissue - 1, 0, 1)
        if number in self.cutting.torn and tissue.any():
            angle = np.random.default_rng([self._seed, number]).uniform(0, 2 * np.pi)
            along = pixels @ [np.cos(angle), np.sin(angle)]
            tissue *= along < np.percentile(along[tissue > 0], 80)
        return tissue, np.array(values)

    def stain(self, number: int, affinity: Volume, dye: str = "nissl", mounting: int = 0) -> Array:
        """An RGB picture, (row, column, 3), of a section that takes dye as `affinity` (0 to 1) says."""
        tissue, (taken,) = self.cut(number, [affinity], mounting)
        rng = np.random.default_rng([self._seed, number, mounting, 1])
        grain = 1 + 0.25 * ndimage.gaussian_filter(rng.normal(size=tissue.shape), 0.7)
        absorbance = tissue * (0.15 + 0.85 * taken) * grain * rng.uniform(0.6, 1.0)
        for row, column in rng.integers(0, np.array(tissue.shape) - 2, (6, 2)):
            absorbance[row : row + 2, column : column + 2] += 1  # dust
        light = 1 + 0.03 * rng.normal() * np.linspace(-1, 1, tissue.shape[1])[:, None]
        picture = _GLASS * light * np.exp(-absorbance[..., None] * _DYES[dye])
        return np.clip(picture + rng.normal(0, 1.5, picture.shape), 0, 255).astype(np.uint8)

    def cells(self, number: int, region: Volume, count: int, mounting: int = 0) -> Array:
        """Up to `count` random (row, column) pixels of a section's tissue that came from inside a region."""
        tissue, (inside,) = self.cut(number, [region.with_data(region.data.view("u1"))], mounting)
        pixels, rng = np.argwhere((tissue > 0.9) & (inside > 0.5)), np.random.default_rng([self._seed, number, 2])
        chosen = rng.permutation(pixels)[:count]
        return chosen + rng.uniform(-0.5, 0.5, chosen.shape)

    def write(
        self, folder: Path, numbers: Sequence[int], affinity: Volume, dye: str = "nissl", mounting: int = 0
    ) -> None:
        """Save stained sections as a lab would, each with its number in its name."""
        folder.mkdir(parents=True, exist_ok=True)
        for number in numbers:
            picture = Image.fromarray(self.stain(number, affinity, dye, mounting))
            picture.save(folder / f"{dye}_{number:04}.png", compress_level=1)
