"""Axons of any width and brightness, with the pixels that count as theirs: those above half their height."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array
from bmcr_app.simulate.patches.drawing import Canvas, blur
from bmcr_app.simulate.patches.neurons import draw_axons

_SHARP_BELOW = 0.35  # a narrower axon lights only the pixels that it crosses
_BRIDGED_STEPS = 13  # a dip this long does not interrupt an axon
_SUBSTEPS = 4


@dataclass(frozen=True)
class Label:
    """`light` comes from the tracer. `sure` marks what can be seen of it, and `maybe` what might."""

    light: Array
    sure: Array
    maybe: Array

    @classmethod
    def none(cls, canvas: Canvas) -> Label:
        return cls(canvas.blank(), canvas.blank() > 0, canvas.blank() > 0)

    def __or__(self, other: Label) -> Label:
        return Label(self.light + other.light, self.sure | other.sure, self.maybe | other.maybe)


def _crossed(canvas: Canvas, paths: Array, values: Array) -> tuple[tuple[Array, ...], Array, Array]:
    """For close points along the paths: the pixel of each, its squared distance from that one's centre, its value."""
    finer = (paths.shape[1] * _SUBSTEPS, len(paths))
    points = cv2.resize(paths, finer).reshape(-1, 2)
    values = cv2.resize(values.astype(np.float32), finer).ravel()
    pixels = np.rint(points)
    keep = (pixels.min(axis=1) >= 0) & (pixels.max(axis=1) < canvas.size) & (values > 0)
    return tuple(pixels[keep].astype(int).T), ((points - pixels)[keep] ** 2).sum(axis=1), values[keep]


def _centre_line(canvas: Canvas, paths: Array, counted: Array, within: float = 0.55) -> Array:
    """An unbroken chain of pixels along the counted stretches."""
    pixels, squares, values = _crossed(canvas, paths, counted)
    chain = canvas.blank() > 0
    chain[tuple(axis[(squares < within**2) & (values > 0.5)] for axis in pixels)] = True
    return chain


def _sharp_lines(canvas: Canvas, paths: Array, peaks: Array, sigma: float) -> Array:
    """A binned pixel sums the length that crosses it. A scanned one shows the axon's profile at its own centre."""
    (pixels, squares, values), image = _crossed(canvas, paths, peaks), canvas.blank()
    if canvas.chance(0.4):
        np.add.at(image, pixels, values / _SUBSTEPS)
    else:
        np.maximum.at(image, pixels, values * np.exp(-squares / (2 * sigma**2)).astype(np.float32))
    return image


def _width(canvas: Canvas, cleared: bool) -> float:
    """A Gaussian's σ in pixels. Binned pixels are wider than the optics' blur, and a dendrite or bundle far wider."""
    if not cleared and canvas.chance(0.42):
        return canvas.between(0.15, _SHARP_BELOW) if canvas.chance(0.5) else canvas.rng.uniform(1.5, 3.8)
    optics = canvas.between(0.6, 1.3) if cleared else canvas.between(0.4, 1.2)
    return float(np.hypot(optics, canvas.between(0.3, 2.2 if canvas.chance(0.25) else 0.8) / canvas.pixel_um))


def _ruled(canvas: Canvas, paths: Array) -> Array:
    """Straight lines along rows or columns, as a tract that runs with the stage does."""
    along = np.arange(paths.shape[1]) - paths.shape[1] / 2
    return paths[:, :1] + along[:, None] * canvas.rng.permutation([1.0, 0.0])


def _group(canvas: Canvas, visible: Array, brightness: float, sigma: float, most: int, cleared: bool) -> Label:
    even = canvas.chance(0.2 if cleared else 0.45 if _SHARP_BELOW < sigma < 1.6 else 0.6)
    fibres = draw_axons(canvas, brightness, sigma, max(61, int(most / max(1, sigma) ** 1.5)), even=even)
    paths, peaks = fibres.paths, fibres.peaks
    if even and canvas.chance(0.12):
        paths = _ruled(canvas, paths)
    ratio = peaks / visible[tuple(np.clip(np.moveaxis(paths, -1, 0), 0, canvas.size - 1).astype(int))]
    ratio *= np.clip(sigma + 0.2, 0.7, 1.1) * (1.3 if even else 1)  # the eye sums along and across an axon
    whole = ndimage.grey_closing(ratio, (1, _BRIDGED_STEPS))
    ratio = np.minimum(whole, 3 * ratio)
    # The ends of a bright axon fade through many times what is visible. They count down to a fifth of its middle.
    counted = (ratio > 1) & (whole > 0.2 * ndimage.uniform_filter1d(whole, _BRIDGED_STEPS, axis=1))
    if sigma < _SHARP_BELOW:
        light = _sharp_lines(canvas, paths, peaks, sigma * canvas.between(1, 1.5))
        return Label(light, _centre_line(canvas, paths, counted), _centre_line(canvas, paths, ratio > 0.6, 1))
    sure = (canvas.lines(paths, 1.0 * counted, sigma) > 0.5) | _centre_line(canvas, paths, counted)
    maybe = canvas.lines(paths, 1.0 * (ratio > 0.6), sigma) > 0.38
    label = Label(canvas.lines(paths, peaks, sigma), sure, maybe)
    if canvas.chance(0.5 if cleared else 0.2):  # axons that cross the plane steeply
        places = paths[:40, 0] + canvas.rng.normal(0, 15, (min(40, len(paths)), 2))
        heights, seen = peaks[:40].max(axis=1), ratio[:40].max(axis=1)
        marks = (canvas.spots(places, 1.0 * (seen > least), sigma) for least in (1.5, 0.6))
        label |= Label(canvas.spots(places, 0.8 * heights, sigma), next(marks) > 0.5, next(marks) > 0.33)
    return label


def labelled_axons(canvas: Canvas, visible: Array, *, most: int, cleared: bool = False) -> Label:
    """Up to three groups of axons, each at most `most` pixels long in all. `visible` is the faintest that shows."""
    faintest = float(np.median(visible))
    if cleared:
        typical = faintest * canvas.between(0.8, 12)
    else:
        typical = faintest * canvas.between(1.2, 12) if canvas.chance(0.75) else canvas.between(2, 200)
    label, sigma = Label.none(canvas), _width(canvas, cleared)
    for _ in range(canvas.rng.integers(1, 4)):
        brightness = max(typical * canvas.between(0.3, 2), faintest)
        label |= _group(canvas, visible, brightness, sigma, most, cleared)
        sigma = sigma * canvas.between(0.8, 1.25) if canvas.chance(0.6) else _width(canvas, cleared)
    light, maybe = label.light, label.maybe
    if cleared:  # where an axon ends is a matter of a pixel
        maybe = maybe | (cv2.dilate(label.sure.astype(np.uint8), np.ones((3, 3), np.uint8)) > 0)
    # An axon in the skirt of a far brighter one cannot be told from it.
    smooth = blur(light, 0.8)
    outshone = smooth < 0.15 * cv2.dilate(smooth, np.ones((5, 5), np.uint8))
    if cleared or canvas.chance(0.7):  # out of focus
        light = light + canvas.between(0.03, 0.8) * blur(light, canvas.between(2, 10))
    return Label(light, label.sure & ~outshone, maybe | label.sure)
