"""Serial section alignment: each section is registered to its neighbours, first rigidly and then deformably."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.histology.fitting import (
    UPRIGHT_DEGREES,
    SectionFit,
    least_area,
    register_deformable,
    register_rigid,
    search_pose,
    speck_margin,
)
from bmcr_app.histology.placement import SectionMap
from bmcr_app.histology.planes import MountedSection, Plane, angle_of, shift, turn
from bmcr_app.histology.similarity import Target
from bmcr_app.histology.volumes import extent_on_plane

MIRROR_MARGIN = 1.15
"""How many times better a section must fit when mirrored, to be taken for one that lies face down."""

Guide = Callable[[int], list[Target]]
"""Further targets for a section, by its index."""

_REACH = 2
_SHARED_BY = 4  # sections: the standard deviation of the run over which a bend counts as shared


@dataclass(eq=False)
class AlignedStack:
    """Sections by rising depth, with their maps and how they then look on the plane."""

    sections: Sequence[MountedSection]
    plane: Plane
    maps: list[SectionMap]

    def __post_init__(self) -> None:
        self.depths = np.array([section.depth_mm for section in self.sections])
        self.gap_mm = float(np.median(np.diff(self.depths))) if len(self) > 1 else 1.0
        self.trust = np.ones(len(self))
        self._images: dict[int, Array] = {}

    def __len__(self) -> int:
        return len(self.sections)

    def put(self, index: int, where: SectionMap) -> None:
        self.maps[index] = where
        self._images.pop(index, None)

    def image(self, index: int) -> Array:
        if index not in self._images:
            self._images[index] = self.sections[index].picture.seen(self.maps[index], self.plane, slice(1, 2))[0]
        return self._images[index]

    def blend(self, index: int, others: Sequence[int]) -> list[Target]:
        """The mean of other sections as a target. The nearer and the more trusted count for more."""
        if not others:
            return []
        weights = self.trust[list(others)] / np.abs(self.depths[list(others)] - self.depths[index]) ** 1.5
        image = sum(float(weight) * self.image(i) for weight, i in zip(weights / weights.sum(), others, strict=True))
        return [Target(np.asarray(image), same_contrast=True)]

    def neighbours(self, index: int) -> list[Target]:
        return self.blend(
            index, [i for i in range(max(0, index - _REACH), min(len(self), index + _REACH + 1)) if i != index]
        )

    def scores(self, guide: Guide | None = None) -> Array:
        """How like its neighbours each section is, or else like the targets of a guide."""
        plane, targets = self.plane.level(1), map(guide or self.neighbours, range(len(self)))
        return np.array(
            [
                SectionFit(section.picture, own, plane).score(where) if own else np.nan
                for section, where, own in zip(self.sections, self.maps, targets, strict=True)
            ]
        )

    def review(self) -> None:
        """Down-weight sections that are unlike their neighbours, so that a damaged one does not distort them."""
        self.trust = np.clip(np.nan_to_num(relative_to_neighbours(self.scores()), nan=1), 0.3, 1) ** 4


def relative_to_neighbours(values: Array, reach: int = 4) -> Array:
    """Each value over the median of those around it, as many on either side, so that a steady slope gives 1."""
    reaches = [max(1, min(reach, i, len(values) - 1 - i)) for i in range(len(values))]
    usual = [np.median(values[max(0, i - own) : i + own + 1]) for i, own in enumerate(reaches)]
    return values / np.maximum(usual, 1e-9)


def is_mirrored(section: MountedSection, where: SectionMap) -> bool:
    return bool(np.linalg.det(section.upright) * np.linalg.det(where.matrix) < 0)


def is_as_mounted(section: MountedSection, where: SectionMap) -> bool:
    degrees = angle_of(np.linalg.solve(section.upright, where.matrix))
    return not is_mirrored(section, where) and abs(degrees) <= UPRIGHT_DEGREES


def _pose_among(stack: AlignedStack, index: int, others: Sequence[int], *, mirror: bool) -> SectionMap:
    """The rigid fit of a section to others, of which the first is the nearest."""
    section, targets, plane = stack.sections[index], stack.blend(index, others), stack.plane
    area = np.average([stack.sections[i].picture.area_mm2 for i in others[:2]], weights=(3, 1)[: len(others)])
    growth = float(np.clip(np.sqrt(area / section.picture.area_mm2), 0.5, 2))
    pose = search_pose(section, targets, plane, growth=growth)
    if mirror and section.may_mirror:
        other = search_pose(section, targets, plane, mirror=True, growth=growth)
        # Once a section was mishandled at all, a flip is no less likely than a large turn.
        margin = MIRROR_MARGIN + speck_margin(section, plane) if is_as_mounted(section, pose.where) else 1
        pose = other if other.score > margin * pose.score else pose
    return pose.where


def _lies_like_its_neighbours(stack: AlignedStack, index: int, *, mirror: bool) -> bool:
    """A chain must not begin with a section that lies turned or face down: all others would then seem to."""
    others = [i for i in (index - 2, index - 1, index + 1, index + 2) if 0 <= i < len(stack)]
    alike = [is_as_mounted(stack.sections[i], _pose_among(stack, i, [index], mirror=mirror)) for i in others]
    return 2 * sum(alike) > len(alike)


def align_sequentially(sections: Sequence[MountedSection], plane: Plane, *, mirror: bool) -> AlignedStack:
    """Align each section rigidly to up to three before it, working outward from a large, typical one.

    Parameters
    ----------
    sections
        By rising depth.
    plane
        The grid on which they are compared.
    mirror
        Whether sections that were mounted face down are flipped back. Most are assumed to be mounted correctly.

    Returns
    -------
    The stack, with a rigid map for each section.
    """
    stack = AlignedStack(
        sections, plane, [plane.unbent(s.depth_mm, shift(s.picture.centroid_mm) @ s.upright) for s in sections]
    )
    areas = np.array([section.picture.area_mm2 for section in sections])
    typical = np.abs(relative_to_neighbours(areas) - 1) < 0.05
    stack.trust = np.clip(relative_to_neighbours(areas), 0.3, 1) ** 6
    largest = np.argsort(-areas * (typical + 0.01))[:5].tolist()
    first = next((index for index in largest if _lies_like_its_neighbours(stack, index, mirror=mirror)), largest[0])
    for index in [*range(first + 1, len(stack)), *range(first - 1, -1, -1)]:
        before = (
            range(index + 1, min(index + 4, len(stack)))
            if index < first
            else range(index - 1, max(index - 4, first - 1), -1)
        )
        stack.put(index, _pose_among(stack, index, before, mirror=mirror))
    _follow_majority(stack)
    return stack


def _turns(stack: AlignedStack) -> Array:
    """The degrees by which each section was turned from how it was mounted."""
    matrices = [np.linalg.solve(s.upright, m.matrix) for s, m in zip(stack.sections, stack.maps, strict=True)]
    return np.array([angle_of(matrix) for matrix in matrices])


def _wrapped(degrees: Array) -> Array:
    return (degrees + 180) % 360 - 180


def _follow_majority(stack: AlignedStack) -> None:
    """The section that the chain began with may itself lie turned or face down."""
    mirrored = np.array([is_mirrored(s, m) for s, m in zip(stack.sections, stack.maps, strict=True)])
    if mirrored.mean() > 0.5:
        for index, where in enumerate(stack.maps):
            stack.put(index, replace(where, matrix=where.matrix @ turn(0, mirror=True)))
    turns = _turns(stack)
    usual = turns[np.argmin(np.abs(_wrapped(turns[:, None] - turns)).sum(axis=1))]
    for index, where in enumerate(stack.maps):
        stack.put(index, replace(where, matrix=where.matrix @ turn(-usual)))


def trend(values: Array, depths: Array, width_mm: float, weights: Array | None = None) -> Array:
    """Local linear regression of values along their first axis, with a Gaussian kernel over depth."""
    flat, slow = values.reshape(len(values), -1), []
    for depth in depths:
        near = np.flatnonzero(np.abs(depths - depth) < 4 * width_mm)
        offsets = (depths[near] - depth) / width_mm
        shares = np.exp(-(offsets**2) / 2) * (1 if weights is None else weights[near])
        basis = np.vander(offsets, 2, increasing=True)
        normal = basis.T @ (shares[:, None] * basis) + np.diag([1e-12, 1e-3 * shares.sum() + 1e-12])
        slow.append((np.linalg.solve(normal, basis.T * shares)[0]) @ flat[near])
    return np.reshape(slow, values.shape)


def _robust_trend(values: Array, depths: Array, width_mm: float) -> Array:
    misses = np.abs(values - np.median(values))
    for _ in range(3):
        slow = trend(values, depths, width_mm, 1 / (1 + (misses / (4 * np.median(misses) + 1e-9)) ** 4))
        misses = np.abs(values - slow)
    return slow


def keep_curves(stack: AlignedStack) -> None:
    """Remove the low-frequency part of the alignment, which would straighten a curved brain (the banana effect).

    Mounting errors are independent from one section to the next, so what many sections share is anatomy.
    """
    width = max(np.ptp(stack.depths) / 12, 2 * stack.gap_mm)
    slow_turns = _robust_trend(_wrapped(_turns(stack)), stack.depths, width)
    turned = [where.matrix @ turn(-degrees) for where, degrees in zip(stack.maps, slow_turns, strict=True)]
    middles = np.array([np.linalg.inv(matrix)[:2, 2] for matrix in turned])
    slow = np.column_stack([_robust_trend(values, stack.depths, width) for values in middles.T])
    for index, (where, matrix) in enumerate(zip(stack.maps, turned, strict=True)):
        stack.put(index, replace(where, matrix=matrix @ shift(slow[index])))


def align_to_neighbours(stack: AlignedStack, planes: Sequence[Plane], guide: Guide | None = None) -> None:
    """Move each section rigidly between its neighbours."""
    for index, section in enumerate(stack.sections):
        if targets := stack.neighbours(index) + (guide(index) if guide else []):
            stack.put(index, register_rigid(section.picture, targets, planes, stack.maps[index]))


def deform_to_neighbours(stack: AlignedStack, plane: Plane, stiffness: float, guide: Guide | None = None) -> None:
    """One Gauss-Seidel sweep of deformable registration of each section to its neighbours.

    Sections are distorted independently. A deformation that a run of them shares is anatomy, and is removed: left in,
    it would turn the brain into a cylinder over many rounds.
    """
    for index in [*range(0, len(stack), 2), *range(1, len(stack), 2)]:
        targets = stack.neighbours(index) + (guide(index) if guide else [])
        stack.put(
            index, register_deformable(stack.sections[index].picture, targets, [plane], stack.maps[index], stiffness, 2)
        )
    bends = np.array([where.bend for where in stack.maps])
    for index, own in enumerate(bends - trend(bends, stack.depths, _SHARED_BY * stack.gap_mm, stack.trust)):
        if least_area(own, stack.maps[index].step_mm) > 0.2:
            stack.put(index, replace(stack.maps[index], bend=own.astype(np.float32)))


def tightened(sections: Sequence[MountedSection], maps: Sequence[SectionMap], step_mm: float) -> AlignedStack:
    """Placed sections on a plane that is no larger than they need. Maps without bends get a lattice that spans it."""
    corners = np.concatenate([extent_on_plane(m, s.picture.tissue_mm) for s, m in zip(sections, maps, strict=True)])
    low, high = corners.min(axis=0), corners.max(axis=0)
    plane = Plane.covering(high - low + 0.1 * (high - low).max() + 8 * step_mm, step_mm, (low + high) / 2)
    stack = AlignedStack(sections, plane, [m if m.bend.any() else plane.unbent(m.depth_mm, m.matrix) for m in maps])
    stack.review()
    return stack
