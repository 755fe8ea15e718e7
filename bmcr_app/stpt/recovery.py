"""A recovery test: how much of the axons that are planted in a brain's own tissue its segmenter finds."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.stpt.axon_length import measure_axons, too_coarse_for_length
from bmcr_app.stpt.detectors import Pixel
from bmcr_app.stpt.levels import ChannelLevels
from bmcr_app.stpt.planting import axon_blur_mm, draw_axons

BRIGHTNESSES = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 16.0, 64.0)
"""What a planted axon adds on its centre line, in times the brightness of unlabelled tissue."""

OBVIOUS = 2.0
"""An axon this bright is plain to the eye."""

LEAST_SHARE_FOUND = 0.8
MOST_FALSE_AREA = 0.001

_CLEARANCE_PX = 3


@dataclass(frozen=True, eq=False)
class TissueCrop:
    """Part of a section, with the call that segments it as the run does: `segment(tracer, background)`.

    The levels are those of its section.
    """

    tracer: Array
    background: Array | None
    is_tissue: Array
    tracer_levels: ChannelLevels
    background_levels: ChannelLevels
    segment: Callable[[Array, Array | None], Array]


@dataclass(frozen=True, eq=False)
class Recovery:
    """`found_mm` and `measured_mm` have a value for each of the `BRIGHTNESSES`, of the same `planted_mm`.

    Of the tissue in the crops, `marked_area` is the share marked as it is, real tracer included, and `false_area`
    the share marked once the channels are exchanged. What could not be tested is NaN.
    """

    planted_mm: float
    found_mm: Array
    measured_mm: Array
    tissue_mm2: float
    marked_area: float
    false_area: float

    @property
    def shares_found(self) -> Array:
        return self.found_mm / (self.planted_mm or math.nan)

    @property
    def length_ratios(self) -> Array:
        return self.measured_mm / (self.planted_mm or math.nan)

    @property
    def obvious_share_found(self) -> float:
        """The least share found at any brightness from `OBVIOUS` up."""
        return float(self.shares_found[np.array(BRIGHTNESSES) >= OBVIOUS].min())

    @property
    def faintest_found(self) -> float:
        """The brightness at which the share found first reaches a half; the faintest tested if it starts above."""
        shares = self.shares_found
        if not (shares >= 0.5).any():
            return math.nan
        first = int(np.argmax(shares >= 0.5))
        around = slice(max(first - 1, 0), first + 1)
        return float(np.exp(np.interp(0.5, shares[around], np.log(BRIGHTNESSES[around]))))

    def warnings(self) -> list[str]:
        warnings = []
        if not self.planted_mm:
            warnings.append(
                "Recovery was not tested: there was no tracer-free tissue to which synthetic axons could be added."
            )
        elif self.obvious_share_found < LEAST_SHARE_FOUND:
            worst = BRIGHTNESSES[int(np.flatnonzero(self.shares_found == self.obvious_share_found)[-1])]
            warnings.append(
                f"Recovery is poor: {self.obvious_share_found:.0%} of the synthetic axons that are {worst:g} times as "
                "bright as tissue were found, so tracer is underestimated. Check the crops in the report, and the "
                "[tracer] settings."
            )
        if self.false_area > MOST_FALSE_AREA:
            warnings.append(
                f"Recovery is poor: {self.false_area:.2%} of tissue without tracer was marked, so sparse tracer is "
                "overestimated. Check the crops in the report, and the [tracer] settings."
            )
        return warnings


def _as_recorded(light: Array, like: Array) -> Array:
    """Whole counts that saturate. What was not imaged stays 0."""
    return np.clip(np.rint(light), 1, np.iinfo(like.dtype).max).astype(like.dtype) * (like > 0)


def tissue_brightness(levels: ChannelLevels) -> float:
    """The unit of the `BRIGHTNESSES`. A channel with no autofluorescence still has noise, and whole counts."""
    return max(levels.brightness, levels.noise, 1.0)


def _at_levels(rng: np.random.Generator, pixels: Array, own: ChannelLevels, other: ChannelLevels) -> Array:
    """One channel with the other's dark level and brightness, and at least its noise."""
    gain = other.brightness / tissue_brightness(own)
    lacking = math.sqrt(max(other.noise**2 - (gain * own.noise) ** 2, 0))
    return other.dark + gain * (pixels - np.float32(own.dark)) + rng.normal(0, lacking, pixels.shape)


