"""Robust estimates of a section's autofluorescence and noise, so that thresholds follow its offset and gain.

Every estimate here is equivariant: adding to a channel, or multiplying it, does the same to the result.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.stpt.settings import TracerSettings

MARGIN = 1.1
"""MarmoNet subtracts a tenth more than the autofluorescence."""
LOW_IN_NOISE = 3.0
HIGH_IN_LOW = 3.0  # MarmoNet's 300 to 100
ONE_SIGMA_BELOW = 0.1587
"""The quantile of a normal distribution that lies one standard deviation below its median."""

_LEAST_CONTRAST = 0.1
_CLIPPED_SHARE = 0.1
_MODES_APART = 12  # in standard deviations of the lower mode
_TEXTURES_TO_DARK, _NOISES_TO_DARK = 8, 3
_COMMON_SPECKS = 0.001
_BLACK_RANGE = 600  # on a noiseless ground, the brightest structures count as this many times the noise


@dataclass(frozen=True)
class ChannelLevels:
    """A channel reads `dark` without tissue, and `tissue` ± `noise` in unlabelled tissue."""

    dark: float
    tissue: float
    noise: float

    @property
    def brightness(self) -> float:
        return max(self.tissue - self.dark, 0.0)


@dataclass(frozen=True)
class Autofluorescence(ChannelLevels):
    """Without tracer a channel is `factor` × background + `offset`, give or take `noise`, and never below `dark`."""

    factor: float = 0.0
    offset: float = 0.0

    def excess(self, channel: Array, background: Array | None) -> Array:
        """What a channel holds beyond autofluorescence. It is negative where there is less."""
        if background is None or not self.factor:
            return channel.astype(np.float32) - np.float32(max(self.offset, self.dark))
        expected = np.multiply(background, self.factor, dtype=np.float32)
        expected += np.float32(self.offset)
        np.maximum(expected, np.float32(self.dark), out=expected)
        return np.subtract(channel, expected, out=expected, casting="unsafe")


@dataclass(frozen=True, eq=False)
class TissuePixels:
    """Pixels of one channel: as they are, and as the mean of their neighbourhoods, which shows texture alone."""

    values: Array
    smooth: Array


def centre_and_noise(values: Array, *, clipped: bool = False) -> tuple[float, float]:
    """The median and standard deviation of what is not tracer.

    Tracer only ever adds, so the dark side of the distribution shows the noise, unless it is `clipped`. Quantiles are
    those of the mid-distribution (Parzen 2004), which do not jump when the noise is only a count or two.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if 2 * counts.max() > values.size:
        return float(distinct[counts.argmax()]), 0.0
    shares = (np.cumsum(counts) - counts / 2) / values.size

    def quantile(share: float) -> float:
        return float(np.interp(share, shares, distinct))

    def share_below(value: float) -> float:
        return float(np.interp(value, distinct, shares, right=1))

    centre = quantile(0.5)
    if clipped:
        return centre, max(centre - quantile(ONE_SIGMA_BELOW), quantile(1 - ONE_SIGMA_BELOW) - centre)
    # Where tracer covers most pixels, the rest forms a narrow mode far below the median.
    tail = (quantile(0.1) - quantile(0.02)) / 0.77
    kept = share_below(quantile(0.1) + _MODES_APART / 2 * tail) if centre > quantile(0.1) + _MODES_APART * tail else 1
    for _ in range(4):
        centre = quantile(kept / 2)
        noise = centre - quantile(kept * ONE_SIGMA_BELOW)
        kept = share_below(centre + 3 * noise)
    return centre, noise


def is_clipped(values: Array) -> bool:
    """Whether the detector cut off the dark side of the noise."""
    return bool(np.mean(values == values.min()) > _CLIPPED_SHARE)


def noise_on_black(images: Sequence[Array], ground: float) -> float:
    """Stands in for the noise where most pixels have one value, `ground`.

    Lone photons, if they are common, must stay below the low threshold. Without them only the dynamic range is limited.
    """
    ring = np.ones((3, 3), np.uint8)
    ring[1, 1] = 0
    heights = [image.astype(np.float32) - np.float32(ground) for image in images]
    lit = np.concatenate([height[height > 0] for height in heights])
    if not lit.size:
        return 0.0
    specks = np.concatenate([height[(height > 0) & (cv2.dilate(height, ring) <= 0)] for height in heights])
    common = specks.size > _COMMON_SPECKS * sum(height.size for height in heights)
    photon = float(np.median(specks)) if common else 0.0
    return max(2 * photon / LOW_IN_NOISE, float(np.percentile(lit, 95)) / _BLACK_RANGE)


