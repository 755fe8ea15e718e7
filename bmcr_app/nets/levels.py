"""How bright unlabelled tissue is, and what the detector reads without light."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from bmcr_app.core.geometry import Array
from bmcr_app.core.tissue import tissue_threshold

_SAMPLE = 250_000
_LEAST_STEP, _MEDIAN_SIDE = 5, 5  # the median then spans 25 pixels or more, which no axon fills
_SOLID_SIDE, _SOLID_SHARE = 7, 0.3
_TISSUE_PERCENTILE = 40  # below the median, since tracer only ever adds
_GAP_IN_SPREADS = 6
_LEAST_TISSUE_SHARE = 0.1  # a smaller bright class is more likely the tracer than the tissue
_TEXTURES_TO_DARK, _NOISES_TO_DARK = 8, 3
_AXONS_OVER_BLACK = 50


@dataclass(frozen=True)
class Levels:
    """Each channel's unlabelled tissue and its dark level, in the image's own units. Tissue includes the dark level."""

    tracer: float
    background: float | None = None
    tracer_dark: float = 0.0
    background_dark: float = 0.0

    @property
    def darks(self) -> tuple[float, float]:
        return self.tracer_dark, self.background_dark

    def above_dark(self) -> Levels:
        """The levels of the same images once the dark levels are subtracted."""
        background = None if self.background is None else self.background - self.background_dark
        return Levels(self.tracer - self.tracer_dark, background)


def thinned(image: Array, sections: int = 1) -> Array:
    """Every few pixels of an image, or of each of a stack's, as many as `levels_of_samples` needs."""
    if image.ndim < 2:
        return image[:: max(1, image.size // _SAMPLE) | 1]
    step = max(_LEAST_STEP, int(np.sqrt(sections * image.size / _SAMPLE))) | 1
    return image[..., ::step, ::step]


def _ground(sample: Array) -> Array:
    """The image without its axons, and with less noise. Loose pixels have no neighbours, and stay as they are."""
    if sample.ndim < 2:
        return sample
    return ndimage.median_filter(sample, _MEDIAN_SIDE, axes=(-2, -1))


def _is_solid(mask: Array, side: int = _SOLID_SIDE) -> bool:
    """Whether a mask is made of wide regions, as tissue is, and not of thick axons and cell bodies."""
    inner = ndimage.minimum_filter(mask, side, axes=(-2, -1)) if mask.ndim > 1 else mask
    return bool(inner.sum() > _SOLID_SHARE * mask.sum())


def _floor(sample: Array) -> float:
    """The value of what was not imaged or is black: zero, or what an offset has made of it."""
    return 0.0 if (sample == 0).any() else float(sample.min())


def _lower_spread(values: Array) -> float:
    """The standard deviation, from the dark side of the distribution, which tracer leaves alone."""
    lowest, low, middle = np.percentile(values, [2.28, 15.87, 50])
    return float(middle - low or (middle - lowest) / 2)  # in a dim 8-bit image, most pixels can be equal


def _bright_class(ground: Array) -> Array:
    """True on tissue, if it stands clear of a darker embedding medium, and otherwise everywhere."""
    lowest, highest = np.percentile(ground, [0.5, 98])
    if highest > lowest:
        roots = np.sqrt(np.clip(ground, lowest, highest) - lowest)
        bright = roots > threshold_otsu(roots)
        gap = np.median(ground[bright]) - np.median(ground[~bright])
        if gap > _GAP_IN_SPREADS * ground[~bright].std():
            return bright
    return np.ones(ground.shape, bool)


def _tissue_and_dark(pixels: Array, ground: Array, tissue: Array) -> tuple[float, float]:
    """Where no dark medium is in view, the dark level is put well below the tissue's own variation."""
    level = float(np.percentile(pixels[tissue], _TISSUE_PERCENTILE))
    darkest = pixels[pixels > pixels.min()] if np.ptp(pixels) else pixels  # the least may be unimaged
    medium = float(np.percentile(darkest, 0.5) if tissue.all() else np.median(pixels[~tissue]))
    depth = max(
        level - medium,
        _TEXTURES_TO_DARK * _lower_spread(ground[tissue]) * (ground is not pixels),
        _NOISES_TO_DARK * _lower_spread(pixels[tissue]),
    )
    return (level, level - depth) if depth > 0 else _on_black(pixels, level)


def _haze(light: Array) -> float:
    """The mean light where photons fall everywhere, however sparsely. Between axons there are wide black gaps."""
    if light.ndim < 2:
        return float(np.median(light))
    means = ndimage.uniform_filter(light, _MEDIAN_SIDE, axes=(-2, -1))[..., ::3, ::3]
    gaps = ndimage.percentile_filter(means, 20, _SOLID_SIDE, axes=(-2, -1))
    return 2 * float(np.percentile(gaps, 90))


def _on_black(pixels: Array, floor: float) -> tuple[float, float]:
    """On a black ground what is lit counts as many times as bright as tissue, unless it is sparse photons all over."""
    lit = pixels[pixels > floor]
    height = float(np.percentile(lit, 95)) - floor if lit.size else max(abs(floor), 1)
    return floor + max(height / _AXONS_OVER_BLACK, _haze(pixels - floor)), floor


def levels_of_samples(tracer: Array, background: Array | None = None) -> Levels:
    """As `estimate_levels`, from images that are already `thinned`."""
    samples = [np.nan_to_num(one.astype(float), posinf=0, neginf=0) for one in (tracer, background) if one is not None]
    grounds = [_ground(sample) for sample in samples]
    floor = _floor(samples[-1])
    imaged = grounds[-1] != floor
    widest = min(imaged.shape[-2:]) // 5 + 1  # a small crop cannot hold anything wide
    if not _is_solid(imaged, min(_SOLID_SIDE, widest)):
        found = [_on_black(sample, float(np.median(sample))) for sample in samples]
    else:
        bright = imaged.copy()
        bright[imaged] = tissue = _bright_class(grounds[-1][imaged])
        if background is None and (tissue.mean() < _LEAST_TISSUE_SHARE or not _is_solid(bright)):
            tissue[:] = True
        found = []
        for sample, ground in zip(samples, grounds, strict=True):
            pixels = sample[imaged]
            found.append(_tissue_and_dark(pixels, pixels if ground is sample else ground[imaged], tissue))
    if background is None:
        return Levels(found[0][0], None, found[0][1])
    return Levels(found[0][0], found[1][0], found[0][1], found[1][1])


def estimate_levels(tracer: Array, background: Array | None = None) -> Levels:
    """Estimate the brightness of unlabelled tissue and the dark level of each channel.

    Both follow a change of gain or offset exactly, so neither changes what a network sees.

    Parameters
    ----------
    tracer, background : array
        The same pixels of both channels, in any unit: a section, a stack (..., rows, columns), or a flat sample of a
        whole brain. Agar and unimaged zeros may be among them.

    Returns
    -------
    Levels
        The dark level is that of the embedding medium, or lower if the tissue's variation reaches near that.
    """
    return levels_of_samples(thinned(tracer), None if background is None else thinned(background))


def levels_from_zero(tracer: Array, background: Array | None = None) -> Levels:
    """The estimate that models with the normalisation `local-contrast-1` learnt with. It knows no dark level."""
    step = max(1, tracer.size // 500_000) | 1
    samples = [
        np.nan_to_num(c.flat[::step].astype(np.float32), posinf=0) for c in (tracer, background) if c is not None
    ]
    imaged = samples[-1][samples[-1] > 0]
    tissue = samples[-1] > tissue_threshold(imaged)
    if tissue.sum() < _LEAST_TISSUE_SHARE * imaged.size and background is None:
        tissue = samples[-1] > 0
    values = [sample[tissue & (sample > 0)] for sample in samples]
    return Levels(*(float(np.percentile(v, _TISSUE_PERCENTILE)) if v.size else 1.0 for v in values))
