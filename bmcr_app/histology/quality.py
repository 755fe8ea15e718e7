"""An alignment score for each section, and the flags that tell a user to inspect it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.histology.fitting import UPRIGHT_DEGREES, SectionFit, search_pose, speck_margin
from bmcr_app.histology.placement import SectionMap
from bmcr_app.histology.planes import MountedSection, angle_of, turn
from bmcr_app.histology.stacking import AlignedStack, is_mirrored, relative_to_neighbours

POOR, SMALL, FACE_DOWN, MISPLACED = "fits poorly", "lacks tissue", "may be flipped", "may be out of order"
FLIPPED, TURNED = "was flipped", "was turned"
_MIRROR_DOUBT, _ORDER_DOUBT = 1.06, 1.1
_FURTHEST = 6  # sections from its place that one is sought


@dataclass(frozen=True)
class AlignmentQuality:
    """`score` is from 0 to 1. `degrees` is the clockwise rotation that was found, beyond any that was asked for."""

    score: float
    degrees: float
    flags: tuple[str, ...]


def score_sections(
    sections: Sequence[MountedSection], maps: Sequence[SectionMap], scores: Array, doubts: Sequence[Sequence[str]]
) -> list[AlignmentQuality]:
    """Scores and areas are judged against those nearby, since both change along a brain."""
    areas = np.array([section.picture.area_mm2 for section in sections])
    before, after = np.r_[0, areas[:-1]], np.r_[areas[1:], 0]
    verdicts = []
    for i, (section, where, relative) in enumerate(zip(sections, maps, relative_to_neighbours(scores), strict=True)):
        mirrored = is_mirrored(section, where)
        degrees = angle_of(np.linalg.solve(section.upright @ turn(0, mirror=mirrored), where.matrix))
        found = {
            POOR: relative < 0.7 or scores[i] < 0.12,
            SMALL: areas[i] < 0.88 * min(before[i], after[i]),
            FLIPPED: mirrored,
            TURNED: abs(degrees) > UPRIGHT_DEGREES,
        }
        verdicts.append(AlignmentQuality(float(scores[i]), degrees, (*doubts[i], *filter(found.get, found))))
    return verdicts


def _doubts(stack: AlignedStack, index: int) -> list[str]:
    """Whether a section would fit clearly better face down, or a little further along."""
    section, plane = stack.sections[index], stack.plane
    if len(stack) < 5:
        return []
    mirrored, targets = is_mirrored(section, stack.maps[index]), stack.neighbours(index)
    here = search_pose(section, targets, plane, mirror=mirrored)
    doubts, margin = [], _MIRROR_DOUBT + speck_margin(section, plane)
    if section.may_mirror and search_pose(section, targets, plane, mirror=not mirrored).score > margin * here.score:
        doubts.append(FACE_DOWN)
    coarse = plane.level(2)

    def between(*others: int) -> float:
        fit = SectionFit(section.picture, stack.blend(index, others), coarse)
        return fit.score(fit.moved(here.where, 4))

    if 0 < index < len(stack) - 1:
        near = range(max(index - _FURTHEST, 0), min(index + _FURTHEST, len(stack) - 1))
        elsewhere = max((between(i, i + 1) for i in near if index not in (i, i + 1)), default=0)
        if elsewhere > (_ORDER_DOUBT + speck_margin(section, plane)) * between(index - 1, index + 1):
            doubts.append(MISPLACED)
    return doubts


def score_stack(stack: AlignedStack) -> list[AlignmentQuality]:
    """Scores and flags of a series that was aligned to itself.

    The costly tests are run on outliers only, and on the sections with which a misplaced one may have been swapped.
    """
    scores = stack.scores()
    doubts = {i: _doubts(stack, i) for i in np.flatnonzero(relative_to_neighbours(scores) < 0.95).tolist()}
    near = {j for i, own in doubts.items() if MISPLACED in own for j in range(i - _FURTHEST, i + _FURTHEST + 1)}
    doubts |= {i: _doubts(stack, i) for i in near - doubts.keys() if 0 <= i < len(stack)}
    return score_sections(stack.sections, stack.maps, scores, [doubts.get(i, []) for i in range(len(stack))])
