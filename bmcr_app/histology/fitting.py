"""2D registration of one section to its targets: a search over rotations, a rigid fit and an elastic one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import linalg, sparse

from bmcr_app.core.geometry import Array
from bmcr_app.histology.placement import SectionMap
from bmcr_app.histology.planes import (
    MountedSection,
    Plane,
    SectionLayers,
    angle_of,
    centroid_on,
    node_weights,
    shift,
    turn,
)
from bmcr_app.histology.similarity import LocalCorrelation, Target, slopes, soften

UPRIGHT_DEGREES = 50
"""A section that is turned further than this was not mounted as the orientation says."""

_BENDING, _STRETCHING = 8e-3, 0.6
_TRIAL_STIFFNESS = 4.0
_LEAST_AREA = 0.3  # no cell of a section is squeezed to less


class SectionFit:
    """One section and its targets on one plane."""

    def __init__(self, picture: SectionLayers, targets: Sequence[Target], plane: Plane) -> None:
        self.picture, self.plane = picture, plane
        self._correlations = [LocalCorrelation(target, plane) for target in targets]
        self._layers = slice(1, 1 + max(target.layer for target in targets))

    def _images(self, where: SectionMap) -> list[Array]:
        return [soften(image) for image in self.picture.seen(where, self.plane, self._layers)]

    def score(self, where: SectionMap) -> float:
        images, weights = self._images(where), [one.target.weight for one in self._correlations]
        scores = [one.score(images[one.target.layer - 1]) for one in self._correlations]
        return float(np.average(scores, weights=weights))

    def _forces(self, where: SectionMap) -> Array:
        """For each pixel, the gradient along rows and columns, and then the three entries of its curvature."""
        total = np.zeros((5, *self.plane.shape), np.float32)
        for layer, image in enumerate(self._images(where), start=1):
            if pulls := [one.pull(image) for one in self._correlations if one.target.layer == layer]:
                gain, fading = (sum(parts[1:], parts[0]) for parts in zip(*pulls, strict=True))
                down, across = slopes(image, self.plane.step_mm)
                faded = fading * down
                for part, value in zip(
                    total, (gain * down, gain * across, faded * down, faded * across, fading * across**2), strict=True
                ):
                    part += value
        return total

    def moved(self, where: SectionMap, steps: int) -> SectionMap:
        """The map after some rigid Gauss-Newton steps."""
        y, x = self.plane.axes
        for _ in range(steps):
            centre = np.linalg.solve(where.matrix, [*self.picture.centroid_mm, 1])[:2]
            powers = [np.vander(axis - at, 3, increasing=True) for axis, at in zip((y, x), centre, strict=True)]
            gy, gx, yy, yx, xx = powers[0].T.astype(np.float32) @ self._forces(where) @ powers[1].astype(np.float32)
            mixed = (yx[1, 0] - yy[0, 1], xx[1, 0] - yx[0, 1])
            curvature = np.array(
                [
                    [yy[0, 0], yx[0, 0], mixed[0]],
                    [yx[0, 0], xx[0, 0], mixed[1]],
                    [*mixed, yy[0, 2] - 2 * yx[1, 1] + xx[2, 0]],
                ],
                float,
            )
            radius = np.sqrt(self.picture.area_mm2 / np.pi) + self.plane.step_mm
            damping = 0.05 / self.plane.step_mm**2 * np.diag([1, 1, radius**2])
            step = np.linalg.solve(curvature + damping, [gy[0, 0], gx[0, 0], gx[1, 0] - gy[0, 1]])
            pixels = (np.hypot(*step[:2]) + abs(step[2]) * radius) / self.plane.step_mm
            step /= max(1, pixels / 1.5)
            move = shift(centre + step[:2]) @ turn(np.degrees(step[2])) @ shift(-centre)
            where = replace(where, matrix=where.matrix @ move)
            if pixels < 0.03:
                break
        return where

    def bent(self, where: SectionMap, steps: int, stiffness: float) -> SectionMap:
        """The map after some deformable Gauss-Newton steps, regularised by bending and membrane energy."""
        down, across = (node_weights(positions, where, axis) for axis, positions in enumerate(self.plane.axes))
        plate, bands = _plate(where.bend.shape[:2])
        # In units of the plane's length, so that a mouse and a marmoset are equally stiff.
        resistance = stiffness / self.plane.step_mm**2
        for _ in range(steps):
            gy, gx, yy, yx, xx = (down.T @ self._forces(where) @ across).reshape(5, -1)
            system = resistance * bands
            system[0] += np.column_stack([yy, xx]).ravel()
            system[1, ::2] += yx
            gradient = np.column_stack([gy, gx]) - resistance * (plate @ where.bend.reshape(-1, 2))
            step = linalg.solveh_banded(system, gradient.ravel(), lower=True, overwrite_ab=True, check_finite=False)
            step = step.reshape(where.bend.shape) / max(1, np.abs(step).max() / (3 * self.plane.step_mm))
            tried = (where.bend + share * step for share in (1, 0.5, 0.25))
            bend = next((one for one in tried if least_area(one, where.step_mm) > _LEAST_AREA), None)
            if bend is None:
                break
            where = replace(where, bend=bend.astype(np.float32))
        return where


def least_area(bend: Array, step_mm: Array) -> float:
    """The smallest Jacobian determinant of a 2D displacement field. At 0 it folds."""
    down, across = np.diff(bend, axis=0)[:, :-1] / step_mm[0], np.diff(bend, axis=1)[:-1] / step_mm[1]
    return float(((1 + down[..., 0]) * (1 + across[..., 1]) - down[..., 1] * across[..., 0]).min())


@cache
def _plate(shape: tuple[int, ...]) -> tuple[sparse.csr_array, Array]:
    """A lattice's elastic energy as a matrix, and as the lower bands of that for both components in turn."""

    def differences(down: int, across: int) -> sparse.csr_array:
        parts = (np.diff(np.eye(n), order, axis=0) for n, order in zip(shape, (down, across), strict=True))
        matrix = sparse.csr_array(sparse.kron(*map(sparse.csr_array, parts)))
        return matrix.T @ matrix

    bending = (differences(2, 0) + 2 * differences(1, 1) + differences(0, 2)) * (max(shape) - 1) ** 2
    stretching = differences(1, 0) + differences(0, 1) + 1e-4 * differences(0, 0)
    plate = sparse.csr_array(_BENDING * bending + _STRETCHING * stretching)
    bands = np.zeros((4 * shape[1] + 1, 2 * plate.shape[0]), order="F")
    for offset in range(2 * shape[1] + 1):
        diagonal = np.repeat(plate.diagonal(-offset), 2)
        bands[2 * offset, : len(diagonal)] = diagonal
    return plate, bands


