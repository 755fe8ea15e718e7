"""Axons of known length and brightness, to be added to real tissue.

They are wavy lines drawn from a formula. Nothing is shared with the simulator from which the networks learnt.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.stpt.detectors import Pixel

_LANES = (-0.22, 0.0, 0.22)  # this and the next three are shares of the crop's side
_HALF_LENGTH = 0.33
_SWAY = (0.01, 0.035)
_WAVELENGTH = (0.3, 0.8)
_BLUR_MM = 0.0007  # σ of an axon under a two-photon objective
_LEAST_BLUR_PX = 0.6


@dataclass(frozen=True, eq=False)
class PlantedAxons:
    """`light` is 1 on the centre lines. These are cut into short pieces: at `pixels`, each `lengths_mm` long."""

    light: Array
    pixels: Array
    lengths_mm: Array


def axon_blur_mm(pixel_mm: Pixel) -> float:
    """The standard deviation of a planted axon's Gaussian profile."""
    return max(_BLUR_MM, _LEAST_BLUR_PX * max(pixel_mm))


def draw_axons(rng: np.random.Generator, shape: tuple[int, ...], pixel_mm: Pixel) -> PlantedAxons:
    """Draw three axons that do not touch, in a random direction, clear of the image's border.

    Parameters
    ----------
    rng : Generator
    shape : (int, int)
    pixel_mm : (float, float)
        A pixel's height and width.

    Returns
    -------
    PlantedAxons
    """
    side, middle = min(np.multiply(shape, pixel_mm)), (np.array(shape) - 1) / 2
    angle = rng.uniform(0, np.pi)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    along, across = np.moveaxis((np.moveaxis(np.indices(shape), 0, -1) - middle) * pixel_mm @ turn.T, -1, 0)
    end = _HALF_LENGTH * side
    stops = np.linspace(-end, end, 2 * max(shape))
    light, pixels, lengths = np.zeros(shape, np.float32), [], []
    for lane in _LANES:
        sway, phase = side * rng.uniform(*_SWAY), rng.uniform(0, 2 * np.pi)
        frequency = 2 * np.pi / (side * rng.uniform(*_WAVELENGTH))
        wave = frequency * np.clip(along, -end, end) + phase
        aside = (across - lane * side - sway * np.sin(wave)) / np.hypot(1, sway * frequency * np.cos(wave))
        beyond = np.maximum(np.abs(along) - end, 0)
        light += np.exp(-(aside**2 + beyond**2) / (2 * axon_blur_mm(pixel_mm) ** 2))
        line = np.column_stack([stops, lane * side + sway * np.sin(frequency * stops + phase)]) @ turn
        pixels.append(np.rint((line[1:] + line[:-1]) / 2 / pixel_mm + middle).astype(int))
        lengths.append(np.linalg.norm(np.diff(line, axis=0), axis=1))
    return PlantedAxons(light, np.concatenate(pixels), np.concatenate(lengths))
