"""Each section's dark level, brightness and noise, which every measurement of tracer and cells starts from."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any

import cv2
import numpy as np

from bmcr_app.core.channels import BACKGROUND
from bmcr_app.core.geometry import Array
from bmcr_app.stpt.detectors import Pixel
from bmcr_app.stpt.gaps import BinnedSeries, SectionLayout, find_gaps
from bmcr_app.stpt.ground import BinnedSection, robust_spread
from bmcr_app.stpt.levels import (
    Autofluorescence,
    ChannelLevels,
    TissuePixels,
    centre_and_noise,
    channel_levels,
    fit_autofluorescence,
    noise_on_black,
)
from bmcr_app.stpt.pia import Pia, measure_pia
from bmcr_app.stpt.sharpness import fine_texture
from bmcr_app.stpt.sums import NATIVE_MM
from bmcr_app.stpt.windows import Bins, Read, Window, read_windows, tissue_pixels

LABELLED = ("tracer", "injection")
SMALL_SECTION = 0.1
"""A section with less than this share of the largest one's tissue only grazes the brain, and may be dark for that."""

_FEW_PIXELS = 200
_IMAGE_BINS = 48
_TEXTURED = 0.3  # the correlation of two channels that show the same anatomy
_FILLED_RATIO, _SURELY_FILLED_RATIO = 1.5, 4.0


@dataclass(frozen=True)
class SectionLevels:
    """The levels of one section, in the units of its pixels. None stands for a channel that is absent or dead."""

    background: ChannelLevels
    tracer: Autofluorescence | None = None
    injection: Autofluorescence | None = None
    pia: Pia | None = None


@dataclass(frozen=True, eq=False)
class Measured:
    """A section's own levels. `brightness` is each channel's tissue above its ground, over the whole section.

    `likeness` is the correlation of each labelled channel's texture with the background's.
    """

    levels: SectionLevels
    brightness: dict[str, float]
    likeness: dict[str, float]
    texture: float


def _correlation(first: TissuePixels, second: TissuePixels) -> float:
    """Of the pixels' ranks, which a few bright axons do not change."""
    signs = [np.sign(pixels.smooth - np.median(pixels.smooth)) for pixels in (first, second)]
    return float(np.sin(np.pi / 2 * np.mean(signs[0] * signs[1])))


def _floor(layout: SectionLayout, role: str) -> float:
    return layout.dark[role] if layout.black_ground else -np.inf


def _fit(windows: Sequence[Window], layout: SectionLayout, role: str) -> tuple[Autofluorescence, float]:
    channel, background = tissue_pixels(windows, role), tissue_pixels(windows, BACKGROUND)
    noiseless = layout.black_ground and not centre_and_noise(channel.values)[1]  # so without texture to compare
    darks = (layout.dark[role], layout.dark[BACKGROUND]) if layout.measured or noiseless else None
    fit = fit_autofluorescence(channel, background, darks, _floor(layout, role))
    if not fit.noise:
        fit = replace(fit, noise=noise_on_black([window.channels[role] for window in windows], fit.tissue))
    return fit, _correlation(channel, background)


def _fit_alone(windows: Sequence[Window], layout: SectionLayout, role: str) -> tuple[Autofluorescence, float]:
    """Nothing predicts the autofluorescence, so it is one level, and its anatomy counts as noise."""
    own = channel_levels(
        tissue_pixels(windows, role), layout.dark[role] if layout.measured else None, _floor(layout, role)
    )
    noise = own.noise or noise_on_black([window.channels[role] for window in windows], own.tissue)
    return Autofluorescence(own.dark, own.tissue, noise, factor=0.0, offset=own.tissue), 1.0


