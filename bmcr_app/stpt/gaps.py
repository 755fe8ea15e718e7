"""Find each section's tissue and its signal dropouts: black sections, failed channels and filled-in tiles.

The code calls a place without signal *dead*. That is a place that is constant although the series' agar is noisy, or
that is dark where there must be tissue: in the background channel, between sections that have tissue there, and in
another channel, wherever the background shows tissue. All is judged at 50 µm, against the series' own dark level.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np

from bmcr_app.core.channels import BACKGROUND
from bmcr_app.core.geometry import Array
from bmcr_app.stpt.ground import BinnedSection, constant_bins, dilated, find_ground, median, opened, robust_spread

_DEAD_LEVEL = 0.04  # of the usual brightness, for a whole section
_LIGHTLESS_LEVEL = 0.08  # of the section's own brightness, for a part of it
_FAINTEST_TISSUE = 0.1  # of the usual brightness; agar can show as much
_TISSUE_EDGE = 0.4
_HOLE_BINS = 5  # no vessel is as wide
_VENTRICLE_BINS = 13  # no ventricle that spans only a few sections is as wide
_DEAD_TILE = 0.9
_NEIGHBOURS_MM = 0.15
_FEW_BINS = 20
_WHOLE_BIN = 0.85
_LIT_SECTIONS = 0.25
_STANDS_OUT = 8


@dataclass(eq=False)
class SectionLayout:
    """What the means of one section show, as masks of its bins.

    `dark` is each channel's level in the ground, which is `measured` if the series shows a ground that has noise.
    `brightness` is that of the background channel's tissue above it.
    """

    usable: Array
    dead: dict[str, Array]
    tissue: Array
    dark: dict[str, float] = field(default_factory=dict)
    spread: dict[str, float] = field(default_factory=dict)
    measured: bool = False
    black_ground: bool = False
    brightness: float = 0.0

    def live(self, *roles: str) -> Array:
        """The usable bins in which neither the background nor any of these channels is dead."""
        dead = [self.dead[role] for role in (BACKGROUND, *roles) if role in self.dead]
        return self.usable & ~np.logical_or.reduce(dead)


@dataclass(frozen=True)
class BinnedSeries:
    """A series' sections by number. `tiles` gives a section's tiles as rows of top, left, bottom and right, in bins."""

    section: Callable[[int], BinnedSection]
    positions_mm: Mapping[int, float]
    excluded: Collection[int] = ()
    tiles: Callable[[int], Array] | None = None

    @property
    def trusted(self) -> list[int]:
        return [number for number in self.positions_mm if number not in self.excluded]

    def nearest(self, number: int, among: Sequence[int]) -> int:
        return min(among, key=lambda other: abs(self.positions_mm[other] - self.positions_mm[number]))


def _dead_tiles(boxes: Array, dark: Array, evidence: Array) -> Array:
    """The footprints of tiles that are dark wherever no other tile lies. Blending has spoilt their overlaps too."""
    dead, layers = np.zeros_like(dark), np.zeros(dark.shape, np.uint8)
    if not evidence.any():
        return dead
    starts, stops = (np.maximum(np.floor(corner), 0).astype(int) for corner in (boxes[:, :2] + 0.1, boxes[:, 2:] + 0.9))
    footprints = [np.s_[top:bottom, left:right] for (top, left), (bottom, right) in zip(starts, stops, strict=True)]
    for footprint in footprints:
        layers[footprint] += 1
    for footprint in footprints:
        own = dark[footprint][layers[footprint] == 1]
        if own.size and own.mean() > _DEAD_TILE and evidence[footprint].sum() >= min(_FEW_BINS, own.size):
            dead[footprint] = True
    return dead


def _with_rim(dead: Array, means: Array) -> Array:
    """Add the bins that are partly dead, which are darker than their neighbours further out."""
    rim = dilated(dead) & ~dead
    heights = (means - np.median(means[dead])).astype(np.float32)
    beyond = cv2.erode(np.where(dead | rim, np.inf, heights).astype(np.float32), np.ones((3, 3), np.uint8))
    return dead | (rim & (heights < _WHOLE_BIN * beyond))


def _widened(series: BinnedSeries, number: int, means: Array, found: Array, dark: Array, evidence: Array) -> Array:
    """Dead patches with all that they spoil: their rims, and the whole of their tiles."""
    dead = _with_rim(found, means) if found.any() else found
    return dead | _dead_tiles(series.tiles(number), dark, evidence) if series.tiles else dead


def _black_grounds(
    series: BinnedSeries, constant: Mapping[int, dict[str, Array]], usable: Mapping[int, Array]
) -> set[str]:
    """The channels in which constant patches are ordinary, because the ground was cut away or gives no photons."""
    votes: dict[str, list[bool]] = {role: [] for role in next(iter(constant.values()))}
    for number in series.trusted:
        for role, patches in constant[number].items():
            if (usable[number] & ~patches).any():
                own = patches if role == BACKGROUND else patches & ~dilated(constant[number][BACKGROUND])
                votes[role].append(bool(own.any()))
    black = {role for role, cast in votes.items() if 2 * sum(cast) > len(cast)}
    if BACKGROUND in black:  # the same tile may be dead in every section
        some = series.trusted[:: max(1, len(series.trusted) // 16)]
        grounds = [find_ground(series.section(n), usable[n] & ~dilated(constant[n][BACKGROUND])) for n in some]
        if 2 * sum(bool(ground and ground.spread[BACKGROUND]) for ground in grounds) > len(some):
            black.remove(BACKGROUND)
    if not votes[BACKGROUND] or BACKGROUND in black:
        black |= {BACKGROUND, *(role for role, cast in votes.items() if cast)}
    return black


def _constant_gaps(series: BinnedSeries) -> dict[int, SectionLayout]:
    constant, usable, known = {}, {}, dict[bytes, Array]()

    def shared(mask: Array) -> Array:
        """A cleared brain has thousands of planes, whose masks are mostly the same."""
        mask.flags.writeable = False
        return known.setdefault(np.packbits(mask).tobytes(), mask)

    for number in series.positions_mm:
        section = series.section(number)
        usable[number] = shared(section.usable.copy())
        constant[number] = {role: shared(constant_bins(one, section.usable)) for role, one in section.channels.items()}
    black, layouts = _black_grounds(series, constant, usable), {}
    shows_anything = any((usable[number] & ~constant[number][BACKGROUND]).any() for number in series.trusted)
    for number, patches in constant.items():
        dead = {role: shared(np.zeros_like(found)) for role, found in patches.items()}
        for role in (role for role in patches if role not in black and patches[role].any()):
            means, found = series.section(number).channels[role], patches[role]
            dead[role] = _widened(series, number, means, found, found, found)
        tissue = usable[number] & ~(patches[BACKGROUND] & shows_anything)
        layouts[number] = SectionLayout(usable[number], dead, tissue, black_ground=BACKGROUND in black)
    return layouts


def _measure_ground(section: BinnedSection, layout: SectionLayout) -> bool:
    """Fill in the layout from the section's own ground, if it shows one."""
    if layout.black_ground or not (ground := find_ground(section, layout.live())):
        return False
    layout.tissue, layout.dark, layout.spread, layout.measured = ground.tissue, ground.dark, ground.spread, True
    for role, means in section.channels.items():
        if layout.dead[role].any() and (around := layout.live(role) & ~ground.tissue).any():
            layout.dark[role], layout.spread[role] = float(np.median(means[around])), robust_spread(means[around])
    layout.brightness = _rise(section, layout, BACKGROUND, layout.tissue)
    return True


