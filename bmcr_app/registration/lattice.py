"""Filters and interpolation for tensors of shape (channel, *axes), in two or three dimensions.

Lattices of any shape cover the same box, whose centre is the origin. Vectors and points have their components first.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bmcr_app.core.geometry import Array


def column(values: Array | Sequence[float], like: Tensor) -> Tensor:
    """One number for each channel of `like`, shaped to broadcast against it."""
    return like.new_tensor(np.asarray(values)).reshape(-1, *[1] * (like.ndim - 1))


def centres(shape: Sequence[int], extent: Array, device: torch.device) -> Tensor:
    """The position of every voxel."""
    axes = [(torch.arange(n, device=device) - (n - 1) / 2) * float(e / n) for n, e in zip(shape, extent, strict=True)]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def move(matrix: Array, points: Tensor) -> Tensor:
    """Points through a homogeneous matrix."""
    rows = points.new_tensor(matrix[:-1])
    return torch.addmm(rows[:, -1:], rows[:, :-1], points.flatten(1)).view(points.shape)


@lru_cache(maxsize=256)
def _filter(size: int, new_size: int, sigma: float, device: torch.device) -> Tensor:
    """Gaussian smoothing and then linear interpolation along one axis, as a matrix."""
    at = np.arange(size)
    wanted = np.clip((np.arange(new_size) + 0.5) * size / new_size - 0.5, 0, size - 1)
    matrix = np.maximum(0, 1 - np.abs(wanted[:, None] - at))
    if sigma > 0.1:
        distance = np.abs(at[:, None] - at) / sigma
        gaussian = np.exp(-0.5 * distance**2) * (distance < 4)  # longer tails end in slow, denormal numbers
        matrix = matrix @ (gaussian / gaussian.sum(axis=1, keepdims=True))
    return torch.tensor(matrix, dtype=torch.float32, device=device)


def blur(values: Tensor, sigma: Array | float = 0.0, shape: Sequence[int] | None = None) -> Tensor:
    """Smooth by `sigma` voxels and resample to `shape`. Matrix products do both at once, faster than convolutions."""
    sigmas = np.broadcast_to(sigma, values.ndim - 1)
    for axis, new_size in enumerate(shape or values.shape[1:], start=1):
        before = values.shape[:axis]
        size = values.shape[axis]
        after = values.shape[axis + 1 :]
        if size == 1:  # as a product, a GPU would need a compiler for this
            values = values.expand(*before, new_size, *after).contiguous()
        elif size != new_size or sigmas[axis - 1] > 0.1:
            matrix = _filter(size, new_size, round(float(sigmas[axis - 1]), 3), values.device)
            product = matrix @ values.reshape(-1, size, math.prod(after)) if after else values @ matrix.T
            values = product.view(*before, new_size, *after)
    return values


def box_sum(values: Tensor, radii: Sequence[int]) -> Tensor:
    """The sum over a window around each voxel. The radii belong to the last axes."""
    for axis, radius in enumerate(radii, start=values.ndim - len(radii)):
        size, total = values.shape[axis], values.clone()
        for shift in range(1, min(radius + 1, size)):
            total.narrow(axis, shift, size - shift).add_(values.narrow(axis, 0, size - shift))
            total.narrow(axis, 0, size - shift).add_(values.narrow(axis, shift, size - shift))
        values = total
    return values


def gradient(values: Tensor, spacing: Array) -> Tensor:
    """Central differences along the last `len(spacing)` axes, stacked in front."""
    slopes = values.new_empty(len(spacing), *values.shape)
    for slope, step, axis in zip(slopes, spacing, range(-len(spacing), 0), strict=True):
        source = values.movedim(axis, 0)
        out = slope.movedim(axis, 0)
        if len(source) == 1:
            out.zero_()
            continue
        torch.sub(source[2:], source[:-2], out=out[1:-1])
        out[0], out[-1] = 2 * (source[1] - source[0]), 2 * (source[-1] - source[-2])
        slope.mul_(0.5 / step)
    return slopes


def sample(values: Tensor, unit_points: Tensor, padding: str = "border") -> Tensor:
    """Linear interpolation at points that run from −1 to 1 between the box's faces."""
    dimensions, count = len(unit_points), unit_points[0].numel()
    # On a CPU only the batch axis is shared between threads.
    batches = math.gcd(count, 2 * torch.get_num_threads()) if values.is_cpu else 1
    grid = unit_points.reshape(dimensions, batches, *[1] * (dimensions - 1), -1).movedim(0, -1)
    image = values.permute(0, *range(dimensions, 0, -1)).expand(batches, *[-1] * values.ndim)
    found = functional.grid_sample(image, grid, padding_mode=padding, align_corners=False)
    return found.transpose(0, 1).reshape(len(values), *unit_points.shape[1:])


def sample_mm(values: Tensor, extent: Array, points: Tensor, padding: str = "border") -> Tensor:
    return sample(values, points * column(2 / extent, points), padding)


def inside(extent: Array, points: Tensor) -> Tensor:
    """Which points lie in the box."""
    return reduce(torch.logical_and, points.abs() <= column(extent / 2, points))  # ten times as fast as all(dim=0)
