"""Rigid and affine registration by Gauss-Newton on the squared local correlation of patches, many starts at once.

Each patch has its own offset and gain, of either sign, so the fit is insensitive to shading and stain. Matrices are
homogeneous, and map points of the source image to the target.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from bmcr_app.core.geometry import Array
from bmcr_app.registration.inputs import LandmarkPenalty
from bmcr_app.registration.lattice import box_sum, centres, gradient, sample_mm
from bmcr_app.registration.pyramid import Image

_NOISE_VARIANCE = 2e-4
_STRAIN_PRIOR = 0.1
"""Regularises what the images do not constrain, such as the stretch across a thin slab."""
_LANDMARK_SLACK = 0.15
"""As a share of the brain's length. Landmarks choose the pose; small misses are left to the deformable stage."""
_SETTLED_STEP = 0.02
"""As a share of the patches' spacing."""
_LEAST_GAIN, _PATIENCE = 1e-4, 2
"""A start has settled once so many steps in a row have raised its score by less than this share."""
_TRIAL_ITERATIONS, _HOPELESS = 5, 0.5
"""After so many steps, a start is given up if it lags the leader by this share of its score."""


@dataclass(frozen=True, eq=False)
class Patches:
    """Pieces of the source: `points` is (dimension, patch, voxel), `values` and `weights` are (patch, voxel)."""

    points: Tensor
    values: Tensor
    weights: Tensor
    spacing: float


