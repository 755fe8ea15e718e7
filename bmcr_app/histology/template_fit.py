"""The affine part of Majka's reconstruction: the template is fitted to the stack, and the sections to its cuts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.histology.extent import spread_over
from bmcr_app.histology.fitting import SectionFit, score_pose, search_pose
from bmcr_app.histology.placement import SectionMap
from bmcr_app.histology.planes import Plane, angle_of, centroid_on, shift, turn
from bmcr_app.histology.reference import ReferenceVolume
from bmcr_app.histology.similarity import LocalCorrelation, Target, slopes, soften
from bmcr_app.histology.stacking import AlignedStack, Guide, align_to_neighbours, is_as_mounted, trend

_WITNESSES = 40


def _follow_cuts(stack: AlignedStack, reference: ReferenceVolume, to_world: Array) -> None:
    """Give the stack the reference's overall shape, by the smoothed offsets between their centroids."""
    plane = stack.plane.levels[-1]
    cuts = [reference.cut(to_world, depth, plane, 0) for depth in stack.depths]
    own = [
        np.linalg.solve(m.matrix, [*s.picture.centroid_mm, 1])[:2]
        for s, m in zip(stack.sections, stack.maps, strict=True)
    ]
    distances = np.array(own) - [centroid_on(plane, cut) for cut in cuts]
    weights = stack.trust * [cut.sum() + 1e-3 for cut in cuts]
    for index, slow in enumerate(trend(distances, stack.depths, _slow_mm(stack), weights)):
        stack.put(index, replace(stack.maps[index], matrix=stack.maps[index].matrix @ shift(slow)))


def _slow_mm(stack: AlignedStack) -> float:
    return max(float(np.ptp(stack.depths)) / 25, stack.gap_mm)


def _affine_step(
    stack: AlignedStack, reference: ReferenceVolume, to_world: Array, plane: Plane, witnesses: Sequence[int]
) -> Array:
    """One Gauss-Newton step for the cuts' depth, spacing, two tilts, two scales and shear.

    Each section's own rigid motion is eliminated (Schur complement), or the alternation would converge slowly.
    """
    (y, x), centre, length = plane.points, float(stack.depths.mean()), plane.length_mm / 3
    normal, gradient = np.zeros((7, 7)), np.zeros(7)
    for index in witnesses:
        depth, section = stack.depths[index], stack.sections[index]
        before, after = (soften(reference.cut(to_world, depth + h * plane.step_mm, plane)) for h in (-0.4, 0.4))
        cut, deeper = (before + after) / 2, (after - before) / (0.8 * plane.step_mm)
        image = section.picture.seen(stack.maps[index], plane, slice(1, 2))[0]
        gain, fading = LocalCorrelation(Target(image, float(stack.trust[index])), plane).pull(cut)
        down, across = slopes(cut, plane.step_mm)
        u, v = y / length, x / length
        shared = [
            deeper,
            deeper * (depth - centre) / length,
            deeper * u,
            deeper * v,
            down * u,
            across * v,
            down * v + across * u,
        ]
        jacobian = np.array([*shared, down, across, across * u - down * v], np.float32).reshape(10, -1)
        full, pull = (jacobian * fading.ravel()) @ jacobian.T, jacobian @ gain.ravel()
        own = np.linalg.solve(full[7:, 7:] + np.eye(3) * 0.05 / plane.step_mm**2, full[7:, :7]).T
        normal += full[:7, :7] - own @ full[7:, :7]
        gradient += pull[:7] - own @ pull[7:]
    step = np.linalg.solve(normal + np.eye(7) * (1e-3 * np.trace(normal) / 7 + 1e-6), gradient)
    offset, spacing, tilt_y, tilt_x, tall, wide, shear = (
        1.5 * step / max(1, np.abs(step).max() / plane.step_mm) / length
    )
    change = np.eye(4)
    change[:3] += [
        [spacing, tilt_y, tilt_x, offset * length - spacing * centre],
        [0, tall, shear, 0],
        [0, shear, wide, 0],
    ]
    return to_world @ change


def cuts_of(stack: AlignedStack, reference: ReferenceVolume, to_world: Array, plane: Plane) -> Guide:
    return lambda index: [Target(reference.cut(to_world, stack.depths[index], plane))]