def channel_levels(pixels: TissuePixels, dark: float | None, floor: float = -np.inf) -> ChannelLevels:
    """The levels of one channel by itself.

    Where no `dark` level is in view, it is put well below the tissue's own variation, but not below `floor`.
    """
    tissue, spread = centre_and_noise(pixels.values, clipped=is_clipped(pixels.values))
    if dark is None:
        texture = centre_and_noise(pixels.smooth)[1]
        dark = max(tissue - max(_TEXTURES_TO_DARK * texture, _NOISES_TO_DARK * spread), floor)
    return ChannelLevels(min(dark, tissue), tissue, spread)


def fit_autofluorescence(
    channel: TissuePixels, background: TissuePixels, darks: tuple[float, float] | None, floor: float = -np.inf
) -> Autofluorescence:
    """Predict a channel's autofluorescence from the background channel, by a regression that is robust to tracer.

    Parameters
    ----------
    channel, background : TissuePixels
        The same pixels of tissue in both channels, in grey values.
    darks : (float, float) or None
        The dark levels of the channel and the background, through which the line passes. If they are unknown, the
        slope is the ratio of the channels' standard deviations (reduced major axis regression).
    floor : float
        The grey value of a noiseless black surround, below which no dark level can lie.

    Returns
    -------
    Autofluorescence
        The line's slope and intercept, and the standard deviation of its residuals.
    """
    values, reference = channel.values, background.values
    own = channel_levels(channel, darks[0] if darks else None, floor)
    if not own.noise:
        middle = float(np.median(reference))
        factor = _ratio(own.tissue - darks[0], middle - darks[1]) if darks else 0.0
        return Autofluorescence(own.dark, own.tissue, 0.0, factor, own.tissue - factor * middle)
    clipped, factor = is_clipped(values), 0.0
    if darks:  # too low a start does no harm, but too high a one takes tracer for tissue
        factor = _ratio(float(np.percentile(values, 10)) - darks[0], float(np.median(reference)) - darks[1])
    for _ in range(3):
        residual = values - factor * reference
        offset, noise = centre_and_noise(residual, clipped=clipped)
        plain = residual <= offset + 3 * noise
        if darks:
            factor = _ratio(float(values[plain].mean()) - darks[0], float(reference[plain].mean()) - darks[1])
        else:
            factor = _ratio(*(centre_and_noise(one.smooth[plain])[1] for one in (channel, background)))
    offset, noise = centre_and_noise(values - factor * reference, clipped=clipped)
    tissue = offset + factor * float(np.median(reference))
    return Autofluorescence(min(own.dark, tissue), tissue, noise, factor, offset)


def _ratio(rise: float, run: float) -> float:
    return max(rise / run, 0.0) if run > 0 else 0.0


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


def low_threshold(levels: ChannelLevels) -> float:
    """The least excess that is more than noise, and more than the tissue's own unevenness."""
    return max(LOW_IN_NOISE * levels.noise, _LEAST_CONTRAST * levels.brightness)


def tracer_levels(fit: Autofluorescence, settings: TracerSettings) -> TracerLevels:
    """Choose the background subtraction and the two thresholds of hysteresis thresholding for one section.

    Parameters
    ----------
    fit : Autofluorescence
        That of the tracer channel in this section.
    settings : TracerSettings
        Values that are set here are used as they are. The others adapt to `fit`.

    Returns
    -------
    TracerLevels
        The thresholds are in grey values above the subtracted autofluorescence.

    References
    ----------
    Skibbe et al. (2019), MarmoNet, arXiv:1908.00876, which uses fixed values.
    """
    subtracted = replace(fit, factor=MARGIN * fit.factor, offset=fit.dark + MARGIN * (fit.offset - fit.dark))
    if settings.background_factor is not None:
        subtracted = replace(fit, dark=0.0, factor=settings.background_factor, offset=0.0)
    low, high = settings.low_threshold, settings.high_threshold
    if low is None:
        low = low_threshold(fit) if high is None else high / HIGH_IN_LOW
    return TracerLevels(subtracted, low, HIGH_IN_LOW * low if high is None else high)