def cut_patches(source: Image, spacing_mm: float, count: int, rng: np.random.Generator) -> Patches:
    """Sample up to `count` patches at random from the textured parts of the image."""
    level = source.at(spacing_mm)
    values = level.channels[0]
    weight = level.full_weight()
    radii = [1] * len(level.shape)
    total, first, second = box_sum(torch.stack([weight, weight * values, weight * values**2]), radii)
    variance = second / total.clamp(min=1e-3) - (first / total.clamp(min=1e-3)) ** 2
    interest = (weight * variance / (variance.abs() + _NOISE_VARIANCE)).cpu().numpy()
    places = np.flatnonzero(interest >= 0.5 * interest.max())
    chosen = np.array(np.unravel_index(rng.choice(places, min(count, len(places)), replace=False), level.shape))
    widths = np.minimum(level.shape, 3 if len(level.shape) == 3 else 5)
    starts = np.clip(chosen - widths[:, None] // 2, 0, (level.shape - widths)[:, None])
    index = tuple(
        torch.from_numpy(starts[..., None] + np.indices(widths.tolist()).reshape(len(widths), 1, -1)).to(values.device)
    )
    points = centres(level.shape, level.extent, values.device)[(slice(None), *index)]
    return Patches(points, values[index], weight[index], max(spacing_mm, float(level.spacing.min())))


def _patch_terms(patches: Patches, target: Image, table: Tensor, matrices: Array) -> tuple[Array, Tensor, Tensor]:
    """The score of each start, and the gradient and Hessian of each patch with respect to a shift in the target."""
    rows = table.new_tensor(matrices[:, :-1])
    points = torch.einsum("kij,jpv->ikpv", rows[..., :-1], patches.points) + rows[..., -1].T[..., None, None]
    weights = patches.weights * target.weight_at(points)
    found = torch.cat([patches.values.expand_as(weights)[None], sample_mm(table, target.extent, points)])
    shares = weights / weights.sum(-1, keepdim=True).clamp(min=1e-3)
    found = (found - (found * shares).sum(-1, keepdim=True)) * shares.sqrt()
    stack = found.permute(1, 2, 0, 3).contiguous()
    moments = stack @ stack.mT
    own = moments[..., 0, 0] + _NOISE_VARIANCE
    other = moments[..., 1, 1] + _NOISE_VARIANCE
    gain = moments[..., 0, 1] / other
    # A patch with few voxels that count correlates by chance.
    trust = weights.mean(-1) ** 2 / (patches.weights.mean(-1) ** 2).sum() / own
    with_own = moments[..., 0, 2:]
    with_other = moments[..., 1, 2:]
    pull = (trust * gain)[..., None] * (with_own - gain[..., None] * with_other)
    curvature = moments[..., 2:, 2:] - with_other[..., None] * with_other[..., None, :] / other[..., None, None]
    score = (trust * gain * moments[..., 0, 1]).sum(-1)
    return score.double().cpu().numpy(), pull, (trust * gain**2)[..., None, None] * curvature


def _landmark_terms(penalty: LandmarkPenalty, matrices: Array, slack_mm: float) -> tuple[Array, Array, Array]:
    """Cost, gradient and Hessian of the landmarks, under a pseudo-Huber loss that limits the effect of an outlier."""
    ends = np.c_[penalty.source, np.ones(len(penalty.source))]
    misses = penalty.target.T - matrices[:, :-1] @ ends.T
    lengths = np.sqrt(1 + (misses**2).sum(axis=1) / slack_mm**2)
    rates = 0.1 * penalty.weight / (len(ends) * lengths * slack_mm**2)
    hessian = np.einsum("ij,kn,na,nb->kijab", np.eye(misses.shape[1]), rates, ends, ends)
    return 0.2 * penalty.weight * (lengths - 1).mean(axis=1), (misses * rates[:, None]) @ ends, hessian


def _generators(dimensions: int, freedom: str) -> Array:
    """The generators of the Lie algebra of rigid, similarity or affine transforms."""
    units = np.eye((dimensions + 1) ** 2).reshape((dimensions + 1,) * 4)
    if freedom == "affine":
        return units[:-1].reshape(-1, dimensions + 1, dimensions + 1)
    turns = [units[i, j] - units[j, i] for i, j in itertools.combinations(range(dimensions), 2)]
    growth = [sum(units[i, i] for i in range(dimensions))] if freedom == "similarity" else []
    return np.array([*turns, *growth, *units[:-1, -1]])


def _strain(matrices: Array, scale: float) -> Array:
    linear = matrices[:, :-1, :-1] / scale
    return (linear.mT @ linear - np.eye(linear.shape[1])) / 2


def refine(
    patches: Patches,
    target: Image,
    matrices: Array,
    *,
    freedom: str,
    iterations: int,
    scale: float = 1.0,
    penalty: LandmarkPenalty | None = None,
) -> tuple[Array, Array]:
    """Optimise several linear transforms at once by Gauss-Newton, dropping those that fall far behind the best.

    Parameters
    ----------
    patches
        Samples of the source image.
    target
        The image that they are matched to.
    matrices
        The starts, homogeneous, with shape (starts, dimensions + 1, dimensions + 1).
    freedom
        `rigid`, `similarity` or `affine`.
    iterations
        The maximum number of steps.
    scale
        The expected length of the target divided by that of the source.
    penalty
        Landmarks, if any.

    Returns
    -------
    The best matrix that each start reached, and its score, which is at most 1.
    """
    level = target.at(patches.spacing * scale)
    table = torch.cat([level.channels[:1], gradient(level.channels[0], level.spacing)])
    anchors = np.c_[patches.points.mean(-1).T.double().cpu().numpy(), np.ones(len(patches.values))]
    slack_mm = _LANDMARK_SLACK * scale * float(np.ptp(anchors, axis=0).max() + patches.spacing)
    generators = _generators(len(level.shape), freedom)
    strains = (generators + generators.mT)[:, :-1, :-1] / 2
    outer = (anchors[:, :, None] * anchors[:, None]).reshape(len(anchors), -1)
    best = matrices.copy()
    best_scores = np.full(len(matrices), -np.inf)
    racing = np.arange(len(matrices))
    idle = np.zeros(len(matrices), int)
    for iteration in range(iterations):
        scores, pulls, stiffness = _patch_terms(patches, level, table, matrices)
        force = pulls.double().cpu().numpy().mT @ anchors
        hessian = (stiffness.flatten(2).double().cpu().numpy().mT @ outer).reshape(
            len(matrices), *stiffness.shape[2:], *generators.shape[1:]
        )
        if penalty is not None:
            cost, landmark_force, landmark_hessian = _landmark_terms(penalty, matrices, slack_mm)
            scores, force, hessian = scores - cost, force + landmark_force, hessian + landmark_hessian
        strain = _strain(matrices, scale)
        scores -= _STRAIN_PRIOR * (strain**2).sum(axis=(1, 2))
        gains = scores - best_scores[racing]
        best[racing[gains > 0]], best_scores[racing[gains > 0]] = matrices[gains > 0], scores[gains > 0]
        idle[racing] = np.where(gains > _LEAST_GAIN * np.abs(scores), 0, idle[racing] + 1)
        changes = matrices[:, None, :-1] @ generators
        right = np.einsum("kgia,kia->kg", changes, force) - _STRAIN_PRIOR * np.einsum("gij,kij->kg", strains, strain)
        left = np.einsum("kgia,khia->kgh", changes, np.einsum("kijab,khjb->khia", hessian, changes))
        left += _STRAIN_PRIOR * np.einsum("gij,hij->gh", strains, strains)
        left += np.eye(len(generators)) * (1e-3 * left + 1e-9)
        # Noise in the slopes makes Gauss-Newton steps too short.
        steps = 1.5 * np.einsum("kg,gab->kab", np.linalg.solve(left, right[..., None])[..., 0], generators)
        reach = np.linalg.norm(steps @ anchors.T, axis=1).max(axis=1) / patches.spacing
        # An exponential has a positive determinant, so no step can mirror.
        matrices = matrices @ linalg.expm(steps / np.maximum(reach / 1.5, 1)[:, None, None])
        goes_on = (reach >= _SETTLED_STEP) & (idle[racing] < _PATIENCE)
        if iteration >= _TRIAL_ITERATIONS:
            leader = best_scores.max()
            goes_on &= best_scores[racing] >= leader - _HOPELESS * abs(leader)
        racing, matrices = racing[goes_on], matrices[goes_on]
        if not len(racing):
            break
    return best, best_scores
