"""The last step of Majka's reconstruction: a smooth 3D warp between the stack and the template.

It is fitted on the sections themselves, so nothing is made up for the gaps between them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

from bmcr_app.core.geometry import Array, Grid, apply_affine
from bmcr_app.histology.extent import spread_over
from bmcr_app.histology.placement import stage_axes
from bmcr_app.histology.planes import Plane
from bmcr_app.histology.reference import ReferenceVolume
from bmcr_app.histology.similarity import LocalCorrelation, Target, slopes, soften
from bmcr_app.histology.stacking import AlignedStack, Guide
from bmcr_app.spaces.transforms import Displacement, Linear, Transform, TransformPair

_NODES = 28
_BENDING, _STRETCHING = 1e-3, 0.05
_SECTOR_POINTS, _SECTOR_WEIGHT = 400, 100.0
_LEAST_VOLUME = 0.25
_PAIRS = [(i, j) for i in range(3) for j in range(i + 1)]


@dataclass(frozen=True, eq=False)
class Sector:
    """One structure as it was drawn in both brains: points on the stage, and in the template's RAS."""

    own: Array
    template: Array


@dataclass(frozen=True, eq=False)
class StackWarp:
    """A stage point moves by `moves`, (3, *lattice.shape) in mm, and then goes through `to_world`."""

    to_world: Array
    lattice: Grid
    moves: Array

    @classmethod
    def around(cls, stack: AlignedStack, to_world: Array) -> StackWarp:
        extent = np.array(
            [np.ptp(stack.depths) + 2 * stack.gap_mm, *(np.array(stack.plane.shape) * stack.plane.step_mm)]
        )
        cells = np.maximum(np.rint(_NODES * extent / extent.max()).astype(int), 2)
        affine = np.diag([*(extent / cells), 1.0])
        affine[:3, 3] = np.array([stack.depths[[0, -1]].mean(), *stack.plane.centre_mm]) - extent / 2
        return cls(to_world, Grid(tuple((cells + 1).tolist()), affine), np.zeros((3, *(cells + 1)), np.float32))

    def weights(self, axis: int, positions_mm: Array) -> Array:
        """The matrix that interpolates along one axis of the lattice."""
        count = self.lattice.shape[axis]
        index = np.clip((positions_mm - self.lattice.affine[axis, 3]) / self.lattice.affine[axis, axis], 0, count - 1)
        return np.maximum(1 - np.abs(index[:, None] - np.arange(count)), 0).astype(np.float32)

    def moves_on(self, depths: Array, rows: Array, columns: Array) -> Array:
        planes = np.einsum("dk,ckyx->cdyx", self.weights(0, depths), self.moves, optimize=len(depths) > 1)
        return self.weights(1, rows) @ planes @ self.weights(2, columns).T

    def surface(self, depth_mm: float, plane: Plane) -> Array:
        """Where the points of a section's plane go on the stage, with shape (3, rows, columns)."""
        flat = np.concatenate([np.full((1, *plane.shape), depth_mm, np.float32), plane.points])
        return flat + self.moves_on(np.array([depth_mm]), *plane.axes)[:, 0]

    def guide(self, stack: AlignedStack, reference: ReferenceVolume, plane: Plane, weight: float) -> Guide:
        """The template's warped cuts, as targets for the sections."""
        return lambda i: [Target(reference.sample(self.to_world, self.surface(stack.depths[i], plane), plane), weight)]

    def transforms(self, orientation: str) -> TransformPair:
        """Between the reconstruction, as the moving space, and the template."""
        from_stage = np.eye(4)
        from_stage[:3, :3] = stage_axes(orientation)
        # Beyond its grid a field ends abruptly, so it is continued well past the sections.
        padded = np.pad(np.moveaxis(self.moves, 0, -1), [(3, 3)] * 3 + [(0, 0)], mode="edge") @ from_stage[:3, :3].T
        affine = from_stage @ self.lattice.affine
        affine[:3, 3] = apply_affine(affine, [-3, -3, -3])
        there = Displacement(Grid(padded.shape[:3], affine), padded)
        fine = there.grid.crop((slice(1, -1),) * 3).with_spacing(there.grid.spacing / 2.5)
        goals = fine.points()
        starts, unsettled = goals.copy(), np.ones(fine.shape, bool)
        for _ in range(60):
            misses = goals[unsettled] - there.map_points(starts[unsettled])
            starts[unsettled] += 0.8 * misses
            unsettled[unsettled] = np.abs(misses).max(axis=1, initial=0) > 1e-3
        matrix = self.to_world @ from_stage.T
        back = Transform((Linear(np.linalg.inv(matrix)), Displacement(fine, starts - goals)))
        return TransformPair(back, Transform((there, Linear(matrix))))


