"""How far a cell's profile stands out in its plane, and whether that is label, autofluorescence or noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from bmcr_app.core.geometry import Array
from bmcr_app.stpt.detectors import CellDetector, Origin, Pixel
from bmcr_app.stpt.levels import MARGIN, Autofluorescence
from bmcr_app.stpt.windows import Box

_CORE_MM, _LEAST_CORE_PIXELS = 0.003, 0.5  # standard deviations
_RING_MM, _LEAST_RING_PIXELS = 0.024, 3  # the outer radius, which is twice the inner
_RING_PERCENTILE = 40  # below the median, since neighbouring cells only ever add
_RING_SAMPLE = 200
_NOISE_IN_STEPS = 1.048  # a normal deviate's standard deviation, over the median step between two of them
_AT_ONCE = 4096
_LEAST_IN_NOISE = 8.0
_MOST_SHARED = 0.5
LEAST_CONTRAST = 0.2
"""Of unlabelled tissue's brightness. Its own cell bodies stand out about as far."""


def _ring_mm(pixel_mm: Pixel) -> float:
    """How far around a profile it is measured."""
    return max(_RING_MM, _LEAST_RING_PIXELS * max(pixel_mm))


@dataclass(frozen=True, eq=False)
class Spots:
    """For each profile, its middle's `height` above the `base` around it, and the standard error of that height."""

    height: Array
    base: Array
    noise: Array