def measure_section(
    read: Read, bins: Bins, layout: SectionLayout, pixel_mm: Pixel, *, has_background: bool = True
) -> Measured | None:
    """Measure one section's dark level, autofluorescence and noise, on full-resolution windows of its tissue.

    Parameters
    ----------
    read : callable
        ``read(role, (rows, columns))`` gives a channel's pixels in a box of the section.
    bins : Bins
        The 50 µm bin of each row and column.
    layout : SectionLayout
        The section's tissue and signal dropouts, from `find_gaps`.
    pixel_mm : (float, float)
        A pixel's height and width.
    has_background : bool
        False if the tracer channel stands in for the background channel.

    Returns
    -------
    Measured or None
        Levels in grey values, or None if the section has too little tissue.
    """
    roles = [role for role in LABELLED if role in layout.dead and (layout.tissue & layout.live(role)).any()]
    if not layout.tissue.any():
        return None
    whole = [role for role in roles if not layout.dead[role].any()]
    shared = read_windows(read, (BACKGROUND, *whole), bins, layout.tissue, layout.live())
    if sum(window.tissue.sum() for window in shared) < _FEW_PIXELS:
        return None
    dark = layout.dark[BACKGROUND] if layout.measured else None
    pixels = tissue_pixels(shared, BACKGROUND)
    background = channel_levels(pixels, dark, _floor(layout, BACKGROUND))
    background = replace(background, noise=robust_spread(pixels.values - pixels.smooth))  # anatomy is no noise
    fits, brightness, likeness, pia = {}, {BACKGROUND: layout.brightness}, {}, None
    for role in roles:
        windows = (
            shared if role in whole else read_windows(read, (BACKGROUND, role), bins, layout.tissue, layout.live(role))
        )
        if sum(window.tissue.sum() for window in windows) < _FEW_PIXELS:
            continue
        fit, likeness[role] = (_fit if has_background else _fit_alone)(windows, layout, role)
        overall = fit.offset + fit.factor * (layout.dark[BACKGROUND] + layout.brightness)
        fits[role], brightness[role] = fit, max(overall - layout.dark[role], 0.0)
        if role == "tracer" and has_background and (layout.measured or layout.black_ground):
            pia = measure_pia(windows, fit, background, pixel_mm)
    return Measured(SectionLevels(background, pia=pia, **fits), brightness, likeness, fine_texture(shared))


def _filled(measured: Mapping[int, Measured], trusted: Sequence[int], role: str) -> set[int]:
    """The sections in which label covers all tissue, so that they show no autofluorescence to measure.

    They are brighter than the background explains, and no longer share its texture, as they would at a higher gain.
    """
    own = {number: one for number, one in measured.items() if role in one.brightness and one.brightness[BACKGROUND] > 0}
    if not (trusted := [number for number in trusted if number in own]):
        return set()
    alike = float(np.percentile([own[number].likeness[role] for number in trusted], 75))
    unlike = {number for number in own if alike > _TEXTURED and own[number].likeness[role] < alike / 2}
    plain = [own[number] for number in trusted if number not in unlike]
    ratio = np.median([one.brightness[role] / one.brightness[BACKGROUND] for one in plain])
    noise = np.median([getattr(one.levels, role).noise for one in plain])
    limits = {number: _FILLED_RATIO if number in unlike else _SURELY_FILLED_RATIO for number in own}
    return {
        n for n, one in own.items() if one.brightness[role] > limits[n] * ratio * one.brightness[BACKGROUND] + noise
    }


def _moved(fit: Autofluorescence, source: SectionLayout, target: SectionLayout, role: str) -> Autofluorescence:
    """Another section's fit, at this section's dark levels."""
    up, along = (target.dark[one] - source.dark[one] if target.measured else 0.0 for one in (role, BACKGROUND))
    return replace(fit, dark=fit.dark + up, tissue=fit.tissue + up, offset=fit.offset + up - fit.factor * along)


@dataclass(frozen=True, eq=False)
class Calibration:
    """By section number: the `levels` of all that are not dead, and what was `measured` in the section itself.

    By role and then by number: the `darks` to subtract from the 50 µm means, and the `gains`, which are a section's
    autofluorescence over that of the typical one.
    """

    levels: dict[int, SectionLevels]
    measured: dict[int, Measured]
    darks: dict[str, dict[int, float]]
    gains: dict[str, dict[int, float]]


def _gains(
    series: BinnedSeries, layouts: Mapping[int, SectionLayout], measured: Mapping[int, Measured], role: str
) -> dict[int, float]:
    """A channel with too little autofluorescence of its own follows the background's."""
    areas = {number: int(layouts[number].tissue.sum()) for number in series.trusted if number in measured}
    large = [number for number, area in areas.items() if area >= SMALL_SECTION * max(areas.values())]
    own = [n for n in large if role in measured[n].brightness]
    lit = [
        n for n in own if role == BACKGROUND or measured[n].brightness[role] > getattr(measured[n].levels, role).noise
    ]
    if 2 * len(lit) < len(own) or not own:
        return (
            _gains(series, layouts, measured, BACKGROUND) if role != BACKGROUND else dict.fromkeys(series.trusted, 1.0)
        )
    if not (own := sorted((n for n in own if measured[n].brightness[role] > 0), key=series.positions_mm.__getitem__)):
        return dict.fromkeys(series.trusted, 1.0)
    values = np.array([measured[number].brightness[role] for number in own])
    known = [series.positions_mm[number] for number in own]
    gains = np.interp([series.positions_mm[number] for number in series.trusted], known, values / np.median(values))
    return dict(zip(series.trusted, gains.tolist(), strict=True))