def _move_to_cuts(stack: AlignedStack, guide: Guide, plane: Plane, indices: Sequence[int]) -> list[SectionMap]:
    return [SectionFit(stack.sections[i].picture, guide(i), plane).moved(stack.maps[i], 4) for i in indices]


def _move_together(stack: AlignedStack, moved: Sequence[SectionMap], indices: Sequence[int]) -> None:
    """Move all sections by the slow part of how some of them moved, so that neighbours stay aligned."""
    changes = [np.linalg.solve(stack.maps[i].matrix, where.matrix) for i, where in zip(indices, moved, strict=True)]
    values = np.array([[*change[:2, 2], angle_of(change)] for change in changes])
    weights = stack.trust[indices] * [stack.sections[i].picture.area_mm2 for i in indices]
    slow = trend(values, stack.depths[indices], _slow_mm(stack), weights)
    for index, where in enumerate(stack.maps):
        *by, degrees = (np.interp(where.depth_mm, stack.depths[indices], column) for column in slow.T)
        stack.put(index, replace(where, matrix=where.matrix @ shift(np.array(by)) @ turn(degrees)))


def _reconsider(stack: AlignedStack, guide: Guide) -> None:
    """Put back the sections that were rotated or flipped only to follow a neighbour, if the reference disagrees."""
    for index, section in enumerate(stack.sections):
        if not is_as_mounted(section, stack.maps[index]) and (targets := guide(index))[0].image.any():
            upright = search_pose(section, targets, stack.plane, turn_margin=np.inf)
            if upright.score > score_pose(section.picture, targets, stack.plane, stack.maps[index]):
                stack.put(index, upright.where)


def alternate(stack: AlignedStack, reference: ReferenceVolume, to_world: Array) -> Array:
    """Fit the reference in 3D and the sections in 2D by turns, from coarse to fine. Returns the better matrix."""
    _follow_cuts(stack, reference, to_world)
    witnesses, levels = spread_over(len(stack), _WITNESSES), stack.plane.levels
    for plane in reversed(levels[1:] or levels):
        for _ in range(2 if max(plane.shape) > 90 else 4):
            guide = cuts_of(stack, reference, to_world, plane)
            _move_together(stack, _move_to_cuts(stack, guide, plane, witnesses), witnesses)
            for _ in range(2):
                to_world = _affine_step(stack, reference, to_world, plane, witnesses)
        _reconsider(stack, cuts_of(stack, reference, to_world, stack.plane))
        align_to_neighbours(stack, [plane], cuts_of(stack, reference, to_world, plane))
    return to_world


def square_up(maps: Sequence[SectionMap], to_world: Array) -> tuple[list[SectionMap], Array]:
    """Slide the sections so that the stage's depth is at right angles to them in the reference too.

    Tilted cuts are found as a shear, which keeps them in the middle of the plane. The real brain is not sheared.
    """
    slide = np.linalg.lstsq(to_world[:3, 1:3], to_world[:3, 0], rcond=None)[0]
    centre, change = np.mean([where.depth_mm for where in maps]), np.eye(4)
    change[1:3, 0], change[1:3, 3] = -slide, slide * centre
    moves = [slide * (where.depth_mm - centre) for where in maps]
    slid = [
        replace(m, matrix=m.matrix @ shift(-by), origin_mm=m.origin_mm + by) for m, by in zip(maps, moves, strict=True)
    ]
    return slid, to_world @ change


def fit_affine(stack: AlignedStack, reference: ReferenceVolume, first: Array) -> tuple[list[SectionMap], Array]:
    """Alternate a 3D affine fit of the template to the stack with 2D rigid fits of the sections to its virtual cuts.

    Parameters
    ----------
    stack
        The sections, aligned to one another. Their maps are changed.
    reference
        The template.
    first
        An initial 4 × 4 matrix from the stage to the template's RAS mm.

    Returns
    -------
    The sections' rigid maps, and the refined matrix.

    References
    ----------
    Majka et al. (2016), Journal of Comparative Neurology, doi:10.1002/cne.24023.
    """
    to_world = alternate(stack, reference, first)
    return square_up(stack.maps, to_world)
