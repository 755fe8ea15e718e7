"""Slice-to-volume registration of sections to a volume of the same brain, such as a two-photon series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.histology.extent import ReferenceCuts
from bmcr_app.histology.fitting import SectionFit, SectionPose, register_deformable, search_pose
from bmcr_app.histology.placement import SectionMap, stage_axes
from bmcr_app.histology.planes import MountedSection, Plane, SectionLayers
from bmcr_app.histology.quality import FACE_DOWN, MISPLACED, score_sections
from bmcr_app.histology.reconstruction import Reconstruction
from bmcr_app.histology.reference import ReferenceVolume
from bmcr_app.histology.series import usual_gap
from bmcr_app.histology.settings import AlignmentSettings
from bmcr_app.histology.similarity import Target

_MIRROR_MARGIN, _MIRROR_DOUBT = 1.04, 1.015
_TURN_MARGIN = 1.05
_SUPPLENESS = 0.5  # the same tissue is seen twice, so the images deserve more trust than a template does


@dataclass(frozen=True, eq=False)
class Partner:
    """An earlier picture of the same section, which has been placed: its backlit image, for a Nissl one."""

    picture: SectionLayers
    where: SectionMap


class _Matcher:
    def __init__(
        self, reference: ReferenceVolume, orientation: str, depths: Array, settings: AlignmentSettings
    ) -> None:
        self.reference, self.depths, self.settings = reference, depths, settings
        self.stiffness, self._to_world = _SUPPLENESS * settings.stiffness, np.eye(4)
        self._to_world[:3, :3] = stage_axes(orientation)
        middle, extent = reference.box(stage_axes(orientation))
        step = max(extent[1:].max() / settings.pixels_across, reference.layers[0].grid.spacing[1:].min())
        self.plane = Plane.covering(extent[1:] + 0.08 * extent[1:].max(), float(step), middle[1:])
        self._cut = lru_cache(maxsize=200)(self._cut_at)

    def _cut_at(self, slot: int, layer: int) -> Array:
        return self.reference.cut(self._to_world, self.depths[slot], self.plane, layer)

    def slot_at(self, depth_mm: float) -> int:
        return int(np.abs(self.depths - depth_mm).argmin())

    def targets(self, section: MountedSection, slot: int) -> list[Target]:
        layers = range(1, min(len(section.picture.layers), len(self.reference.layers)))
        return [Target(self._cut(slot, layer), layer=layer, same_contrast=layer == 2) for layer in layers]

    def _tried(
        self, section: MountedSection, where: SectionMap, slot: int, level: int, *, bending: bool
    ) -> SectionPose:
        fit = SectionFit(section.picture, self.targets(section, slot), self.plane.level(level))
        where = fit.bent(where, 2, self.stiffness) if bending else fit.moved(where, 2)
        return SectionPose(replace(where, depth_mm=float(self.depths[slot])), fit.score(where))

    def search(self, section: MountedSection, expected_mm: float, *, mirror: bool) -> SectionPose:
        """The best plane and bend for one side up. A rigid fit picks out some planes, and bending decides."""
        start = self.slot_at(expected_mm)
        window = np.flatnonzero(np.abs(self.depths - self.depths[start]) <= self.settings.plane_search_mm + 1e-6)
        fullest = max((start, window[0], window[-1]), key=lambda slot: (self._cut(slot, 1).any(), slot == start))
        where = search_pose(
            section, self.targets(section, fullest), self.plane, mirror=mirror, turn_margin=_TURN_MARGIN
        ).where
        scanned = [self._tried(section, where, slot, 2, bending=False) for slot in window[:: len(window) // 9 + 1]]
        where = max(scanned, key=lambda pose: pose.score).where
        targets, levels = self.targets(section, self.slot_at(where.depth_mm)), [self.plane.level(i) for i in (1, 2)]
        where = register_deformable(section.picture, targets, levels, where, self.stiffness, 3)
        return self.climb(section, where, window, 1)

    def climb(self, section: MountedSection, where: SectionMap, window: Array, level: int) -> SectionPose:
        """Hill climbing over neighbouring planes. Each is tried from the same deformation, so that none is favoured."""
        slot, tried = self.slot_at(where.depth_mm), dict[int, SectionPose]()
        while fresh := [one for one in (slot - 1, slot, slot + 1) if one in window and one not in tried]:
            tried |= {one: self._tried(section, where, one, level, bending=True) for one in fresh}
            slot = max(tried, key=lambda one: tried[one].score)
        return tried[slot]

    def with_partner(
        self, section: MountedSection, where: SectionMap, partner: Partner, levels: Sequence[int]
    ) -> SectionPose:
        seen = partner.picture.seen(partner.where, self.plane, slice(1, 2))[0]
        targets = [Target(seen), *self.targets(section, self.slot_at(partner.where.depth_mm))]
        where = register_deformable(
            section.picture, targets, [self.plane.level(i) for i in levels], where, self.stiffness, 3
        )
        score = SectionFit(section.picture, targets, self.plane.level(levels[0])).score(where)
        return SectionPose(replace(where, depth_mm=partner.where.depth_mm), score)

    def finish(self, section: MountedSection, where: SectionMap, partner: Partner | None) -> SectionMap:
        if partner:
            return self.with_partner(section, where, partner, [0]).where
        slot = self.slot_at(where.depth_mm)
        if self.settings.plane_search_mm:
            where = self.climb(section, where, np.arange(max(slot - 2, 0), min(slot + 3, len(self.depths))), 0).where
        targets = self.targets(section, self.slot_at(where.depth_mm))
        return register_deformable(section.picture, targets, [self.plane], where, self.stiffness, 3)


def _both_sides(matcher: _Matcher, sections: Sequence[MountedSection], offset_mm: float) -> list[list[SectionPose]]:
    """Each section's best fit face up and, if that is in doubt, face down.

    From the middle outward, each is searched for where those before it suggest, which follows errors of numbering.
    """
    found: dict[int, list[SectionPose]] = {}
    middle = len(sections) // 2
    for run in (range(middle, len(sections)), range(middle - 1, -1, -1)):
        offsets = [offset_mm] * 2
        for index in run:
            section = sections[index]
            expected, sides = section.depth_mm + np.median(offsets[-3:]), (False, True)[: 1 + section.may_mirror]
            found[index] = [matcher.search(section, expected, mirror=mirror) for mirror in sides]
            offsets.append(max(found[index], key=lambda pose: pose.score).where.depth_mm - section.depth_mm)
    return [found[index] for index in range(len(sections))]


def match_sections(
    sections: Sequence[MountedSection],
    reference: ReferenceVolume,
    orientation: str,
    depths: Array,
    settings: AlignmentSettings,
    partners: Mapping[int, Partner] | None = None,
) -> Reconstruction:
    """Slice-to-volume registration: find each section's plane in a volume of the same brain, and deform it to that.

    A section is taken to lie like most of the others, unless it fits clearly better on its other side.

    Parameters
    ----------
    sections : sequence of MountedSection
        By rising depth.
    reference : ReferenceVolume
    orientation : str
        That of the stage, such as "RIP".
    depths : ndarray, shape (planes,)
        Where on the stage the planes lie that a section may take, in mm.
    settings : AlignmentSettings
    partners : mapping of int to Partner, optional
        Placed images of the same sections, by section number. Each is a further target.

    Returns
    -------
    Reconstruction
        In the order of `sections`.
    """
    matcher = _Matcher(reference, orientation, depths, settings)
    extent, doubt = ReferenceCuts(reference, stage_axes(orientation)).locate_loose(sections)
    sized = [replace(one, upright=one.upright @ np.diag([1 / extent.growth] * 2 + [1])) for one in sections]
    sides = _both_sides(matcher, sized, extent.offset_mm)
    gap, twins = usual_gap(np.array([one.depth_mm for one in sections]), 1.0), list[Partner | None]()
    for section, poses in zip(sized, sides, strict=True):
        twin = (partners or {}).get(section.number)
        if twin and min(abs(pose.where.depth_mm - twin.where.depth_mm) for pose in poses) < 0.7 * gap:
            poses[:] = [matcher.with_partner(section, pose.where, twin, [1, 2]) for pose in poses]
            twins.append(twin)
        else:
            twins.append(None)
    gains = np.array([(poses[-1].score + 1e-6) / (poses[0].score + 1e-6) for poses in sides])
    usual = int(np.median(gains) > _MIRROR_DOUBT)
    maps, scores, doubts = [], [], []
    for section, poses, gain, twin in zip(sized, sides, gains ** (1 - 2 * usual), twins, strict=True):
        maps.append(matcher.finish(section, poses[(usual ^ int(gain > _MIRROR_MARGIN)) % len(poses)].where, twin))
        targets = matcher.targets(section, matcher.slot_at(maps[-1].depth_mm))
        scores.append(SectionFit(section.picture, targets, matcher.plane.level(1)).score(maps[-1]))
        doubts.append([FACE_DOWN] * bool(_MIRROR_DOUBT < gain <= _MIRROR_MARGIN))
    for index in np.flatnonzero(np.diff([where.depth_mm for where in maps]) <= 0):
        for own in doubts[index : index + 2]:
            own += [MISPLACED] * (MISPLACED not in own)
    return Reconstruction(maps, score_sections(sections, maps, np.array(scores), doubts), doubt=doubt)
