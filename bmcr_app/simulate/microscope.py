"""Coronal two-photon sections of a warped brain, with orientation RIP, and their tiles."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage

from bmcr_app.core.channels import BACKGROUND, INJECTION, TRACER, kind_of
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.simulate.phantom import Phantom
from bmcr_app.simulate.projection import Projection
from bmcr_app.simulate.tracer_designs import TracerDesign
from bmcr_app.simulate.warp import KnownWarp

TILE, STEP = 320, 264
"""A tile's side and the stage's step, in pixels."""

_TISSUE = {BACKGROUND: 420.0, TRACER: 380.0, INJECTION: 110.0}  # in counts
_STRAY = 0.02  # of the tracer, in the background and injection channels
_AXON, _CELL, _GLOW, _DARK = 2600.0, 5000.0, 1500.0, 8.0
_POSITIVE = 150.0
_CELL_RADIUS_MM = 0.0055
_COARSE = 4
_MOST_DRIFT = 6


def look_up(volume: Volume, points: Array) -> Array:
    indices = np.moveaxis(volume.grid.to_index(points), -1, 0)
    return ndimage.map_coordinates(volume.data.astype(np.float32, copy=False), indices, order=1)


@dataclass(frozen=True, eq=False)
class EmbeddedBrain:
    """The embedded brain. `corner` is the subject's world position of the first pixel of the first section."""

    corner: Array
    pixel_mm: float
    spacing_mm: float
    sections: int
    tiles: tuple[int, int]

    @classmethod
    def around(cls, points: Array, pixel_mm: float, spacing_mm: float) -> EmbeddedBrain:
        size, middle = np.ptp(points, axis=0) + 0.4, (points.min(axis=0) + points.max(axis=0)) / 2
        rows, columns = (max(2, int(np.ceil((size[axis] / pixel_mm - TILE) / STEP)) + 1) for axis in (2, 0))
        sections = int(np.ceil(size[1] / spacing_mm))
        half = [
            -((columns - 1) * STEP + TILE) * pixel_mm,
            (sections - 1) * spacing_mm,
            ((rows - 1) * STEP + TILE) * pixel_mm,
        ]
        return cls(middle + np.array(half) / 2, pixel_mm, spacing_mm, sections, (rows, columns))

    @property
    def shape(self) -> tuple[int, int]:
        return (self.tiles[0] - 1) * STEP + TILE, (self.tiles[1] - 1) * STEP + TILE

    def world(self, section: Array | float, row: Array, column: Array) -> Array:
        """Columns run right, rows down and sections back."""
        moves = np.broadcast_arrays(column * self.pixel_mm, -section * self.spacing_mm, -row * self.pixel_mm)
        return self.corner + np.stack(moves, axis=-1)

    def index(self, points: Array) -> Array:
        """Fractional (section, row, column)."""
        moves = points - self.corner
        return np.column_stack(
            [-moves[:, 1] / self.spacing_mm, -moves[:, 2] / self.pixel_mm, moves[:, 0] / self.pixel_mm]
        )


def _along(fibre: Array, step_mm: float) -> Array:
    travelled = np.r_[0, np.cumsum(np.linalg.norm(np.diff(fibre, axis=0), axis=1))]
    stops = np.arange(0, travelled[-1], step_mm)
    return np.column_stack([np.interp(stops, travelled, coordinate) for coordinate in fibre.T])


def _dots(block: EmbeddedBrain, indices: Array, values: Array, section: int, combine: np.ufunc = np.maximum) -> Array:
    image, here = np.zeros(block.shape, np.float32), indices[:, 0] == section
    rows, columns = np.clip(indices[here, 1:], 0, np.array(block.shape) - 1).T
    combine.at(image, (rows, columns), values[here])
    return image


def _in_plane_lengths(fibre: Array) -> Array:
    """The length within a coronal section that each point of a fibre stands for."""
    steps = np.linalg.norm(np.diff(fibre[:, [0, 2]], axis=0), axis=1)
    return (np.r_[0, steps] + np.r_[steps, 0]) / 2


@dataclass(frozen=True, eq=False)
class SectionTruth:
    """`positive` is where tracer adds more than a fixed light, so it holds the axons' blur and the site's glow.

    `axon_mm` is the length of axon in each pixel, within the plane. It depends on no threshold and no blur.
    """

    positive: Array
    axon_mm: Array


