"""The diffeomorphic stage: small smooth steps, composed one after another, from coarse images to fine.

A source point x goes to `matrix @ (x + field(x))` in the target. The field has at most half the images' resolution,
which loses nothing of something so smooth and makes everything but the metric cheap.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bmcr_app.core.geometry import Array
from bmcr_app.registration.fields import compose, limit_volume_change, remove_folds
from bmcr_app.registration.inputs import Guides, LandmarkPenalty
from bmcr_app.registration.lattice import blur, centres, column, gradient, move, sample, sample_mm
from bmcr_app.registration.metrics import CrossCorrelation, Metric, MutualInformation
from bmcr_app.registration.pyramid import Image
from bmcr_app.registration.settings import RegistrationSettings

_ITERATIONS = (8, 24, 30)
"""At the finest level, the next, and each coarser one."""
_COARSEST_VOXELS = 20
_COARSEST_PLANES = 5
"""Across a slab. A wider blur brings into the target what lies beyond the slab's faces, and so shifts the fit."""
_MOMENTUM = 0.65
_CHANNEL_WEIGHT, _LANDMARK_WEIGHT = 150.0, 3.0
_REWEIGH_EVERY = 15
_MOST_VOLUME_CHANGE = 3.0
"""Intensities alone would stretch a stump over tissue that was torn off. Landmarks and masks may ask for more."""


@dataclass(frozen=True)
class _Sizes:
    """Window and sigma are in voxels of the level."""

    most_levels: int
    """Sections stop short of a blur in which the zones that two stains outline would be matched to each other."""
    window_radius: int
    sigma: float
    """Of the smoothing of steps and field."""
    finest_bend: float
    """The least sigma as a share of the tissue's length. Finer texture differs between any two specimens."""


# A disc holds far fewer voxels than a ball, so it must be wider to be as sure.
_SECTIONS = _Sizes(3, 8, 5.0, 1 / 40)
_SAME_CONTRAST = _Sizes(6, 4, 2.0, 1 / 100)
# At a coarse image's resolution, a wide window would span the whole depth of the cortex and what lies under it.
_SAME_CONTRAST_BLURRED = _Sizes(6, 2, 2.5, 1 / 100)
# Unlike contrasts are proportional only within small windows, and their misfit must not be bent away.
_OTHER_CONTRAST = _Sizes(6, 2, 4.5, 1 / 45)
# Landmarks and masks ask for local bends, and can be trusted with them.
_OTHER_CONTRAST_GUIDED = _Sizes(6, 2, 3.0, 1 / 70)


def _sizes(dimensions: int, guides: Guides) -> _Sizes:
    if dimensions == 2:
        return _SECTIONS
    if guides.same_contrast:
        return _SAME_CONTRAST_BLURRED if guides.blurred else _SAME_CONTRAST
    return _OTHER_CONTRAST_GUIDED if guides.is_guided else _OTHER_CONTRAST


def _landmark_terms(penalty: LandmarkPenalty, matrix: Array, field: Tensor, extent: Array, sigma_mm: float) -> Tensor:
    """The landmarks' gradient and, in the last channel, their Hessian, each spread by a Gaussian."""
    points = field.new_tensor(penalty.source.T)
    goals = move(np.linalg.inv(matrix), field.new_tensor(penalty.target.T))
    misses = goals - points - sample_mm(field, extent, points)
    terms = torch.cat([misses, torch.ones_like(misses[:1])])
    bumps = [
        torch.exp(-0.5 * ((centres([n], side[None], field.device) - at[:, None]) / sigma_mm).square().clamp(max=30))
        for n, side, at in zip(field.shape[1:], extent, points, strict=True)
    ]
    spread = terms[:, None, :] * bumps[0].T
    if len(bumps) == 2:
        return spread @ bumps[1]
    return torch.stack([(plane[:, None] * bumps[1].T) @ bumps[2] for plane in spread.unbind(1)], dim=1)


def _image_terms(source: Image, warped: Tensor, metric: Metric, seen: Tensor, weights: Sequence[float]) -> Tensor:
    """The gradient of all channels' similarity by each voxel's position and, in the last channel, its Hessian."""
    terms = warped.new_zeros(warped.ndim, *source.shape)
    for number, values in enumerate(warped):
        if number == 0:
            pull, stiffness = metric(values)
        else:
            stiffness = seen * (_CHANNEL_WEIGHT * weights[number - 1])
            pull = (source.channels[number] - values).mul_(stiffness)
        for axis, slope in enumerate(gradient(values, source.spacing)):
            terms[axis].addcmul_(slope, pull)
            terms[-1].addcmul_(slope.square_(), stiffness)
    return terms


def _relax(field: Tensor, sigma: Array) -> Tensor:
    """Damp the field's high frequencies. Plain Gaussian smoothing would also flatten its large-scale deformation."""
    rough = field - blur(field, sigma)
    return field - 0.5 * (rough - blur(rough, sigma))


