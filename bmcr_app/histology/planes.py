"""Sections at the resolution at which they are aligned, and the plane on which they are compared."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import ArrayLike

from bmcr_app.core.geometry import Array
from bmcr_app.histology.placement import SectionMap

_NODES_ACROSS = 28
_GLASS_TO_TISSUE = 0.5  # makes the edge of pale tissue as plain as that of dark tissue


@dataclass(frozen=True)
class Plane:
    """Square pixels around `centre_mm`."""

    shape: tuple[int, int]
    step_mm: float
    centre_mm: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def covering(cls, extent_mm: Array, step_mm: float, centre_mm: Array | None = None) -> Plane:
        """With sides that can be halved three times."""
        rows, columns = (8 * np.ceil(np.asarray(extent_mm) / step_mm / 8).astype(int)).tolist()
        return cls((rows, columns), step_mm, (0.0, 0.0) if centre_mm is None else (centre_mm[0], centre_mm[1]))

    @property
    def length_mm(self) -> float:
        return max(self.shape) * self.step_mm

    @cached_property
    def axes(self) -> list[Array]:
        return [
            c + self.step_mm * (np.arange(n) - (n - 1) / 2) for c, n in zip(self.centre_mm, self.shape, strict=True)
        ]

    @cached_property
    def points(self) -> Array:
        """Row and column in mm, with shape (2, rows, columns)."""
        return np.array(np.meshgrid(*self.axes, indexing="ij"), np.float32)

    @cached_property
    def levels(self) -> list[Plane]:
        """This plane and ever coarser ones, down to about 32 pixels across."""
        factors = [f for f in (2, 4, 8) if max(self.shape) / f >= 24]
        return [
            self,
            *(Plane((self.shape[0] // f, self.shape[1] // f), self.step_mm * f, self.centre_mm) for f in factors),
        ]

    def level(self, halvings: int) -> Plane:
        return self.levels[: halvings + 1][-1]

    def unbent(self, depth_mm: float, matrix: Array) -> SectionMap:
        """A map whose lattice of bends spans this plane."""
        extent = np.array(self.shape) * self.step_mm
        cells = np.maximum(np.rint(_NODES_ACROSS * extent / extent.max()).astype(int), 3)
        bend = np.zeros((*(cells + 1), 2), np.float32)
        return SectionMap(depth_mm, matrix, bend, np.array(self.centre_mm) - extent / 2, extent / cells)


def node_weights(positions_mm: Array, where: SectionMap, axis: int) -> Array:
    """The matrix that interpolates a map's bends at some positions along an axis."""
    count = where.bend.shape[axis]
    index = np.clip((positions_mm - where.origin_mm[axis]) / where.step_mm[axis], 0, count - 1)
    return np.maximum(1 - np.abs(index[:, None] - np.arange(count)), 0).astype(np.float32)


def mapped_grid(where: SectionMap, rows_mm: Array, columns_mm: Array) -> tuple[Array, Array]:
    """What `where.to_image` gives for every pair of those rows and columns, but faster."""
    rows, columns = rows_mm.astype(np.float32)[:, None], columns_mm.astype(np.float32)[None]
    if where.bend.any():
        down, across = node_weights(rows_mm, where, 0), node_weights(columns_mm, where, 1).T
        bend = where.bend.astype(np.float32, copy=False)
        rows, columns = rows + down @ bend[..., 0] @ across, columns + down @ bend[..., 1] @ across
    (a, b, c), (d, e, f) = where.matrix[:2].tolist()
    return a * rows + (b * columns + c), d * rows + (e * columns + f)