def _rise(section: BinnedSection, layout: SectionLayout, role: str, where: Array) -> float:
    return median(section.channels[role][where]) - layout.dark[role] if where.any() else 0.0


def _without_ground(section: BinnedSection, layout: SectionLayout) -> None:
    """All that is not black is tissue. Levels count from the black ground, or else from 0."""
    black = layout.usable & ~layout.tissue if layout.black_ground else np.zeros_like(layout.usable)
    layout.dark = {
        role: float(np.median(means[black])) if black.any() else 0.0 for role, means in section.channels.items()
    }
    layout.spread, layout.black_ground = dict.fromkeys(section.channels, 0.0), bool(black.any())
    layout.tissue &= layout.live()
    layout.brightness = _rise(section, layout, BACKGROUND, layout.tissue)


def _with_borrowed_ground(section: BinnedSection, layout: SectionLayout, other: SectionLayout, usual: float) -> None:
    """A section of one class is all tissue or all agar, by its height above another section's dark level."""
    layout.dark, layout.spread, layout.measured = dict(other.dark), dict(other.spread), True
    overall = _rise(section, layout, BACKGROUND, layout.live())
    edge = _TISSUE_EDGE * (overall if overall > _FAINTEST_TISSUE * usual else usual)
    layout.tissue = layout.live() & (section.channels[BACKGROUND] > layout.dark[BACKGROUND] + edge)
    layout.brightness = _rise(section, layout, BACKGROUND, layout.tissue)


