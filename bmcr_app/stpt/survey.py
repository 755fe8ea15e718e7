"""Survey a sample of tiles for the stage's axes, its drift and the flat fields, before a brain is stitched."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from bmcr_app.core.channels import anatomy_role
from bmcr_app.core.geometry import Array
from bmcr_app.stpt import alignment, shading
from bmcr_app.stpt.settings import ShadingSettings, StitchSettings

Load = Callable[[int, int], Sequence[Array] | None]
"""The channels of a tile, by the index of its section and its own; None if it is missing."""

_PATCH = 64
_DRIFT_PIXELS = 1.5
_LEAST_MATCHES = 3


@dataclass(frozen=True, eq=False)
class Patch:
    """Neighbouring tiles of one section, with their (row, column) stage positions."""

    section: int
    tiles: Array
    positions_mm: Array


@dataclass(frozen=True, eq=False)
class Survey:
    """`arrangement` turns stage positions into rows and columns. `drift` is how far overlaps are off, in pixels."""

    arrangement: Array
    arrangement_found: bool
    drift: float | None
    refine: bool
    fields: list[shading.Shading | None]


def choose_patches(positions_mm: Sequence[Array], tiles: int) -> list[Patch]:
    """About that many tiles, from the middle of sections spread through the brain."""
    each = min(_PATCH, tiles, max(len(positions) for positions in positions_mm))
    count = min(len(positions_mm), -(-tiles // each))
    patches = []
    for section in ((np.arange(count) + 0.5) * len(positions_mm) / count).astype(int).tolist():
        positions = positions_mm[section]
        nearest = np.sort(np.argsort(np.abs(positions - positions.mean(axis=0)).max(axis=1), kind="stable")[:each])
        patches.append(Patch(section, nearest, positions[nearest]))
    return patches


@dataclass(frozen=True)
class _Sample:
    load: Load
    shape: Sequence[int]
    pixel_mm: tuple[float, float]
    roles: Sequence[str]
    reach_mm: float

    @property
    def background(self) -> int:
        return self.roles.index(anatomy_role(self.roles))

    def positions(self, patch: Patch, arrangement: Array) -> Array:
        return patch.positions_mm @ arrangement / self.pixel_mm

    def _background(self, patch: Patch, index: int) -> Array | None:
        channels = self.load(patch.section, int(patch.tiles[index]))
        return None if channels is None else channels[self.background]

    def match(self, patch: Patch, arrangement: Array) -> list[alignment.Match]:
        reach = self.reach_mm / np.array(self.pixel_mm)
        load = partial(self._background, patch)
        return alignment.match_tiles(load, self.positions(patch, arrangement), self.shape, reach)

    def tiles(self, patches: Sequence[Patch]) -> Iterator[tuple[tuple[int, int], Sequence[Array]]]:
        for number, patch in enumerate(patches):
            for index, tile in enumerate(patch.tiles.tolist()):
                if (channels := self.load(patch.section, tile)) is not None:
                    yield (number, index), channels


def _find_arrangement(sample: _Sample, patches: Sequence[Patch]) -> tuple[Array, bool]:
    """The arrangement under which most overlaps match, if it clearly beats the others."""
    arrangements = list(alignment.stage_arrangements())
    scores = np.zeros(len(arrangements))
    for patch in sorted(patches, key=lambda patch: abs(patch.section - patches[len(patches) // 2].section)):
        scores += [sum(match.correlation for match in sample.match(patch, one)) for one in arrangements]
        if scores.max() > 20:
            break
    best = int(np.argmax(scores))
    found = bool(scores[best] > 0.5 * _LEAST_MATCHES and scores[best] > 1.15 * np.delete(scores, best).max())
    return arrangements[best if scores[best] > 1.15 * scores[0] + 1 else 0], found


def find_stage_arrangement(
    load: Load, patches: Sequence[Patch], shape: Sequence[int], pixel_mm: tuple[float, float]
) -> Array:
    """The arrangement alone, from a `load` that gives only the background."""
    sample = _Sample(lru_cache(_PATCH)(load), shape, pixel_mm, ("background",), StitchSettings().max_shift_um / 1000)
    return _find_arrangement(sample, patches)[0]


def _robust_fields(
    sample: _Sample, patches: Sequence[Patch], positions: Sequence[Array], wanted: Sequence[bool]
) -> list[shading.Shading | None]:
    small = {key: [shading.thumbnail(channel) for channel in channels] for key, channels in sample.tiles(patches)}
    if not small:
        return [None] * len(wanted)
    thumbnails, index = np.array(list(small.values())), {key: i for i, key in enumerate(small)}
    pedestals = shading.pedestals(thumbnails, sample.roles)
    tissue = shading.tissue_blocks(thumbnails[:, sample.background] - np.float32(pedestals[sample.background]))
    pairs = [
        (index[number, i], index[number, j], places[j] - places[i])
        for number, places in enumerate(positions)
        for i, j in alignment.neighbours(places, sample.shape).tolist()
        if (number, i) in index and (number, j) in index
    ]

    def ratios(own: Array) -> Array:
        each = (shading.overlap_ratios(own[i], own[j], at, (tissue[i], tissue[j]), sample.shape) for i, j, at in pairs)
        return np.concatenate([np.zeros((0, 5)), *each])

    def field_of(channel: int) -> shading.Shading | None:
        alive = shading.without_dead_tiles(thumbnails[:, channel], tissue, pedestals[channel])
        return shading.robust_field(alive, tissue, ratios, sample.shape, pedestals[channel])

    return [field_of(channel) if correct else None for channel, correct in enumerate(wanted)]


def survey_tiles(
    load: Load,
    patches: Sequence[Patch],
    *,
    shape: Sequence[int],
    pixel_mm: tuple[float, float],
    roles: Sequence[str],
    stage_known: bool,
    stitching: StitchSettings,
    correction: ShadingSettings,
) -> Survey:
    """Find the stage's axes and its positioning error, and estimate each channel's flat field, from sampled tiles.

    Parameters
    ----------
    load : callable
        ``load(section, tile)`` gives a tile's channels, or None if it is missing.
    patches : sequence of Patch
        The sample, from `choose_patches`.
    shape : (int, int)
        The rows and columns of a tile.
    pixel_mm : (float, float)
        A pixel's height and width.
    roles : sequence of str
        The role of each channel that `load` gives.
    stage_known : bool
        Whether the positions already run along the tiles' rows and columns. If not, all eight arrangements are tried.
    stitching : StitchSettings
    correction : ShadingSettings

    Returns
    -------
    Survey
        It has a flat field for each channel, or None for one that is not corrected.
    """
    sample = _Sample(lru_cache(_PATCH)(load), shape, pixel_mm, roles, stitching.max_shift_um / 1000)
    arrangement, found = (np.eye(2), True) if stage_known else _find_arrangement(sample, patches)
    matches = [sample.match(patch, arrangement) if stitching.refine != "never" else [] for patch in patches]
    shifts = [np.hypot(*match.shift) for own in matches for match in own]
    drift = (
        float(np.percentile(shifts, 90)) if len(shifts) >= min(_LEAST_MATCHES, len(patches[0].tiles) - 1) > 0 else None
    )
    refine = stitching.refine == "always" or (drift or 0) > _DRIFT_PIXELS
    positions = [
        alignment.fit_positions(sample.positions(patch, arrangement), own if refine else [], shape)[0]
        for patch, own in zip(patches, matches, strict=True)
    ]
    wanted = [correction.covers(role) for role in roles]
    if correction.method == "robust":
        fields = _robust_fields(sample, patches, positions, wanted)
    else:
        fields = [
            shading.mean_field((channels[i] for _, channels in sample.tiles(patches)), correction.mean_range)
            if correct
            else None
            for i, correct in enumerate(wanted)
        ]
    return Survey(arrangement, found, drift, refine, fields)
