"""From light to stored numbers: seams, photon noise, offset, clipping and tiles that were never imaged."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.simulate.patches.drawing import Canvas, blur


@dataclass(frozen=True)
class Camera:
    """`photons` reach a pixel of plain tissue. `offset` and `ceiling` are in units of that tissue's brightness."""

    photons: float
    offset: float
    ceiling: float

    def noise(self, light: Array) -> Array:
        return np.sqrt((light + 0.05) / self.photons)

    def expose(self, canvas: Canvas, light: Array) -> Array:
        """Images (channel, row, column), still in units of the tissue's brightness."""
        rng = canvas.rng
        expected = np.minimum(light, 2 * self.ceiling) * _seams(canvas) * self.photons
        if self.photons < 30:
            noise = (rng.poisson(expected) - expected).astype(np.float32)
        else:
            noise = np.sqrt(expected) * rng.standard_normal(light.shape, dtype=np.float32)
        if canvas.chance(0.7):
            noise += canvas.between(0.03, 0.5) * self.photons**0.5 * rng.standard_normal(light.shape, dtype=np.float32)
        if canvas.chance(0.25):
            lines = rng.standard_normal((canvas.size, 1) if canvas.chance(0.5) else canvas.size, dtype=np.float32)
            noise += canvas.between(0.05, 0.4) * np.sqrt(expected) * lines
        if canvas.chance(0.4):  # a slow amplifier, or interpolation in stitching, ties neighbours together
            sigmas = canvas.between(0.3, 0.9), canvas.between(0.3, 0.9)
            noise = 1.3 * np.stack([cv2.GaussianBlur(one, (5, 5), sigmas[0], sigmaY=sigmas[1]) for one in noise])
        if canvas.chance(0.1):
            noise += canvas.splat(canvas.places(4).round(), 1.0) * self.photons**0.5 * canvas.between(5, 60)
        image = np.clip((expected + noise) / self.photons + self.offset, 0, self.ceiling + self.offset)
        if canvas.chance(0.3):
            step = canvas.between(0.2, 1.5) / max(self.photons**0.5, 2)
            image = np.round(image / step) * step
        return image.astype(np.float32)


def draw_camera(canvas: Canvas, photons: tuple[float, float], ceiling: tuple[float, float], black: float) -> Camera:
    """A negative offset is a black level that was set too high, and makes mere texture look like strong contrast."""
    offset = canvas.rng.choice([0, canvas.between(0.02, 2), -canvas.rng.uniform(0, black)], p=(0.45, 0.27, 0.28))
    return Camera(1e6 if canvas.chance(0.04) else canvas.between(*photons), float(offset), canvas.between(*ceiling))


def _corner(canvas: Canvas) -> Array:
    """One on a rectangle that reaches the canvas's edge, as a tile of a mosaic does."""
    tile = canvas.blank()
    row, column = canvas.rng.integers(8, canvas.size - 8, 2)
    tile[:row, : column if canvas.chance(0.4) else None] = 1
    return np.ascontiguousarray(np.rot90(tile, int(canvas.rng.integers(4))))


def _seams(canvas: Canvas) -> Array:
    gain = canvas.blank() + 1
    if canvas.chance(0.25):
        tile = _corner(canvas)
        gain += canvas.rng.uniform(-0.35, 0.5) * blur(tile, canvas.between(0.1, 5))
        if canvas.chance(0.4):  # the overlap is bleached, or was added twice
            soft = blur(tile, canvas.between(1, 8))
            gain *= 1 + canvas.rng.uniform(-1.4, 0.6) * soft * (1 - soft)
    return gain


def cut_out(canvas: Canvas) -> Array:
    """Zero outside an outline that was drawn round a region, through tissue and axons alike, and one inside it."""
    if canvas.chance(0.85):
        return canvas.blank() + 1
    inside = canvas.border(canvas.between(3, 40)) < 30
    if canvas.chance(0.5):
        inside &= canvas.border(canvas.between(3, 40)) < 60
    step = int(canvas.rng.choice((1, 1, 2, 4)))  # outlines are often drawn on a smaller copy
    return inside[::step, ::step].repeat(step, 0).repeat(step, 1)[: canvas.size, : canvas.size].astype(np.float32)


def imaged_area(canvas: Canvas) -> Array:
    """Zero where the microscope took no tile, and one elsewhere."""
    return 1 - _corner(canvas) if canvas.chance(0.12) else canvas.blank() + 1
