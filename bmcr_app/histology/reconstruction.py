"""A brain from its mounted sections alone, after Majka et al. (2016)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bmcr_app.core.geometry import Array, apply_affine
from bmcr_app.histology import stacking, template_fit
from bmcr_app.histology.coregistration import Sector, StackWarp, refine_warp
from bmcr_app.histology.extent import ReferenceCuts
from bmcr_app.histology.fitting import register_rigid, search_pose
from bmcr_app.histology.placement import SectionMap, stage_axes
from bmcr_app.histology.planes import MountedSection, Plane, shift
from bmcr_app.histology.quality import AlignmentQuality, score_stack
from bmcr_app.histology.reference import ReferenceVolume
from bmcr_app.histology.settings import AlignmentSettings
from bmcr_app.histology.similarity import Target
from bmcr_app.spaces.transforms import TransformPair

_TEMPLATE_WEIGHT = 2.0  # against 1 for the neighbours


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """A map and a quality for each section. `to_world` is the affine fit, from the stage to the template's RAS."""

    maps: Sequence[SectionMap]
    qualities: Sequence[AlignmentQuality]
    to_world: Array | None = None
    doubt: str | None = None
    """How the series would fit the template clearly better, if it would."""


def _plane_for(sections: Sequence[MountedSection], pixels_across: int) -> Plane:
    """Room for the largest sections, which may lie turned, and for the brain's curves."""
    length = np.percentile([np.ptp(section.picture.tissue_mm, axis=0).max() for section in sections], 95)
    step = max(length / pixels_across, min(section.picture.pixel_mm.min() for section in sections))
    return Plane.covering(np.full(2, max(1.35 * length, 24 * step)), float(step))


def reconstruct(
    sections: Sequence[MountedSection],
    orientation: str,
    settings: AlignmentSettings,
    template: ReferenceVolume | None = None,
    *,
    one_hemisphere: bool = False,
    rivals: Mapping[str, ReferenceVolume] | None = None,
) -> Reconstruction:
    """Reconstruct a volume from serial sections, guided by a template if there is one.

    Sections are aligned rigidly to their neighbours. A 3D affine fit of the template then alternates with 2D rigid
    fits to its virtual cuts, and each section is deformed towards its neighbours and its cut. Without a template,
    the slow part of the rigid alignment is undone, against the banana effect.

    Parameters
    ----------
    sections : sequence of MountedSection
        By rising depth.
    orientation : str
        That of the stage, such as "RIP".
    settings : AlignmentSettings
    template : ReferenceVolume, optional
        It must show the same hemispheres as the sections.
    one_hemisphere : bool
        Only a section of one hemisphere shows for certain that it lies face down, so only those are turned over.
    rivals : mapping of str to ReferenceVolume, optional
        Other parts of the template, which the sections might show if their hemisphere was stated wrongly.

    Returns
    -------
    Reconstruction
        In the order of `sections`.

    References
    ----------
    Majka P, et al. (2016). Journal of Comparative Neurology. doi:10.1002/cne.24023.
    """
    stack = stacking.align_sequentially(sections, _plane_for(sections, settings.pixels_across), mirror=one_hemisphere)
    stack.review()
    stacking.align_to_neighbours(stack, [stack.plane.level(1)])
    if template is None:
        stacking.keep_curves(stack)
        stack = stacking.tightened(sections, stack.maps, stack.plane.step_mm)
        for level in _schedule(settings.smoothing_rounds, len(stack)):
            stacking.deform_to_neighbours(stack, stack.plane.level(level), settings.stiffness)
        return Reconstruction(stack.maps, score_stack(stack))
    profile = ReferenceCuts(template, stage_axes(orientation))
    first, doubt = profile.locate_stack(sections, stack.maps, rivals)
    maps, to_world = template_fit.fit_affine(stack, template, first)
    stack = stacking.tightened(sections, maps, stack.plane.step_mm)
    warp = StackWarp.around(stack, to_world)
    for level in _schedule(settings.smoothing_rounds, len(stack)):
        plane = stack.plane.level(level)
        warp = refine_warp(stack, template, warp, stack.plane.level(max(level, 1)), 2, settings.stiffness)
        stacking.deform_to_neighbours(
            stack, plane, settings.stiffness, warp.guide(stack, template, plane, _TEMPLATE_WEIGHT)
        )
    return Reconstruction(stack.maps, score_stack(stack), to_world, doubt)