def _usual_brightness(layouts: Sequence[SectionLayout]) -> float:
    """The upper quartile, which a run of dim sections does not lower."""
    lit = [layout.brightness for layout in layouts if layout.tissue.any()]
    return float(np.percentile(lit, 75)) if lit else 0.0


def _find_tissue(series: BinnedSeries, layouts: Mapping[int, SectionLayout]) -> None:
    own = {number for number, layout in layouts.items() if _measure_ground(series.section(number), layout)}
    if not (sources := [number for number in series.trusted if number in own]):
        for number in layouts.keys() - own:
            _without_ground(series.section(number), layouts[number])
        return
    usual = _usual_brightness([layouts[number] for number in sources])
    dark = np.median([layouts[number].dark[BACKGROUND] for number in sources])
    spread = np.median([layouts[number].spread[BACKGROUND] for number in sources])
    for number in own.copy():  # in a section without agar, grey matter may have passed for the ground
        layout = layouts[number]
        if 0.3 * usual < layout.dark[BACKGROUND] - dark < 2 * usual and layout.spread[BACKGROUND] > 2 * spread:
            own.remove(number)
    sources = [number for number in sources if number in own]
    for number in layouts.keys() - own:
        _with_borrowed_ground(series.section(number), layouts[number], layouts[series.nearest(number, sources)], usual)


def _expected_tissue(
    series: BinnedSeries, layouts: Mapping[int, SectionLayout], number: int, usual: float, within_mm: float
) -> Array:
    """Where there is tissue on both sides: in the nearest section that has any, or in one within that distance."""
    here, expected = series.positions_mm[number], layouts[number].usable.copy()
    lit = [other for other in series.trusted if layouts[other].brightness > _FAINTEST_TISSUE * usual]
    for side in (-1, 1):
        distances = {other: side * (series.positions_mm[other] - here) for other in lit}
        beyond = {other: distance for other, distance in distances.items() if distance > 0}
        reach = max(within_mm, min(beyond.values(), default=0)) + 1e-6
        expected &= np.logical_or.reduce([layouts[other].tissue for other in beyond if beyond[other] <= reach])
    return expected


def _lightless(
    series: BinnedSeries, number: int, layout: SectionLayout, role: str, level: float, surely: Array, likely: Array
) -> Array:
    """Where a channel of brightness `level` cannot be told from the ground, though tissue is `surely` or `likely`."""
    means = series.section(number).channels[role]
    limit = layout.dark[role] + min(_LIGHTLESS_LEVEL * level, 3 * layout.spread[role] + _DEAD_LEVEL / 2 * level)
    dark = cv2.medianBlur(means, 3) < limit
    evidence = dark & likely & ~layout.dead[role]
    found = opened(evidence & surely, _HOLE_BINS) | opened(evidence, _VENTRICLE_BINS)
    return _widened(series, number, means, dilated(found) & evidence, dark, evidence)


