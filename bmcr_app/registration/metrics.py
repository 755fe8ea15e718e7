"""Similarity metrics for deformable registration: local cross-correlation and mutual information.

For each voxel of the warped target, a metric returns the derivative of the similarity by that voxel's value (`pull`)
and an approximation of the negative second derivative (`stiffness`). Their ratio is a Gauss-Newton step.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from bmcr_app.registration.lattice import blur, box_sum

Metric = Callable[[Tensor], tuple[Tensor, Tensor]]

NOISE_VARIANCE = 1e-5
_BINS = 32
_BEST_MATCH = 0.9
"""Scales r², so that no window outweighs another more than tenfold."""


class Windows:
    """Overlapping windows, one for each block of two voxels a side: an eighth of the work of one for each voxel."""

    def __init__(self, shape: Sequence[int], radii: Sequence[int]) -> None:
        self._shape = shape
        self._halved = [axis for axis, radius in enumerate(radii) if radius > 1]
        self._radii = [max(1, radius // 2) for radius in radii]

    def gather(self, values: Tensor) -> Tensor:
        """The sum of the voxels in each window."""
        for axis in self._halved:
            even, odd = (values[(*[slice(None)] * axis, slice(start, None, 2))] for start in (0, 1))
            values = even.clone(memory_format=torch.contiguous_format)
            values.narrow(axis, 0, odd.shape[axis]).add_(odd)
        return box_sum(values, self._radii)

    def scatter(self, values: Tensor) -> Tensor:
        """The sum of the windows that hold each voxel."""
        values = box_sum(values, self._radii)
        for axis in reversed(self._halved):
            values = torch.stack([values, values], dim=axis + 1).flatten(axis, axis + 1)
        return values[tuple(slice(n) for n in self._shape)]


class CrossCorrelation:
    """Squared local normalised cross-correlation, r², which accepts contrast of either sign.

    The quantity maximised is −log(1 − r²), the mutual information of a window under Gaussian noise. Windows that match
    well therefore outweigh those that hold mostly noise.
    """

    def __init__(self, source: Tensor, weight: Tensor, radii: Sequence[int]) -> None:
        self._source = source
        self._weight = weight
        self._windows = Windows(source.shape, radii)
        total = self._windows.gather(weight)
        self._share = total / total.max().clamp(min=1e-3)
        self._per_voxel = 1 / total.clamp(min=1e-3)
        self._mean = self._average(weight * source)
        self._variance = (self._average(weight * source**2) - self._mean**2).clamp_(min=0) + NOISE_VARIANCE
        self._trust = self._share * self._per_voxel / self._variance * 2**source.ndim

    def _average(self, weighted: Tensor) -> Tensor:
        return self._windows.gather(weighted).mul_(self._per_voxel)

    def _regress(self, warped: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """In each window: the target's mean, the slope of the source against it, and r²."""
        weighted = self._weight * warped
        mean = self._average(weighted)
        variance = (self._average(weighted * warped) - mean**2).clamp(min=0) + NOISE_VARIANCE
        covariance = self._average(weighted * self._source) - mean * self._mean
        gain = covariance / variance
        return mean, gain, (gain * covariance / self._variance).clamp(0, 1)

    def similarity(self, warped: Tensor) -> float:
        """The mean r² of the windows in which the source is not flat."""
        weight = self._share**2
        varied = (weight * (1 - NOISE_VARIANCE / self._variance)).sum()
        return float((weight * self._regress(warped)[2]).sum() / varied.clamp(min=1e-6))

    def correlation(self, warped: Tensor) -> float:
        """The mean r of the windows, with its sign."""
        _, gain, explained = self._regress(warped)
        return float((self._share**2 * gain.sign() * explained.sqrt()).sum() / (self._share**2).sum().clamp(min=1e-6))

    def __call__(self, warped: Tensor) -> tuple[Tensor, Tensor]:
        mean, gain, explained = self._regress(warped)
        first = gain * self._trust / (1 - _BEST_MATCH * explained)
        second = gain * first
        stiffness = self._windows.scatter(second)
        pull = self._windows.scatter(second * mean - first * self._mean)
        pull.addcmul_(self._windows.scatter(first), self._source).addcmul_(stiffness, warped, value=-1)
        return pull.mul_(self._weight), stiffness.mul_(self._weight)


class MutualInformation:
    """Global mutual information, from a smoothed joint histogram with 32 bins."""

    def __init__(self, source: Tensor, weight: Tensor) -> None:
        self._rows, self._weight = self._bins(source).round_().long() * _BINS, weight

    @staticmethod
    def _bins(values: Tensor) -> Tensor:
        return (values * (_BINS / 1.3)).clamp_(0, _BINS - 1.001)

    def __call__(self, warped: Tensor) -> tuple[Tensor, Tensor]:
        position = self._bins(warped)
        cells = self._rows + position.long()
        upper = position.frac_().mul_(self._weight)
        # Counted on the CPU, where the order of the sum is fixed and so a run repeats exactly.
        flat = cells.flatten().cpu()
        counts = torch.bincount(flat, (self._weight - upper).flatten().cpu().double(), _BINS**2)
        counts += torch.bincount(flat + 1, upper.flatten().cpu().double(), _BINS**2)
        joint = blur(counts.to(warped).view(1, _BINS, _BINS), 0.8)[0] + 0.1
        surprise = blur((joint / joint.sum(dim=0)).log()[None], 0.8)[0]
        slopes = torch.diff(surprise, dim=1, append=surprise[:, -1:]) * (_BINS / 1.3)
        information = (joint * slopes**2).sum() / joint.sum()
        return slopes.flatten()[cells].mul_(self._weight), self._weight * information
