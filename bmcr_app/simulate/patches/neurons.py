"""Labelled axons and cell bodies."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.simulate.patches.drawing import Canvas, blur


@dataclass(frozen=True)
class Fibres:
    """Paths (n, steps, 2), their brightness at each step, and the Gaussian width they share."""

    paths: Array
    peaks: Array
    sigma: float


def draw_axons(canvas: Canvas, brightness: float, sigma: float, most: int, *, even: bool = False) -> Fibres:
    """A bundle or a plexus. Unless they are `even`, axons dip in and out of the focal plane, and swell into boutons."""
    rng = canvas.rng
    length = canvas.between(60, 300) if even else canvas.between(8, 170)
    length *= max(1, sigma / 1.5)
    count = max(1, int(canvas.between(60, most) / length))
    heading = rng.uniform(0, np.pi) if canvas.chance(0.3) else None
    bend = canvas.between(0.03, 0.3) if heading is None else canvas.between(0.01, 0.06)
    bend /= max(1, sigma) ** 1.5  # a thick fibre is stiffer
    paths = canvas.walks(canvas.places(count, rng.uniform(0, 2)), length, bend, heading)
    steps = paths.shape[1]

    def along(scale: float) -> Array:
        knots = rng.standard_normal((count, int(steps / scale) + 2), dtype=np.float32)
        return cv2.resize(knots, (steps, count), interpolation=cv2.INTER_LINEAR)

    ends = np.abs(np.linspace(-1, 1, steps)) / rng.uniform(0.25, 1, (count, 1))
    peaks = brightness * rng.lognormal(0, rng.uniform(0.2, 0.9), (count, 1)) * np.clip(3 - 3 * ends, 0, 1)
    if even:
        return Fibres(paths, peaks * np.exp(rng.uniform(0, 0.2) * along(30)), sigma)
    peaks *= np.exp(rng.uniform(0.1, 0.7) * along(canvas.between(5, 30)) + rng.uniform(0, 0.35) * along(2))
    if canvas.chance(0.5):
        peaks *= 1 + canvas.between(1.5, 8) * (rng.random(peaks.shape) < canvas.between(0.02, 0.15))
    return Fibres(paths, peaks, sigma)


def spaced(points: Array, radii: Array, closeness: float) -> Array:
    """Indices of cells that keep `closeness` times their summed radii apart."""
    near = np.linalg.norm(points[:, None] - points, axis=-1) < closeness * (radii[:, None] + radii)
    keep = np.ones(len(points), bool)
    for index in range(len(points)):
        keep[index] = not (near[index, :index] & keep[:index]).any()
    return np.flatnonzero(keep)


def draw_somata(canvas: Canvas, centres: Array, radii: Array, peaks: Array) -> Array:
    """Round, oval and pyramidal cells; filled evenly, domed, mottled, or with a darker nucleus."""
    rng, image = canvas.rng, canvas.blank()
    irregular, dome, hollow = canvas.between(0.04, 0.22), rng.uniform(0, 0.6), canvas.chance(0.2)
    for centre, radius, peak in zip(centres, radii, peaks, strict=True):
        box = tuple(
            slice(max(0, int(at - 2 * radius - 1)), min(canvas.size, int(at + 2 * radius + 3))) for at in centre
        )
        rows, columns = np.ogrid[box]
        offset = (columns - centre[1]) + 1j * (rows - centre[0])
        angle, waves, phases = np.angle(offset), rng.normal(0, irregular, 2), rng.uniform(0, 6.3, 2)
        outline = np.exp(
            1.4 * waves[0] * np.cos(2 * angle + phases[0]) + 0.8 * waves[1] * np.cos(3 * angle + phases[1])
        )
        reach = np.abs(offset) / (radius * outline)
        body = np.clip(0.5 + (1 - reach) * radius, 0, 1) * (1 - dome * np.minimum(reach, 1) ** 2)
        if hollow:
            body *= 1 - rng.uniform(0, 0.7) * np.exp(-((reach / 0.5) ** 4))
        image[box] = np.maximum(image[box], peak * body) + 0.25 * np.minimum(image[box], peak * body)
    return image * np.exp(canvas.between(0.03, 0.3) * canvas.field(canvas.between(1.3, 3)))


def draw_dendrites(canvas: Canvas, centres: Array, peaks: Array) -> Array:
    """One thick trunk a cell, often in a common direction, and a few thin branches."""
    rng = canvas.rng
    heading = rng.uniform(0, 2 * np.pi) if canvas.chance(0.6) else None
    image = canvas.blank()
    for width_um, share, direction in ((1.6, 0.6, heading), (0.8, 0.25, None), (0.8, 0.25, None)):
        paths = canvas.walks(centres, canvas.between(30, 150) / canvas.pixel_um, 0.07, direction)
        fade = np.exp(-np.linspace(0, canvas.between(1, 5), paths.shape[1]))
        strength = peaks[:, None] * share * rng.random((len(peaks), 1)) ** 2 * fade
        image += canvas.lines(paths, strength, max(0.4, width_um / canvas.pixel_um))
    return blur(image, 0.3)