def _background_gaps(series: BinnedSeries, layouts: Mapping[int, SectionLayout]) -> None:
    usual = _usual_brightness([layouts[number] for number in series.trusted])
    found: dict[int, Array | None] = {}
    for number, layout in layouts.items():
        surely, likely = (_expected_tissue(series, layouts, number, usual, reach) for reach in (0, _NEIGHBOURS_MM))
        if likely.sum() < _FEW_BINS:
            if layout.brightness < _FAINTEST_TISSUE * usual:  # a pattern in the agar, beyond the brain's end
                found[number] = None
        elif (
            not layout.tissue.any() and _rise(series.section(number), layout, BACKGROUND, likely) < _DEAD_LEVEL * usual
        ):
            found[number] = layout.usable
        elif (dark := _lightless(series, number, layout, BACKGROUND, layout.brightness or usual, surely, likely)).any():
            found[number] = dark
    for number, dead in found.items():
        layout = layouts[number]
        if dead is None:
            layout.tissue[:], layout.brightness = False, 0.0
        elif dead.any():
            layout.dead[BACKGROUND] = layout.dead[BACKGROUND] | dead
            _measure_ground(series.section(number), layout)
            layout.tissue = layout.tissue & layout.live()


def _stands_out(means: Array, layout: SectionLayout, role: str) -> bool:
    """Whether anything in the tissue is clearly brighter than the rest: then the channel works, dark as it may be."""
    values = means[layout.tissue & layout.live(role)]
    if not values.size:
        return False
    return bool(values.max() > median(values) + _STANDS_OUT * max(robust_spread(values), layout.spread[role]))


def _channel_gaps(series: BinnedSeries, layouts: Mapping[int, SectionLayout], role: str) -> None:
    """Only a channel that shows autofluorescence can be seen to lose it."""
    seen = {n: layout for n, layout in layouts.items() if (layout.tissue & layout.live(role)).sum() >= _FEW_BINS}
    rises, signs = {}, {}
    for number, layout in seen.items():
        section = series.section(number)
        rises[number] = _rise(section, layout, role, layout.tissue & layout.live(role))
        signs[number] = _stands_out(section.channels[role], layout, role)
    trusted = [number for number in series.trusted if number in seen]
    lit = [number for number in trusted if rises[number] > seen[number].spread[role]]
    if trusted and not lit and not any(signs[n] for n in trusted) and all(seen[n].measured for n in trusted):
        for layout in layouts.values():
            layout.dead[role] = layout.usable
    if not lit or len(lit) < _LIT_SECTIONS * len(trusted):
        return
    ratio = float(np.median([rises[number] / max(seen[number].brightness, 1e-6) for number in lit]))
    for number, layout in seen.items():
        usual = ratio * layout.brightness
        if rises[number] < _DEAD_LEVEL * usual and not signs[number]:
            layout.dead[role] = layout.usable
        elif (level := min(usual, rises[number]) if number in lit else usual) > _STANDS_OUT * layout.spread[role]:
            found = _lightless(series, number, layout, role, level, layout.tissue, layout.tissue)
            if found.any():
                layout.dead[role] = layout.dead[role] | found


def find_gaps(series: BinnedSeries) -> dict[int, SectionLayout]:
    """Find the tissue, the dark level and the signal dropouts of every section.

    Parameters
    ----------
    series : BinnedSeries
        The channels at 50 µm. Excluded sections are examined too, but are not used to judge other sections.

    Returns
    -------
    dict of int to SectionLayout
        By section number, masks of the 50 µm bins and the dark levels in grey values.
    """
    layouts = _constant_gaps(series)
    _find_tissue(series, layouts)
    _background_gaps(series, layouts)
    for role in next(iter(layouts.values())).dead:
        if role != BACKGROUND:
            _channel_gaps(series, layouts, role)
    return layouts