def _image_forces(stack: AlignedStack, reference: ReferenceVolume, warp: StackWarp, plane: Plane) -> Array:
    """At each node, the gradient of the local cross-correlation, and the six entries of its Gauss-Newton Hessian."""
    total = np.zeros((9, *warp.lattice.shape), np.float32)
    down, across = (warp.weights(axis, positions) for axis, positions in enumerate(plane.axes, start=1))
    witnesses = spread_over(len(stack), min(len(stack), 2 + int(np.ptp(stack.depths) / plane.step_mm)))
    thickness = np.ptp(stack.depths) / len(witnesses) + 1e-6
    for index, shares in zip(witnesses, warp.weights(0, stack.depths[witnesses]), strict=True):
        surface, half = warp.surface(stack.depths[index], plane), np.reshape([0.4 * plane.step_mm, 0, 0], (3, 1, 1))
        before, after = (soften(reference.sample(warp.to_world, surface + side * half, plane)) for side in (-1, 1))
        cut, image = (before + after) / 2, stack.sections[index].picture.seen(stack.maps[index], plane, slice(1, 2))[0]
        gain, fading = LocalCorrelation(Target(image, float(stack.trust[index])), plane).pull(cut)
        slope = [(after - before) / (0.8 * plane.step_mm), *slopes(cut, plane.step_mm)]
        terms = np.array([*(gain * one for one in slope), *(fading * slope[i] * slope[j] for i, j in _PAIRS)])
        total += shares[:, None, None] * (down.T @ terms @ across)[:, None]
    return total * (plane.step_mm**2 * thickness / warp.lattice.spacing[0])


def _sector_forces(warp: StackWarp, sectors: Sequence[Sector]) -> Array:
    """A quadratic penalty between each point of a sector and the nearest of its partner, in both directions."""
    total, back = np.zeros((9, *warp.lattice.shape), np.float32), np.linalg.inv(warp.to_world)
    field = Displacement(warp.lattice, np.moveaxis(warp.moves, 0, -1))
    for sector in sectors:
        moved, goals = field.map_points(sector.own), apply_affine(back, sector.template)
        some, others = (spread_over(len(points), _SECTOR_POINTS) for points in (moved, goals))
        starts = np.r_[some, KDTree(moved).query(goals[others])[1]]
        misses = goals[np.r_[KDTree(goals).query(moved[some])[1], others]] - moved[starts]
        taut = np.maximum(np.linalg.norm(misses, axis=1) > 0.1 * warp.lattice.spacing.min(), 0.2)
        shares = [warp.weights(axis, sector.own[starts, axis]) for axis in range(3)]
        terms = np.column_stack([misses, *(taut * (i == j) for i, j in _PAIRS)]) / len(starts)
        total += _SECTOR_WEIGHT * np.einsum("nc,nk,ny,nx->ckyx", terms, *shares, optimize=True)
    return total


def _solve(forces: Array, warp: StackWarp, stiffness: float) -> Array:
    """One Gauss-Newton step by conjugate gradients. The elastic regulariser is diagonal in the cosine basis."""
    shape = warp.lattice.shape
    waves = np.sum(np.meshgrid(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape), indexing="ij"), axis=0)
    resistance = stiffness * (_BENDING * _NODES**2 * waves**2 + _STRETCHING * waves + 1e-5)
    curvature = np.empty((3, 3, *shape))
    for (i, j), entry in zip(_PAIRS, forces[3:], strict=True):
        curvature[i, j] = curvature[j, i] = entry

    def filtered(values: Array, factors: Array) -> Array:
        modes = fft.dctn(values.reshape(3, *shape), axes=(1, 2, 3), norm="ortho")
        return fft.idctn(modes * factors, axes=(1, 2, 3), norm="ortho").ravel()

    def system(step: Array) -> Array:
        return (curvature * step.reshape(3, *shape)).sum(axis=1).ravel() + filtered(step, resistance)

    size, easing = (warp.moves.size,) * 2, 1 / (resistance + np.trace(curvature).mean() / 3)
    gradient = forces[:3].ravel() - filtered(warp.moves, resistance)
    rough = LinearOperator(size, lambda values: filtered(values, easing), dtype=float)
    return cg(LinearOperator(size, system, dtype=float), gradient, rtol=0.02, maxiter=40, M=rough)[0].reshape(3, *shape)


def least_volume(moves: Array, spacing_mm: Array) -> float:
    """The smallest Jacobian determinant of the lattice's cells. At 0 the warp folds."""
    edges = [
        np.diff(moves, axis=axis + 1)[:, *(slice(n - 1) for n in moves.shape[1:])] / step
        for axis, step in enumerate(spacing_mm)
    ]
    return float(np.linalg.det(np.moveaxis(np.array(edges), (0, 1), (-1, -2)) + np.eye(3)).min())


def refine_warp(
    stack: AlignedStack,
    reference: ReferenceVolume,
    warp: StackWarp,
    plane: Plane,
    steps: int,
    stiffness: float,
    sectors: Sequence[Sector] = (),
) -> StackWarp:
    """The warp after some Gauss-Newton steps at one resolution. A step that would fold it is shortened."""
    for _ in range(steps):
        step = _solve(_image_forces(stack, reference, warp, plane) + _sector_forces(warp, sectors), warp, stiffness)
        step *= min(1.3, 3 * plane.step_mm / max(np.abs(step).max(), 1e-9))
        tried = (warp.moves + share * step for share in (1, 0.5, 0.25))
        moves = next((one for one in tried if least_volume(one, warp.lattice.spacing) > _LEAST_VOLUME), None)
        if moves is None:
            break
        warp = replace(warp, moves=moves.astype(np.float32))
    return warp
