"""The diffeomorphic stage: small smooth steps, composed one after another, from coarse images to fine.

A source point x goes to `matrix @ (x + field(x))` in the target. The field has half the images' resolution, which
loses nothing of something so smooth and makes everything but the metric cheap.
"""

from __future__ import annotations

import json, os
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bmcr_app.core.geometry import Array
from bmcr_app.registration.affine import Springs
from bmcr_app.registration.fields import compose, unfold
from bmcr_app.registration.lattice import blur, centres, column, gradient, move, sample, sample_mm
from bmcr_app.registration.metrics import LocalCorrelation, MutualInformation
from bmcr_app.registration.pyramid import Image
from bmcr_app.registration.settings import RegistrationSettings

P = dict(
    its=(10, 30, 50),
    sig=2.0,
    tot=0.6,
    mom=0.6,
    damp=0.3,
    rate=1.0,
    rad=2,
    ch=10.0,
    coarsest=20,
    cap=1.0,
    bend=0.5,
    bs=2.0,
    pre=0,
    hp=0,
    wide=0,
)
_REWEIGH_EVERY = 15


def _landmark_terms(springs: Springs, matrix: Array, field: Tensor, extent: Array, sigma_mm: float) -> Tensor:
    """The pull of each landmark towards its partner and, in the last channel, its stiffness, as Gaussian bumps."""
    points = field.new_tensor(springs.source.T)
    goals = move(np.linalg.inv(matrix), field.new_tensor(springs.target.T))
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


def _fit_level(
    source: Image,
    target: Image,
    matrix: Array,
    field: Tensor,
    spacing_mm: float,
    iterations: int,
    settings: RegistrationSettings,
    channel_weights: Sequence[float],
    springs: Springs | None,
) -> Tensor:
    shape = [min(n, max(2, round(side / spacing_mm / 2))) for n, side in zip(source.shape, source.extent, strict=True)]
    field = blur(field, shape=shape)
    velocity, nodes = torch.zeros_like(field), centres(shape, source.extent, field.device)
    to_unit = np.diag([*(2 / target.extent), 1]) @ matrix
    base = move(to_unit, centres(source.shape, source.extent, field.device))
    to_unit[:-1, -1] = 0
    sigma_mm = P["sig"] * settings.smoothness * spacing_mm
    relax = P["tot"] * settings.smoothness * spacing_mm / (source.extent / shape)
    radii = [max(1, round((P["rad"] if len(shape) == 3 else 4) * spacing_mm / step)) for step in source.spacing]
    for iteration in range(iterations):
        points = blur(move(to_unit, field), shape=source.shape).add_(base)
        if iteration % _REWEIGH_EVERY == 0:
            seen = target.weight_at(points * column(target.extent / 2, points))
            weight, own = source.full_weight() * seen, source.channels[0]
            metric = LocalCorrelation(own, weight, radii) if settings.metric == "cc" else MutualInformation(own, weight)
        warped = sample(target.channels, points)
        del points
        terms = field.new_zeros(len(shape) + 1, *source.shape)
        for number, values in enumerate(warped):
            if number == 0:
                pull, stiffness = metric(values)
            else:
                stiffness = seen * (P["ch"] * channel_weights[number - 1])
                pull = (source.channels[number] - values).mul_(stiffness)
            for axis, slope in enumerate(gradient(values, source.spacing)):
                terms[axis].addcmul_(slope, pull)
                if P["hp"] and number == 0:
                    slope = slope - P["hp"] * metric._average(slope * weight)
                terms[-1].addcmul_(slope.square_(), stiffness)
        terms = blur(terms, sigma_mm / source.spacing, shape)
        typical = (terms[-1].square().sum() / terms[-1].sum().clamp(min=1e-12)).clamp(min=1e-6)
        if springs is not None:
            terms += 3 * springs.weight * typical * _landmark_terms(springs, matrix, field, source.extent, 2 * sigma_mm)
        if P["wide"]:
            terms += P["wide"] * blur(terms, 2.5 * sigma_mm / (source.extent / shape))
        velocity = P["mom"] * velocity + P["rate"] * len(shape) * terms[:-1] / (terms[-1] + P["damp"] * typical)
        # A step that is short beside its own smoothness is invertible, and so is a chain of them.
        velocity /= (velocity.square().sum(dim=0) / (P["cap"] * spacing_mm) ** 2 + 1).sqrt()
        field = blur(compose(field, velocity, nodes, source.extent), relax)
        if P["bend"]:
            bs = P["bs"] * spacing_mm / (source.extent / shape)
            rough = field - blur(field, bs)
            field -= P["bend"] * (rough - blur(rough, bs))
    return unfold(field, source.extent)


def deform(
    source: Image,
    target: Image,
    matrix: Array,
    length_mm: float,
    settings: RegistrationSettings,
    channel_weights: Sequence[float] = (),
    springs: Springs | None = None,
) -> Tensor:
    """The field on the source's box, in mm."""
    dimensions = len(source.shape)
    scale = float(np.linalg.det(matrix)) ** (1 / dimensions)
    finest = max(float(source.spacing.min()), float(np.prod(source.spacing)) ** (1 / dimensions) / 1.5)
    levels = max(1, int(np.log2(length_mm / P["coarsest"] / finest)) + 1)
    field = source.channels.new_zeros(dimensions, *[1] * dimensions)
    for level in reversed(range(levels)):
        spacing = finest * 2**level
        iterations = max(1, round(settings.effort * P["its"][min(level, len(P["its"]) - 1)]))
        pair = source.at(spacing), target.at(spacing * scale)
        if P["pre"] and level == 0:
            pair = [Image(blur(i.channels, P["pre"]), i.weight, i.extent) for i in pair]
        field = _fit_level(*pair, matrix, field, spacing, iterations, settings, channel_weights, springs)
    return field
