"""Quality control of sections: their levels, and flags for signal dropout, dimness, blur and outliers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from bmcr_app.core.channels import BACKGROUND
from bmcr_app.core.geometry import Array
from bmcr_app.stpt.calibration import SMALL_SECTION, Calibration
from bmcr_app.stpt.gaps import BinnedSeries, SectionLayout
from bmcr_app.stpt.ground import dilated, opened

_NEIGHBOURS = 6
_DIM, _DIM_IN_SERIES, _BLURRED, _BRIGHT, _NOISY = 0.6, 0.4, 0.6, 1.6, 2.0
_THUMBNAIL = 64
_UNLIKE_TIMES, _UNLIKE_BY = 3.0, 0.1
_FEW_BINS = 4
_ABRUPT = 0.5


@dataclass(frozen=True)
class SectionQuality:
    """Levels are the tracer channel's, in the units of the pixels. None stands for what a section does not show."""

    dark_level: float | None
    brightness: float | None
    noise: float | None
    sharpness: float | None
    background_dark_level: float | None
    background_brightness: float | None
    tissue_mm2: float
    coverage: float
    flags: tuple[str, ...]


def _neighbours(series: BinnedSeries, number: int, among: Sequence[int]) -> list[int]:
    here = series.positions_mm[number]
    others = (other for other in among if other != number)
    return sorted(others, key=lambda other: abs(series.positions_mm[other] - here))[:_NEIGHBOURS]


def _over_neighbours(values: Mapping[int, float], number: int, neighbours: Sequence[int]) -> float:
    """A section's value over the median of its neighbours'; NaN, which passes no test, where either is unknown."""
    around = [values[other] for other in neighbours if values.get(other, np.nan) > 0]
    return values.get(number, np.nan) / float(np.median(around)) if len(around) > 1 else np.nan


def _thumbnail(series: BinnedSeries, number: int, layout: SectionLayout) -> Array:
    """The background channel, NaN where it is not live. It is capped, so that no bleeding injection counts."""
    image = np.minimum(series.section(number).channels[BACKGROUND], layout.dark[BACKGROUND] + 2 * layout.brightness)
    size = [min(n, _THUMBNAIL) for n in image.shape[::-1]]
    return cv2.resize(np.where(layout.live(), image, np.nan).astype(np.float32), size, interpolation=cv2.INTER_AREA)


def _distance(first: Array, second: Array) -> float:
    """One less the correlation."""
    both = np.isfinite(first) & np.isfinite(second)
    if both.sum() < _FEW_BINS or not (first[both].std() and second[both].std()):
        return np.nan
    return 1 - float(np.corrcoef(first[both], second[both])[0, 1])


def _other_anatomy(thumbnails: Mapping[int, Array], number: int, neighbours: Sequence[int]) -> bool:
    """Whether a section is much further from its two neighbours than they are from each other: turned, or astray."""
    if len(neighbours) < 2:
        return False
    first, second = (thumbnails[other] for other in neighbours[:2])
    own = np.minimum(_distance(thumbnails[number], first), _distance(thumbnails[number], second))
    return bool(own > _UNLIKE_TIMES * _distance(first, second) + _UNLIKE_BY)


def _gap_flags(layouts: Mapping[int, SectionLayout]) -> dict[int, list[str]]:
    """Where most sections have constant patches that touch no tissue, these are padding, and lose nothing."""
    partly, harmless = set[int](), set[int]()
    for number, layout in layouts.items():
        if (lost := layout.usable & ~layout.live("tracer")).any():
            (partly if (dilated(lost) & layout.tissue).any() else harmless).add(number)
    if 2 * len(harmless) <= len(layouts):
        partly |= harmless
    flags = {}
    for number, layout in layouts.items():
        dead = layout.usable.any() and not layout.live("tracer").any()
        flags[number] = ["dead"] if dead else ["gap"] * (number in partly)
        if opened(layout.tissue & layout.live() & ~layout.live("injection"), 3).any():
            flags[number].append("dead_injection")
    return flags


def assess_sections(
    series: BinnedSeries, layouts: Mapping[int, SectionLayout], calibration: Calibration, bin_mm2: float
) -> dict[int, SectionQuality]:
    """Flag the sections that have no signal, or are dim, blurred or unlike their six nearest usable neighbours.

    Parameters
    ----------
    series : BinnedSeries
        The channels at 50 µm.
    layouts : mapping of int to SectionLayout
        By section number, from `find_gaps`.
    calibration : Calibration
        From `calibrate`.
    bin_mm2 : float
        The area of one bin.

    Returns
    -------
    dict of int to SectionQuality
        By section number. Sections that only graze the brain are flagged for gaps alone.
    """
    measured = calibration.measured
    largest = max((layouts[number].tissue.sum() for number in measured), default=0)
    large = {number for number in measured if layouts[number].tissue.sum() >= SMALL_SECTION * largest}
    trusted = [number for number in series.trusted if number in large]
    thumbnails = {number: _thumbnail(series, number, layouts[number]) for number in large}
    lit = {number: one for number, one in measured.items() if one.brightness[BACKGROUND] > 0 and one.texture > 0}
    sharpness = {number: one.texture / one.brightness[BACKGROUND] for number, one in lit.items()}
    noise = {number: one.levels.tracer.noise for number, one in measured.items() if one.levels.tracer}
    gains = [{n: own[n] for n in trusted} for role, own in calibration.gains.items() if role != "injection"]
    found, gaps = {}, _gap_flags(layouts)
    for number, layout in layouts.items():
        flags = gaps[number] + ["excluded"] * (number in series.excluded)
        if number in large and "dead" not in flags:
            near = _neighbours(series, number, trusted)
            changes = [_over_neighbours(own, number, near) for own in gains]
            dim = any(change < _DIM for change in changes) or any(own.get(number, 1) < _DIM_IN_SERIES for own in gains)
            blurred = _over_neighbours(sharpness, number, near) < _BLURRED
            odd = any(change > _BRIGHT for change in changes) or _over_neighbours(noise, number, near) > _NOISY
            unlike = odd or _other_anatomy(thumbnails, number, near)
            flags += ["dim"] * dim + ["blurred"] * blurred + ["unlike_neighbours"] * unlike
        brightness = measured[number].brightness if number in measured else {}
        seen = layout.measured or layout.black_ground
        darks = {role: dark for role, dark in layout.dark.items() if seen and layout.live(role).any()}
        found[number] = SectionQuality(
            dark_level=darks.get("tracer"),
            brightness=brightness.get("tracer"),
            noise=noise.get(number),
            sharpness=sharpness.get(number),
            background_dark_level=darks.get(BACKGROUND),
            background_brightness=brightness.get(BACKGROUND),
            tissue_mm2=float(layout.tissue.sum() * bin_mm2),
            coverage=0.0
            if number in series.excluded
            else float(layout.live("tracer").sum() / max(layout.usable.sum(), 1)),
            flags=tuple(flags),
        )
    return found


def after_abrupt_end(quality: Mapping[int, SectionQuality]) -> list[int]:
    """The empty sections beyond either end of the tissue, where that end is too large to be the brain's own.

    Nothing in them tells agar from a laser that has failed. `quality` is in the sections' order.
    """
    numbers = list(quality)
    areas = np.array([one.tissue_mm2 for one in quality.values()])
    if not (filled := np.flatnonzero(areas)).size:
        return []
    first, last = filled[[0, -1]]
    ends = ((first, numbers[:first]), (last, numbers[last + 1 :]))
    beyond = [number for end, empty in ends if areas[end] > _ABRUPT * areas.max() for number in empty]
    return sorted(number for number in beyond if quality[number].coverage)