def _offsets(pixel_mm: Pixel) -> tuple[Array, Array, Array]:
    """Those of a profile's middle, with their weights, and those of a sample of the ring around it."""
    radius = _ring_mm(pixel_mm)
    half = [math.floor(radius / pixel + 1e-6) for pixel in pixel_mm]
    offsets = np.mgrid[-half[0] : half[0] + 1, -half[1] : half[1] + 1].reshape(2, -1).T
    distances = np.linalg.norm(offsets * pixel_mm, axis=1)
    sigma = max(_CORE_MM, _LEAST_CORE_PIXELS * max(pixel_mm))
    core, ring = distances <= 2.5 * sigma, offsets[(distances > radius / 2) & (distances <= 1.001 * radius)]
    weights = np.exp(-0.5 * (distances[core] / sigma) ** 2)
    return offsets[core], weights / weights.sum(), ring[:: max(1, len(ring) // _RING_SAMPLE) | 1]


def _around(image: Array, centres: Array, offsets: Array) -> Array:
    """Shape (centres, offsets), mirrored at the image's edge."""
    last = np.array(image.shape) - 1
    pixels = np.abs(last - np.abs(last - np.abs(centres[:, None] + offsets))).clip(0, last)
    return image[pixels[..., 0], pixels[..., 1]].astype(np.float32)


def measure_spots(image: Array, places: Array, pixel_mm: Pixel) -> Spots:
    """Measure the brightness of cell profiles by aperture photometry: a Gaussian-weighted centre against a ring.

    Parameters
    ----------
    image : ndarray, shape (rows, columns)
        One channel, in grey values.
    places : ndarray, shape (n, 2)
        The row and column of each profile.
    pixel_mm : (float, float)
        A pixel's height and width.

    Returns
    -------
    Spots
        For each profile, its height above the local background and the standard error of that, in grey values.
    """
    core, weights, ring = _offsets(pixel_mm)
    measured = [np.zeros((0, 3))]
    for first in range(0, len(places), _AT_ONCE):
        centres = np.rint(places[first : first + _AT_ONCE]).astype(int)
        around = _around(image, centres, ring)
        base = np.percentile(around, _RING_PERCENTILE, axis=1)
        noise = _NOISE_IN_STEPS * np.median(np.abs(around - _around(image, centres, ring + np.array([1, 0]))), axis=1)
        typical = np.minimum(base + 0.25 * noise, np.median(around, axis=1))  # that percentile lies so far below
        height = _around(image, centres, core) @ weights - typical
        measured.append(np.column_stack([height, typical, noise * np.linalg.norm(weights)]))
    return Spots(*np.concatenate(measured).T)


def _profiles(found: Array, spots: Spots, dark: float) -> Array:
    """A detector's rows, with the further columns of `cell_merging.PROFILE`."""
    surroundings = np.maximum(spots.base - dark, np.maximum(spots.noise, 1.0))
    return np.column_stack([found, spots.height, spots.height / surroundings])


def is_labelled(spots: Spots, background: Spots | None, fit: Autofluorescence) -> Array:
    """Tell labelled cells from noise and from autofluorescent objects.

    Lipofuscin, blood, dust and unlabelled cell bodies also fluoresce in the background channel. The part of a profile's
    height that this channel predicts is subtracted, and may be at most half of it. The rest must stand out from both
    the noise and the tissue's texture.

    Parameters
    ----------
    spots : Spots
        The profiles in the cells' channel.
    background : Spots or None
        The same places in the background channel, if there is one.
    fit : Autofluorescence
        That of the cells' channel in this section.

    Returns
    -------
    ndarray of bool, shape (n,)
        True for the labelled profiles.
    """
    shared = MARGIN * fit.factor * np.maximum(background.height, 0) if background else 0.0
    least = np.maximum(_LEAST_IN_NOISE * spots.noise, LEAST_CONTRAST * fit.brightness)
    return (spots.height - shared > least) & (shared < _MOST_SHARED * spots.height)


@dataclass(frozen=True)
class WithBrightSpots:
    """A network's cells, and with a score of 0 the `spots` that it passes over.

    In coarse pixels a small, bright cell looks to the shipped network like the specks that it has learnt to ignore.
    """

    network: CellDetector
    spots: CellDetector

    def halo_at(self, pixel_mm: Pixel) -> float:
        return max(self.network.halo_at(pixel_mm), self.spots.halo_at(pixel_mm))

    def __call__(self, image: Array, pixel_mm: Pixel, origin: Origin = (0, 0)) -> Array:
        cells, spots = self.network(image, pixel_mm, origin), self.spots(image, pixel_mm, origin)
        apart_mm = KDTree(cells[:, :2] * pixel_mm).query(spots[:, :2] * pixel_mm)[0]
        return np.concatenate([cells, spots[apart_mm > _ring_mm(pixel_mm) / 2] * (1, 1, 0)])


@dataclass(frozen=True)
class MeasuredProfiles:
    """All that a detector finds, with the columns of `cell_merging.PROFILE`."""

    detector: CellDetector
    dark: float

    def halo_at(self, pixel_mm: Pixel) -> float:
        return max(self.detector.halo_at(pixel_mm), 2 * _ring_mm(pixel_mm))

    def __call__(self, image: Array, pixel_mm: Pixel, origin: Origin = (0, 0)) -> Array:
        found = self.detector(image, pixel_mm, origin)
        return _profiles(found, measure_spots(image, found[:, :2], pixel_mm), self.dark)


@dataclass(frozen=True)
class LabelledProfiles:
    """What a detector finds and `is_labelled` accepts, with the columns of `cell_merging.PROFILE`.

    `background` reads that channel in a box of the section. It is None for a brain without one.
    """

    detector: CellDetector
    fit: Autofluorescence
    background: Callable[[Box], Array] | None

    def halo_at(self, pixel_mm: Pixel) -> float:
        return max(self.detector.halo_at(pixel_mm), 2 * _ring_mm(pixel_mm))

    def __call__(self, image: Array, pixel_mm: Pixel, origin: Origin = (0, 0)) -> Array:
        light = np.subtract(image, np.float32(self.fit.dark), dtype=np.float32)
        found = self.detector(np.maximum(light, 0, out=light), pixel_mm, origin)
        spots, behind = measure_spots(image, found[:, :2], pixel_mm), None
        if self.background and len(found):
            rows, columns = (slice(start, start + size) for start, size in zip(origin, image.shape, strict=True))
            behind = measure_spots(self.background((rows, columns)), found[:, :2], pixel_mm)
        return _profiles(found, spots, self.fit.dark)[is_labelled(spots, behind, self.fit)]
