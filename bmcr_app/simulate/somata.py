"""Labelled cell bodies as balls, and what an optical plane shows of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from bmcr_app.core.geometry import Array

_RADIUS_MM = (0.0045, 0.0075)
_BRIGHTNESS_SPREAD = 0.4  # of its logarithm
_AXIAL_BLUR_MM, _LATERAL_BLUR_MM = 0.003, 0.001  # standard deviations
_FINEST_MM = 0.0015


@dataclass(frozen=True, eq=False)
class Somata:
    """`centres` (n, 3) are in mm along the planes, rows and columns, from the first pixel's centre."""

    centres: Array
    radii: Array
    light: Array

    @classmethod
    def at(cls, rng: np.random.Generator, centres: Array, light: float) -> Somata:
        """Cells of varied size, and of a brightness around `light`."""
        radii = rng.uniform(*_RADIUS_MM, len(centres))
        return cls(centres, radii, light * rng.lognormal(0, _BRIGHTNESS_SPREAD, len(centres)))

    def in_plane(self, depth_mm: float, shape: Sequence[int], pixel_mm: float) -> Array:
        """Each pixel holds its chord through the balls, weighted by a Gaussian focus around the plane."""
        near = np.abs(self.centres[:, 0] - depth_mm) < self.radii + 3 * _AXIAL_BLUR_MM
        centres, radii = self.centres[near], self.radii[near, None, None]
        half, fine = math.ceil(_RADIUS_MM[1] / pixel_mm) + 1, math.ceil(pixel_mm / _FINEST_MM)
        steps = np.arange(-half, half + 1)
        within = (steps[:, None] + (np.arange(fine) + 0.5) / fine - 0.5).ravel()
        pixels = np.rint(centres[:, 1:] / pixel_mm).astype(int)
        down, across = ((pixels[:, [axis]] + within) * pixel_mm - centres[:, [axis + 1]] for axis in (0, 1))
        chords = np.sqrt(np.maximum(radii**2 - down[:, :, None] ** 2 - across[:, None] ** 2, 0))
        defocus = centres[:, :1, None] - depth_mm
        seen = ndtr((defocus + chords) / _AXIAL_BLUR_MM) - ndtr((defocus - chords) / _AXIAL_BLUR_MM)
        seen = seen.reshape(-1, len(steps), fine, len(steps), fine).mean(axis=(2, 4)) * self.light[near, None, None]
        rows, columns = np.broadcast_arrays(pixels[:, :1, None] + steps[:, None], pixels[:, 1:, None] + steps)
        inside = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
        image = np.zeros(shape, np.float32)
        np.add.at(image, (rows[inside], columns[inside]), seen[inside])
        return cv2.GaussianBlur(image, (0, 0), _LATERAL_BLUR_MM / pixel_mm)


def without_overlaps(centres: Array) -> Array:
    """Of two centres that are nearer than a typical cell is wide, the later is dropped."""
    pairs = KDTree(centres).query_pairs(sum(_RADIUS_MM), output_type="ndarray")
    return np.delete(centres, pairs[:, 1], axis=0)
