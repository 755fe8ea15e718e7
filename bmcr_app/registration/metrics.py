"""Similarity of a source image and a warped target, as what each voxel of the target should do.

A metric gives the *pull*, by how much similarity grows with that voxel's value, and the *stiffness*, how quickly the
pull dies away as the value changes. Their ratio is a Gauss-Newton step.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from bmcr_app.registration.lattice import blur, box_sum

NOISE_VARIANCE = 1e-5
_BINS = 32
LOG = 0.9


class LocalCorrelation:
    """The squared correlation in a window around each voxel, which takes contrast of either sign."""

    def __init__(self, source: Tensor, weight: Tensor, radii: Sequence[int]) -> None:
        self._source, self._weight, self._radii = source, weight, radii
        self._per_voxel = box_sum(weight, radii).clamp_(min=1e-3).reciprocal_()
        self._mean = self._average(weight * source)
        self._variance = (self._average(weight * source**2) - self._mean**2).clamp_(min=0) + NOISE_VARIANCE
        self._trust = weight * self._per_voxel / self._variance

    def _average(self, weighted: Tensor) -> Tensor:
        return box_sum(weighted, self._radii).mul_(self._per_voxel)

    def _moments(self, warped: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        weighted = self._weight * warped
        mean = self._average(weighted)
        variance = self._average(weighted * warped).addcmul_(mean, mean, value=-1).clamp_(min=0).add_(NOISE_VARIANCE)
        return mean, variance, self._average(weighted.mul_(self._source)).addcmul_(mean, self._mean, value=-1)

    def similarity(self, warped: Tensor) -> float:
        """The share of the source's local variation that the target explains, from 0 to 1."""
        _, variance, covariance = self._moments(warped)
        explained = (self._weight * covariance**2 / (variance * self._variance)).sum()
        return float(explained / (self._weight * (1 - NOISE_VARIANCE / self._variance)).sum().clamp(min=1e-6))

    def __call__(self, warped: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance, covariance = self._moments(warped)
        gain = covariance / variance
        first = gain * self._trust
        if LOG:
            first /= 1 - LOG * (gain * covariance / self._variance).clamp(0, 1)
        second = gain.mul_(first)
        pull = box_sum(mean.mul_(second).addcmul_(first, self._mean, value=-1), self._radii)
        stiffness = box_sum(second, self._radii)
        pull.addcmul_(box_sum(first, self._radii), self._source).addcmul_(stiffness, warped, value=-1)
        return pull.mul_(self._weight), stiffness.mul_(self._weight)


class MutualInformation:
    """From one smoothed joint histogram of the whole image."""

    def __init__(self, source: Tensor, weight: Tensor) -> None:
        self._rows, self._weight = self._bins(source).round_().long() * _BINS, weight

    @staticmethod
    def _bins(values: Tensor) -> Tensor:
        return (values * (_BINS / 1.3)).clamp_(0, _BINS - 1.001)

    def __call__(self, warped: Tensor) -> tuple[Tensor, Tensor]:
        position = self._bins(warped)
        cells, upper = self._rows + position.long(), position.frac_().mul_(self._weight)
        # Counted on the CPU, where the order of the sum is fixed and so a run repeats exactly.
        flat = cells.flatten().cpu()
        counts = torch.bincount(flat, (self._weight - upper).flatten().cpu().double(), _BINS**2)
        counts += torch.bincount(flat + 1, upper.flatten().cpu().double(), _BINS**2)
        joint = blur(counts.to(warped).view(1, _BINS, _BINS), 0.8)[0] + 0.1
        surprise = blur((joint / joint.sum(dim=0)).log()[None], 0.8)[0]
        slopes = torch.diff(surprise, dim=1, append=surprise[:, -1:]) * (_BINS / 1.3)
        information = (joint * slopes**2).sum() / joint.sum()
        return slopes.flatten()[cells].mul_(self._weight), self._weight * information