def _darks(layouts: Mapping[int, SectionLayout], known: Sequence[SectionLevels], role: str) -> dict[int, float]:
    """Where no ground is in view, one level for all sections: the guesses of single ones would make stripes."""
    guess = float(np.median([getattr(levels, role).dark for levels in known])) if known else 0.0
    return {n: one.dark[role] if one.measured else max(guess, one.dark[role]) for n, one in layouts.items()}


def calibrate(
    series: BinnedSeries,
    layouts: Mapping[int, SectionLayout],
    read: Callable[[int], Read],
    bins: Bins,
    pixel_mm: Pixel,
    *,
    has_background: bool = True,
) -> Calibration:
    """Estimate the dark level, autofluorescence and noise of each section, to which all thresholds adapt.

    Each section is measured on its own, so that a change elsewhere never causes it to be segmented again. A section
    without tissue, or filled with label, takes the levels of the nearest ordinary section that is not excluded.

    Parameters
    ----------
    series : BinnedSeries
        The channels at 50 µm.
    layouts : mapping of int to SectionLayout
        By section number, from `find_gaps`.
    read : callable
        For a section's number, gives the function that reads its pixels.
    bins : Bins
        The 50 µm bin of each row and column.
    pixel_mm : (float, float)
        A pixel's height and width.
    has_background : bool
        False if the tracer channel stands in for the background channel.

    Returns
    -------
    Calibration
        Each section's levels in grey values, and its gain relative to the typical section.
    """
    measure = partial(measure_section, pixel_mm=pixel_mm, has_background=has_background)
    found = {number: measure(read(number), bins, layout) for number, layout in layouts.items()}
    measured = {number: one for number, one in found.items() if one}
    roles = [role for role in LABELLED if role in next(iter(layouts.values())).dead]
    for role in roles:
        for number in _filled(measured, series.trusted, role):
            one = measured[number]
            del one.brightness[role]
            measured[number] = replace(one, levels=replace(one.levels, **{role: None}))  # type: ignore[arg-type]
    sources = {
        role: [number for number in series.trusted if number in measured and role in measured[number].brightness]
        for role in (BACKGROUND, *roles)
    }
    levels = {}
    for number, layout in layouts.items():
        if not layout.live().any() or not (number in measured or sources[BACKGROUND]):
            continue
        nearest = number if number in measured else series.nearest(number, sources[BACKGROUND])
        own = measured[number].levels if number in measured else SectionLevels(measured[nearest].levels.background)
        borrowed: dict[str, Any] = {}
        for role in roles:
            if getattr(own, role) is None and sources[role] and layout.live(role).any():
                other = series.nearest(number, sources[role])
                borrowed[role] = _moved(getattr(measured[other].levels, role), layouts[other], layout, role)
        levels[number] = replace(own, **borrowed)
    darks = {role: _darks(layouts, [measured[n].levels for n in numbers], role) for role, numbers in sources.items()}
    return Calibration(levels, measured, darks, {role: _gains(series, layouts, measured, role) for role in sources})


def typical_fit(sections: Sequence[SectionLevels]) -> Autofluorescence:
    """The medians of the sections' fits of the tracer channel."""
    fits = [astuple(section.tracer) for section in sections if section.tracer]
    return Autofluorescence(*np.median(fits, axis=0).tolist()) if fits else Autofluorescence(0.0, 0.0, 0.0)


def calibrate_image(tracer: Array, background: Array, pixel_mm: Pixel) -> SectionLevels | None:
    """The levels of a lone image, as of a series of one section. None if it is too small, or shows nothing."""
    channels = {"tracer": tracer, BACKGROUND: background}
    shape = [
        max(1, round(size / max(min(NATIVE_MM / pixel, size / _IMAGE_BINS), 4)))
        for size, pixel in zip(tracer.shape, pixel_mm, strict=True)
    ]
    means = {
        role: cv2.resize(image.astype(np.float32), shape[::-1], interpolation=cv2.INTER_AREA)
        for role, image in channels.items()
    }
    layout = find_gaps(BinnedSeries(lambda _: BinnedSection(means, np.ones(shape, bool)), {0: 0.0}))[0]
    bins = Bins.centred(tracer.shape, shape, np.divide(tracer.shape, shape).tolist())
    measured = measure_section(lambda role, box: channels[role][box], bins, layout, pixel_mm)
    return measured.levels if measured else None