def _schedule(rounds: int, sections: int) -> list[int]:
    """The level of each round: a quarter of them coarse, and a quarter fine."""
    return [1 + (4 * i < rounds - 3) - (4 * (i + 1) > 3 * rounds) for i in range(rounds if sections > 2 else 0)]


def coregister(
    sections: Sequence[MountedSection],
    maps: Sequence[SectionMap],
    orientation: str,
    settings: AlignmentSettings,
    template: ReferenceVolume,
    to_world: Array | None = None,
    sectors: Sequence[Sector] = (),
) -> TransformPair:
    """Register placed sections to a template, by an elastic 3D warp that is fitted on the sections themselves.

    Parameters
    ----------
    sections : sequence of MountedSection
        By rising depth.
    maps : sequence of SectionMap
        Their places, which stay as they are.
    orientation : str
        That of the stage.
    settings : AlignmentSettings
    template : ReferenceVolume
    to_world : ndarray, shape (4, 4), optional
        The affine fit from the stage to the template's RAS mm, if that is known.
    sectors : sequence of Sector
        Landmark structures that are drawn in both.

    Returns
    -------
    TransformPair
        The reconstruction is the moving space.

    References
    ----------
    Majka P, et al. (2016). Journal of Comparative Neurology. doi:10.1002/cne.24023.
    """
    roomy = _plane_for(sections, settings.pixels_across)
    stack = stacking.tightened(sections, maps, roomy.step_mm)
    if to_world is None:
        to_world = _affine_of(stack, roomy, template, stage_axes(orientation))
    warp = StackWarp.around(stack, to_world)
    for level, steps in ((3, 6 * bool(sectors)), (2, 5), (1, 5), (0, 3)):
        warp = refine_warp(stack, template, warp, stack.plane.level(level), steps, settings.stiffness, sectors)
    return warp.transforms(orientation)


def _affine_of(stack: stacking.AlignedStack, roomy: Plane, template: ReferenceVolume, axes: Array) -> Array:
    """The affine fit of sections that must stay where they are: that of a copy, whose sections may move."""
    copy = stacking.AlignedStack(stack.sections, roomy, [replace(where, bend=0 * where.bend) for where in stack.maps])
    first = ReferenceCuts(template, axes).locate_stack(copy.sections, copy.maps)[0]
    moved, to_world = template_fit.fit_affine(copy, template, first)
    ends = []
    for maps in (stack.maps, moved):
        points = [m.from_image(s.picture.tissue_mm[::97]) for s, m in zip(stack.sections, maps, strict=True)]
        ends.append(np.concatenate([np.insert(p, 0, m.depth_mm, axis=1) for p, m in zip(points, maps, strict=True)]))
    fitted = np.linalg.lstsq(np.insert(ends[0], 3, 1, axis=1), apply_affine(to_world, ends[1]), rcond=None)[0]
    return np.vstack([fitted.T, [0, 0, 0, 1]])


def beside(section: MountedSection, other: MountedSection, where: SectionMap) -> SectionMap:
    """The map that registers a section rigidly to another, which `where` has placed."""
    plane = _plane_for([other], 128)
    start = plane.unbent(0, shift(other.picture.centroid_mm) @ other.upright)
    targets = [Target(other.picture.seen(start, plane)[1], same_contrast=True)]
    found = register_rigid(section.picture, targets, [plane], search_pose(section, targets, plane).where)
    return replace(where, matrix=found.matrix @ np.linalg.solve(start.matrix, where.matrix))
