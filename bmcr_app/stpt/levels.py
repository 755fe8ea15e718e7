"""What is ordinary in a brain's images, so that thresholds follow the data's range, gain and noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.stpt.settings import TracerSettings

MARGIN = 1.1
"""MarmoNet subtracts a tenth more than the autofluorescence."""

_LOW_IN_NOISE = 3.0
_HIGH_IN_LOW = 3.0  # MarmoNet's 300 to 100
_LEAST_CONTRAST = 0.1
_FEW_PIXELS = 20
_GAP = 12


@dataclass(frozen=True)
class Autofluorescence:
    """A channel without tracer is `factor` × background + `offset`, give or take `noise`.

    In tissue it is about `typical`: `level` more than around it, where the background shows `dark_background`.
    """

    factor: float
    offset: float
    noise: float
    level: float
    dark_background: float = 0.0
    typical: float = 0.0

    def excess(self, channel: Array, background: Array | None) -> Array:
        """What a channel holds beyond autofluorescence. It is negative where there is less."""
        excess = channel.astype(np.float32) - np.float32(self.offset)
        if background is not None and self.factor:
            excess -= np.float32(self.factor) * background
        return excess


def _centre_and_noise(values: Array, *, clipped: bool) -> tuple[float, float]:
    """Tracer only ever adds, so the dark side of the distribution shows the noise, unless it is cut off at 0."""
    low, centre, high = np.percentile(values, [15.87, 50, 84.13])
    if clipped:
        return float(centre), float(max(centre - low, high - centre))
    for _ in range(3):  # leave out what is surely tracer, which pulls the median up where there is much
        low, centre = np.percentile(values[values <= centre + 3 * (centre - low)], [15.87, 50])
    return float(centre), float(centre - low)


def _tissue(background: Array) -> Array:
    """A detector's own level can hide the contrast of tissue, but not the gap between it and the dark."""
    if not (threshold := tissue_threshold(background)):
        lifted = background - np.percentile(background, 0.5)
        bright = lifted > tissue_threshold(lifted)
        if bright.any() and np.median(lifted[bright]) > np.median(dark := lifted[~bright]) + _GAP * dark.std():
            return bright
    return background > threshold


def fit_autofluorescence(channel: Array, background: Array | None) -> Autofluorescence:
    """Fit a line through tissue and the dark around it, from the same pixels of two channels."""
    values = channel.ravel().astype(np.float32)
    if not values.size:
        return Autofluorescence(0, 0, 0, 0)
    factor = dark = dark_background = 0.0
    reference = np.zeros_like(values) if background is None else background.ravel().astype(np.float32)
    tissue = _tissue(reference)
    if tissue.sum() < _FEW_PIXELS:
        tissue[:] = True
    else:
        if (~tissue).sum() >= _FEW_PIXELS:
            dark_background, dark = float(np.median(reference[~tissue])), float(np.median(values[~tissue]))
        ratios = (values[tissue] - dark) / np.maximum(reference[tissue] - dark_background, 1e-3)
        factor = max(0.0, _centre_and_noise(ratios, clipped=False)[0])
    values, reference = values[tissue], reference[tissue]
    offset, noise = _centre_and_noise(values - factor * reference, clipped=bool(np.mean(values == 0) > 0.1))
    typical = factor * float(np.median(reference)) + offset
    return Autofluorescence(factor, offset, noise, max(0.0, typical - dark), dark_background, typical)


@dataclass(frozen=True)
class TracerLevels:
    """MarmoNet's subtraction and its two thresholds."""

    subtracted: Autofluorescence
    low: float
    high: float

    def signal(self, tracer: Array, background: Array | None) -> Array:
        """The tracer's own brightness, never negative."""
        signal = self.subtracted.excess(tracer, background)
        return np.maximum(signal, 0, out=signal)


def tracer_levels(tracer: Array, background: Array | None, settings: TracerSettings) -> TracerLevels:
    """The settings' values where they are given, and otherwise values that suit this sample of pixels."""
    fit = fit_autofluorescence(tracer, background)
    factor, offset = MARGIN * fit.factor, fit.offset - (MARGIN - 1) * fit.factor * fit.dark_background
    if settings.background_factor is not None:
        factor, offset = settings.background_factor, 0.0
    low, high = settings.low_threshold, settings.high_threshold
    if low is None:
        # Counts are whole numbers, so even a noiseless image is uncertain by one.
        low = max(_LOW_IN_NOISE * fit.noise, _LEAST_CONTRAST * fit.level, 2.0) if high is None else high / _HIGH_IN_LOW
    subtracted = replace(fit, factor=factor, offset=offset)
    return TracerLevels(subtracted, low, _HIGH_IN_LOW * low if high is None else high)