def register_rigid(
    picture: SectionLayers, targets: Sequence[Target], planes: Sequence[Plane], where: SectionMap
) -> SectionMap:
    """Fit rigidly on some planes, of which the finest is the first."""
    for plane in reversed(planes):
        where = SectionFit(picture, targets, plane).moved(where, 8)
    return where


def register_deformable(
    picture: SectionLayers,
    targets: Sequence[Target],
    planes: Sequence[Plane],
    where: SectionMap,
    stiffness: float,
    steps: int = 4,
) -> SectionMap:
    for plane in reversed(planes):
        where = SectionFit(picture, targets, plane).bent(where, steps, stiffness)
    return where


@dataclass(frozen=True)
class SectionPose:
    where: SectionMap
    score: float


def _searching(picture: SectionLayers, targets: Sequence[Target], plane: Plane) -> list[SectionFit]:
    """Fits on the two coarsest planes that still show the section."""
    usable = [one for one in plane.levels if picture.area_mm2 > 60 * one.step_mm**2] or [plane]
    return [SectionFit(picture, targets, usable[max(len(usable) - i, 0)]) for i in (1, 2)]


def score_pose(picture: SectionLayers, targets: Sequence[Target], plane: Plane, where: SectionMap) -> float:
    """What `search_pose` would score a pose at."""
    coarse, finer = _searching(picture, targets, plane)
    return finer.score(finer.bent(finer.moved(coarse.moved(where, 8), 4), 2, _TRIAL_STIFFNESS))


def search_pose(
    section: MountedSection,
    targets: Sequence[Target],
    plane: Plane,
    *,
    mirror: bool = False,
    growth: float = 1.0,
    turn_margin: float = 1.15,
) -> SectionPose:
    """Register a section rigidly, starting from every rotation in steps of 15°.

    The best candidates are scored after a short deformable fit, which separates a true match from a chance one.

    Parameters
    ----------
    section
        The section, with the orientation in which it is believed to be mounted.
    targets
        The images that it should match, on `plane`.
    plane
        The finest grid of the comparison.
    mirror
        Whether to fit the section's mirror image.
    growth
        A second scale to try. Near the poles each section is smaller than the last, and would fit edge to edge.
    turn_margin
        The factor by which a fit more than 50° from upright must score better to be chosen.

    Returns
    -------
    The best map, and its squared local cross-correlation, from 0 to 1.
    """
    picture, (coarse, finer) = section.picture, _searching(section.picture, targets, plane)
    centre = centroid_on(plane, np.minimum(targets[0].image, 0.5))
    upright = section.upright @ turn(0, mirror=mirror)

    def merit(where: SectionMap, score: float) -> float:
        turned = abs(angle_of(np.linalg.solve(upright, where.matrix))) > UPRIGHT_DEGREES
        return score / (turn_margin + speck_margin(section, plane) if turned else 1)

    finalists = []
    for size in (1.0, growth)[: 1 + bool(abs(np.log(growth)) > 0.03)]:
        sized = shift(picture.centroid_mm) @ np.diag([1 / size, 1 / size, 1])
        matrices = [sized @ upright @ turn(degrees) @ shift(-centre) for degrees in range(0, 360, 15)]
        starts = [plane.unbent(section.depth_mm, matrix) for matrix in matrices]
        merits = np.array([merit(one, coarse.score(one)) for one in starts])
        peaks = np.flatnonzero((merits >= np.roll(merits, 1)) & (merits >= np.roll(merits, -1)))
        for index in dict.fromkeys([0, *peaks[np.argsort(-merits[peaks])[:3]].tolist()]):
            where = finer.moved(coarse.moved(starts[index], 8), 4)
            matrix = shift(picture.centroid_mm) @ np.linalg.solve(sized, where.matrix)
            finalists.append((merit(where, finer.score(where)), where, matrix))
    finalists.sort(key=lambda finalist: -finalist[0])
    poses = [
        SectionPose(replace(where, matrix=matrix), finer.score(finer.bent(where, 2, _TRIAL_STIFFNESS)))
        for rough, where, matrix in finalists[:4]
        if rough >= 0.8 * finalists[0][0]
    ]
    return max(poses, key=lambda pose: merit(pose.where, pose.score))


def speck_margin(section: MountedSection, plane: Plane) -> float:
    """An extra margin for the tiny sections at either end of a brain, which fit at any rotation."""
    return 100 * plane.step_mm**2 / section.picture.area_mm2
