"""One scale for a whole series, by which floats, signed and wide integers become the store's 16-bit counts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array

FULL_SCALE = np.iinfo(np.uint16).max

_COARSE, _ENOUGH, _AMPLE, _MOST = 16, 64, 512, 2048  # counts between a channel's dark and its tissue
_HARMLESS_NEGATIVE = 0.1  # of that span: noise around a dark level of 0


@dataclass(frozen=True)
class PixelScale:
    """counts = (value − `shift`) × `factor`, rounded."""

    shift: float = 0.0
    factor: float = 1.0

    def counts(self, pixels: Array, where: object) -> Array:
        """Unsigned 16-bit values. What is not a number becomes 0, like what was not imaged."""
        if self == UNSCALED and fits_counts(pixels.dtype):
            return pixels.astype(np.uint16, copy=False)
        scaled = pixels.astype(np.float64)
        scaled -= self.shift
        scaled *= self.factor
        np.nan_to_num(scaled, copy=False, posinf=0, neginf=0)
        if self == UNSCALED and scaled.max() > FULL_SCALE:
            raise DataError(
                f"{where} holds values up to {scaled.max():g}, but the other images that were sampled fit 16 bits. "
                "Export the whole series as 8 or 16 bit, with one scale for all its images."
            )
        return np.rint(np.clip(scaled, 0, FULL_SCALE, out=scaled), out=scaled).astype(np.uint16)

    def to_json(self) -> dict[str, float]:
        return {"Shift": self.shift, "Factor": self.factor}


UNSCALED = PixelScale()


def fits_counts(dtype: np.dtype) -> bool:
    return dtype.kind == "b" or (dtype.kind == "u" and dtype.itemsize <= 2)


def _power_of_two(value: float) -> float:
    """Rounded down, so that a few more sections hardly ever change the scale."""
    return 2.0 ** math.floor(math.log2(value))


def choose_scale(samples: Sequence[Array], top: float, dtype: np.dtype) -> tuple[PixelScale, list[str]]:
    """The scale of a series, and what the user should know of it.

    Values that are counts already stay as they are. Others are spread so that tissue has hundreds of counts, with room
    for tracer above it.

    Parameters
    ----------
    samples : sequence of array
        Pixels of each channel from all through the series, the background's first.
    top : float
        The highest value that was seen.
    dtype : dtype
        The type of the stored pixels.
    """
    lit = [values for sample in samples if (values := sample[np.isfinite(sample) & (sample != 0)].astype(float)).size]
    if not lit:
        return UNSCALED, []
    lows, highs = np.array([np.percentile(values, [1, 95]) for values in lit]).T
    spans = np.where(highs > lows, highs - lows, np.abs(highs))
    whole = all((values == np.rint(values)).all() for values in lit)
    negative = lows[0] < -_HARMLESS_NEGATIVE * spans[0] or any(
        np.median(v) < -s / 2 for v, s in zip(lit, spans, strict=True)
    )
    if not negative and top <= FULL_SCALE and (whole or spans[:2].min() >= _ENOUGH):
        rounded = (
            f"Pixels are rounded to whole numbers, which changes them by {0.5 / spans.min():.1%} of the tissue's "
            "brightness."
        )
        return UNSCALED, [] if whole else [rounded]
    if dtype == np.int16:
        scale = PixelScale(float(np.iinfo(np.int16).min))
    else:
        step = 2 * _power_of_two(spans[0])
        shift = step * (math.floor(lows.min() / step) - 1) if negative or lows.min() > _COARSE * step else 0.0
        wanted = min(_AMPLE / spans.min(), _MOST / spans[0], FULL_SCALE / (2 * (top - shift)))
        scale = PixelScale(shift, _power_of_two(max(wanted, _ENOUGH / spans[0])))
    ceiling = scale.shift + FULL_SCALE / scale.factor
    notes = [
        f"Pixels of type {dtype} are stored as (value {-scale.shift:+g}) × {scale.factor:g} throughout; values above "
        f"{ceiling:g} saturate. Levels and thresholds are in the stored grey values."
    ]
    if not whole and spans.min() * scale.factor < _COARSE:
        notes.append(
            f"One channel then has only {spans.min() * scale.factor:.2g} grey values of contrast. Scale the channels "
            "alike."
        )
    return scale, notes