def _fit_level(
    source: Image,
    target: Image,
    matrix: Array,
    field: Tensor,
    spacing_mm: float,
    sigma_mm: float,
    iterations: int,
    settings: RegistrationSettings,
    guides: Guides,
) -> Tensor:
    node_mm = max(2 * spacing_mm, sigma_mm / 1.5)
    shape = [min(n, max(2, round(side / node_mm))) for n, side in zip(source.shape, source.extent, strict=True)]
    field = blur(field, shape=shape)
    velocity = torch.zeros_like(field)
    nodes = centres(shape, source.extent, field.device)
    to_unit = np.diag([*(2 / target.extent), 1]) @ matrix
    base = move(to_unit, centres(source.shape, source.extent, field.device))
    to_unit[:-1, -1] = 0  # the field is a vector, which a shift leaves alone
    radii = [max(1, round(_sizes(len(shape), guides).window_radius * spacing_mm / step)) for step in source.spacing]
    for iteration in range(iterations):
        points = blur(move(to_unit, field), shape=source.shape).add_(base)
        if iteration % _REWEIGH_EVERY == 0:
            seen = target.weight_at(points * column(target.extent / 2, points))
            weight = source.full_weight() * seen
            own = source.channels[0]
            metric = CrossCorrelation(own, weight, radii) if settings.metric == "cc" else MutualInformation(own, weight)
        terms = _image_terms(source, sample(target.channels, points), metric, seen, guides.channel_weights)
        terms = blur(terms, sigma_mm / source.spacing, shape)
        # Damping by the stiffness of a typical edge keeps the steps short where the images say little.
        typical = (terms[-1].square().sum() / terms[-1].sum().clamp(min=1e-12)).clamp(min=1e-6)
        if (penalty := guides.penalty) is not None:
            pulls = _landmark_terms(penalty, matrix, field, source.extent, 2 * sigma_mm)
            terms += _LANDMARK_WEIGHT * penalty.weight * typical * pulls
        velocity = _MOMENTUM * velocity + len(shape) * terms[:-1] / (terms[-1] + typical)
        # A step that is short beside its own smoothness is invertible, and so is a chain of them.
        velocity /= (velocity.square().sum(dim=0) / spacing_mm**2 + 1).sqrt()
        field = _relax(compose(field, velocity, nodes, source.extent), sigma_mm / (source.extent / shape))
    if len(shape) == 3 and not guides.is_guided:
        field = limit_volume_change(field, source.extent, _MOST_VOLUME_CHANGE ** (1 / min(settings.smoothness, 1)))
    return remove_folds(field, source.extent)


def deform(
    source: Image, target: Image, matrix: Array, length_mm: float, settings: RegistrationSettings, guides: Guides
) -> Tensor:
    """Fit a greedy diffeomorphic warp on an image pyramid, from coarse to fine.

    Smoothed Gauss-Newton updates of at most one voxel are composed with the field, which is smoothed locally wherever
    its Jacobian determinant approaches zero.

    Parameters
    ----------
    source, target
        The prepared images, in two or three dimensions.
    matrix
        The homogeneous affine transform from the source to the target.
    length_mm
        The length of the source's tissue, which sets the coarsest level and the least smoothing.
    settings
        The metric, the smoothness and the effort.
    guides
        Landmarks, the weights of further channels, and whether the contrasts are alike.

    Returns
    -------
    The displacement field on the source's box, with shape (dimensions, *axes), in mm.
    """
    dimensions = len(source.shape)
    sizes = _sizes(dimensions, guides)
    scale = float(np.linalg.det(matrix)) ** (1 / dimensions)
    finest = max(float(source.spacing.min()), float(np.prod(source.spacing)) ** (1 / dimensions) / 1.5)
    coarsest = length_mm / _COARSEST_VOXELS
    if dimensions == 3:
        coarsest = min(coarsest, float(source.extent.min()) / _COARSEST_PLANES)
    levels = int(np.clip(np.log2(coarsest / finest) + 1, 1, sizes.most_levels))
    field = source.channels.new_zeros(dimensions, *[1] * dimensions)
    for level in reversed(range(levels)):
        spacing = finest * 2**level
        # On a small image even the finest level is cheap, and few coarser ones have gone before.
        rank = level + (length_mm / finest < 3 * _COARSEST_VOXELS)
        iterations = max(1, round(settings.effort * _ITERATIONS[min(rank, len(_ITERATIONS) - 1)]))
        pair = source.at(spacing), target.at(spacing * scale)
        sigma = settings.smoothness * max(sizes.sigma * spacing, sizes.finest_bend * length_mm)
        field = _fit_level(*pair, matrix, field, spacing, sigma, iterations, settings, guides)
    return field