def _falsely_marked(rng: np.random.Generator, crop: TissueCrop) -> float:
    """The pixels marked with each channel in the other's place, where tracer takes light away. NaN with one channel."""
    if crop.background is None:
        return math.nan
    tracer = _at_levels(rng, crop.background, crop.background_levels, crop.tracer_levels)
    background = _at_levels(rng, crop.tracer, crop.tracer_levels, crop.background_levels)
    mask = crop.segment(_as_recorded(tracer, crop.tracer), _as_recorded(background, crop.background))
    return float(mask[crop.is_tissue].sum())


def _near(mask: Array, pixels: int) -> Array:
    return cv2.dilate(mask.astype(np.uint8), np.ones((2 * pixels + 1,) * 2, np.uint8)).view(bool)


def _plant(rng: np.random.Generator, crop: TissueCrop, marked: Array, pixel_mm: Pixel) -> tuple[float, Array, Array]:
    """The length planted in free tissue, and for each brightness the length found and the length measured.

    Each brightness is segmented on its own, because a faint axon is more easily found beside a bright one.
    """
    axons = draw_axons(rng, crop.tracer.shape, pixel_mm)
    free, line = crop.is_tissue & ~_near(marked, _CLEARANCE_PX), tuple(axons.pixels.T)
    lengths_mm = axons.lengths_mm * free[line]
    on_line = np.zeros_like(free)
    on_line[line] = True
    beside = free & _near(on_line, math.ceil(2 * axon_blur_mm(pixel_mm) / min(pixel_mm)))
    tissue, grain = tissue_brightness(crop.tracer_levels), rng.standard_normal(crop.tracer.shape, np.float32)
    found, measured = np.zeros((2, len(BRIGHTNESSES)))
    for level, brightness in enumerate(BRIGHTNESSES if lengths_mm.any() else ()):
        light = brightness * axons.light * crop.is_tissue
        added = tissue * light + crop.tracer_levels.noise * np.sqrt(light) * grain  # with its own photon noise
        mask = crop.segment(_as_recorded(crop.tracer + added, crop.tracer), crop.background)
        found[level] = lengths_mm[_near(mask, 1)[line]].sum()
        seen = measure_axons(mask, pixel_mm)
        measured[level] = seen.lengths_mm[beside[tuple(seen.pixels.T)]].sum()
    return float(lengths_mm.sum()), found, measured


def measure_recovery(crops: Iterable[TissueCrop], pixel_mm: Pixel, seed: int = 0) -> Recovery:
    """Plant axons in crops of tissue, segment them, and count what is found, as in an artificial-star test.

    A planted axon is found where the mask comes within a pixel of its centre line. Stretches that lie on what was
    marked before are left out. No tissue of an injected brain is known to be free of tracer, and to choose it by the
    mask would give 0 by construction. So false tracer is counted with the two channels exchanged, which keeps the
    tissue's texture, noise and shared artefacts, and removes the tracer.

    Parameters
    ----------
    crops : iterable of TissueCrop
        Chosen without regard to tracer, with pixels of an integer type.
    pixel_mm : (float, float)
        A pixel's height and width.
    seed : int

    Returns
    -------
    Recovery
    """
    rng, planted_mm, lengths_mm = np.random.default_rng(seed), 0.0, np.zeros((2, len(BRIGHTNESSES)))
    tissue = marked = false = 0.0
    for crop in crops:
        mask = crop.segment(crop.tracer, crop.background)
        tissue += int(crop.is_tissue.sum())
        marked += int(mask[crop.is_tissue].sum())
        false += _falsely_marked(rng, crop)
        planted, found, measured = _plant(rng, crop, mask, pixel_mm)
        planted_mm += planted
        lengths_mm += found, measured
    return Recovery(
        planted_mm=planted_mm,
        found_mm=lengths_mm[0],
        measured_mm=lengths_mm[1] * (math.nan if too_coarse_for_length(pixel_mm) else 1),
        tissue_mm2=tissue * math.prod(pixel_mm),
        marked_area=marked / (tissue or math.nan),
        false_area=false / (tissue or math.nan),
    )