class _Label:
    """One injection's axons and cells, as pixels of the block with their light."""

    def __init__(self, rng: np.random.Generator, projection: Projection, warp: KnownWarp, block: EmbeddedBrain) -> None:
        self._projection, self._block = projection, block
        fibres = [_along(warp.to_subject(one), 0.7 * block.pixel_mm) for one in (*projection.fibres, *projection.twigs)]
        self._axons = np.rint(block.index(np.concatenate(fibres))).astype(int)
        self._axon_light = np.repeat(rng.uniform(0.5, 1.2, len(fibres)), [len(fibre) for fibre in fibres]) * _AXON
        self._lengths = np.concatenate(list(map(_in_plane_lengths, fibres)))
        self._cells = np.rint(block.index(warp.to_subject(projection.cells))).astype(int)
        self._width = max(_CELL_RADIUS_MM / block.pixel_mm, 0.6)
        self._cell_light = rng.uniform(0.6, 1.2, len(self._cells)) * _CELL * 2 * np.pi * self._width**2

    def in_section(self, section: int, points: Array, solid: Array) -> Array:
        """The light in the tracer channel and in the injection channel, and the length of axon.

        `points` are a coarse lattice of the section in the template, and `solid` its pixels that hold tissue.
        """
        block, projection = self._block, self._projection
        axons = cv2.GaussianBlur(_dots(block, self._axons, self._axon_light, section), (0, 0), 0.6) * solid
        site, distance = np.zeros_like(axons), np.linalg.norm(points - projection.centre, axis=-1)
        if distance.min() < 2 * projection.radius_mm:
            glow = (_GLOW * np.exp(-((distance / projection.radius_mm) ** 6))).astype(np.float32)
            site = cv2.resize(glow, block.shape[::-1]) * solid
            site += cv2.GaussianBlur(_dots(block, self._cells, self._cell_light, section), (0, 0), self._width)
            site *= projection.glow
        return np.stack([axons + 2 * site, site, _dots(block, self._axons, self._lengths, section, np.add) * solid])


def _light_in(role: str, design: TracerDesign, tracers: Mapping[str, Array], site: Array | float) -> Array | float:
    """What a channel shows beyond autofluorescence."""
    if role in tracers:
        return tracers[role] + sum(design.bleed.get((source, role), 0) * light for source, light in tracers.items())
    return (site if role == INJECTION else 0) + _STRAY * sum(tracers.values())


def image_sections(
    rng: np.random.Generator,
    anatomy: Phantom,
    warp: KnownWarp,
    block: EmbeddedBrain,
    design: TracerDesign,
    injections: Mapping[str, Sequence[Projection]],
) -> Iterator[tuple[Array, dict[str, SectionTruth]]]:
    """For each section its channels, before shading and noise, and the truth about each tracer, by its role."""
    labels = {role: [_Label(rng, one, warp, block) for one in own] for role, own in injections.items()}
    coarse = [(np.arange(n // _COARSE) + 0.5) * _COARSE - 0.5 for n in block.shape]
    for section in range(block.sections):
        points = warp.to_template(block.world(section, *np.ix_(*coarse)))
        small = look_up(anatomy.autofluorescence, points)
        grain = cv2.resize(
            rng.standard_normal(small.shape, np.float32), block.shape[::-1], interpolation=cv2.INTER_CUBIC
        )
        smooth = cv2.resize(small, block.shape[::-1])
        tissue, solid, nothing = smooth * (1 + 0.07 * grain), smooth > 0.3, np.zeros((3, *block.shape), np.float32)
        drawn = {
            role: sum((one.in_section(section, points, solid) for one in own), nothing) for role, own in labels.items()
        }
        tracers, site = {role: own[0] for role, own in drawn.items()}, sum(own[1] for own in drawn.values())
        yield (
            np.stack(
                [_TISSUE[kind_of(role)] * tissue + _light_in(role, design, tracers, site) for role in design.roles]
            ),
            {role: SectionTruth(own[0] > _POSITIVE, own[2]) for role, own in drawn.items()},
        )


def vignetting(rng: np.random.Generator, channels: int) -> Array:
    """A field for each channel, brightest near the middle of the tile."""
    rows, columns = np.ogrid[-1 : 1 : TILE * 1j, -1 : 1 : TILE * 1j]
    fields = [1 - 0.2 * ((rows - y) ** 2 + (columns - x) ** 2) for y, x in rng.uniform(-0.15, 0.15, (channels, 2))]
    return np.array([field / field.mean() for field in fields], np.float32)


def cut_tiles(
    rng: np.random.Generator, section: Array, block: EmbeddedBrain, fields: Array, *, drift: bool, ceiling: int
) -> Iterator[tuple[tuple[int, int], Array]]:
    """Tiles in serpentine order down the columns, each with the (row, column) at which the stage believes it is."""
    padded = np.pad(section, ((0, 0), (_MOST_DRIFT,) * 2, (_MOST_DRIFT,) * 2))
    errors = rng.integers(-_MOST_DRIFT // 2, _MOST_DRIFT // 2 + 1, (*block.tiles, 2)) * drift
    errors -= np.rint(errors.mean(axis=(0, 1))).astype(int)
    for column in range(block.tiles[1]):
        for row in range(block.tiles[0])[:: -1 if column % 2 else 1]:
            top, left = np.array([row, column]) * STEP + errors[row, column] + _MOST_DRIFT
            light = np.maximum(padded[:, top : top + TILE, left : left + TILE], 0) * fields + np.float32(_DARK)
            light += np.sqrt(light) * rng.standard_normal(light.shape, np.float32)
            yield (row * STEP, column * STEP), np.clip(np.rint(light), 0, ceiling).astype(np.uint16)