def turn(degrees: float, *, mirror: bool = False) -> Array:
    """The matrix of a map that shows an image mirrored from left to right, and then rotated clockwise."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.diag([1, -1 if mirror else 1, 1]) @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def shift(by_mm: Array) -> Array:
    return np.array([[1, 0, by_mm[0]], [0, 1, by_mm[1]], [0, 0, 1.0]])


def to_pixels(shape: ArrayLike, pixel_mm: ArrayLike) -> Array:
    """The matrix from mm, counted from the middle of an image, to its pixels."""
    return shift((np.asarray(shape) - 1) / 2) @ np.diag([*(1 / np.asarray(pixel_mm)), 1])


def angle_of(matrix: Array) -> float:
    """The degrees that `turn` would need."""
    return float(np.degrees(np.arctan2(-matrix[0, 1], matrix[0, 0])))


def for_comparing(signal: Array, mask: Array) -> Array:
    """A channel with its tissue between 0.5 and about 1.5, and nothing around it."""
    if not (mask > 0.5).any():
        return np.zeros(signal.shape, np.float32)
    sample = signal[mask > 0.5]
    low, high = np.percentile(sample[:: max(1, sample.size // 200_000)], (2, 95))
    scaled = np.clip((signal - low) / max(high - low, 0.1 * abs(high), 1e-9), 0, 1.5)
    return ((scaled + _GLASS_TO_TISSUE) * mask).astype(np.float32)


def tracer_for_comparing(signal: Array, mask: Array) -> Array:
    """A tracer channel on a log scale, so that faint projections count beside the injection."""
    usual = float(np.median(signal[mask > 0.5])) if (mask > 0.5).any() else 0.0
    return (np.log1p(np.maximum(signal, 0) / max(usual, 1e-3 * float(signal.max()), 1e-9)) * mask).astype(np.float32)


@dataclass(frozen=True, eq=False)
class SectionLayers:
    """Layers of one section, (layer, row, column), in coordinates of mm from the middle of its image."""

    layers: Array
    pixel_mm: Array
    _reduced: dict[float, SectionLayers] = field(default_factory=dict)

    def reduced(self, step_mm: float) -> SectionLayers:
        """Area averages at about that pixel size."""
        if step_mm < 1.2 * self.pixel_mm.min():
            return self
        if step_mm not in self._reduced:
            shape = np.array(self.layers.shape[1:])
            rows, columns = np.clip(np.rint(shape * self.pixel_mm / step_mm), 1, shape).astype(int).tolist()
            layers = [cv2.resize(layer, (columns, rows), interpolation=cv2.INTER_AREA) for layer in self.layers]
            self._reduced[step_mm] = SectionLayers(np.array(layers), self.pixel_mm * shape / (rows, columns))
        return self._reduced[step_mm]

    def seen(self, where: SectionMap, plane: Plane, layers: slice = slice(None)) -> Array:
        """The layers on a plane."""
        return self.sampled(where, plane.axes[0], plane.axes[1], plane.step_mm, layers)

    def sampled(self, where: SectionMap, rows_mm: Array, columns_mm: Array, step_mm: float, layers: slice) -> Array:
        source = self.reduced(step_mm)
        matrix = to_pixels(source.layers.shape[1:], source.pixel_mm) @ where.matrix
        rows, columns = mapped_grid(replace(where, matrix=matrix), rows_mm, columns_mm)
        return np.array([cv2.remap(layer, columns, rows, cv2.INTER_LINEAR) for layer in source.layers[layers]])

    @cached_property
    def tissue_mm(self) -> Array:
        """Where the pixels of the mask, which is the first layer, lie."""
        pixels = np.argwhere(self.layers[0] > 0.4 * self.layers[0].max())
        return (pixels - (np.array(self.layers.shape[1:]) - 1) / 2) * self.pixel_mm

    @cached_property
    def centroid_mm(self) -> Array:
        return self.tissue_mm.mean(axis=0)

    @property
    def area_mm2(self) -> float:
        return float(self.layers[0].sum() * self.pixel_mm.prod())


def centroid_on(plane: Plane, weights: Array) -> Array:
    total = weights.sum()
    return (plane.points * weights).sum(axis=(1, 2)) / total if total > 0 else np.array(plane.centre_mm)


@dataclass(frozen=True, eq=False)
class MountedSection:
    """A section to be aligned. Its picture's layers are the mask, the anatomy, and perhaps a tracer.

    `upright` is the matrix that shows it the right way up, as far as is known. If `may_mirror`, that is in doubt.
    """

    number: int
    depth_mm: float
    picture: SectionLayers
    upright: Array
    may_mirror: bool = True
