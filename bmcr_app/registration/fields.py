"""Displacement fields in mm, on a box around the origin: composition, Jacobians, removal of folds and inversion."""

from __future__ import annotations

import itertools

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bmcr_app.core.geometry import Array
from bmcr_app.registration.lattice import blur, centres, gradient, sample_mm

_SMALLEST_JACOBIAN = 0.05
_LIMITING_ATTEMPTS = 12


def compose(field: Tensor, step: Tensor, nodes: Tensor, extent: Array) -> Tensor:
    """The field of taking `step` first and `field` after it. `nodes` are the positions of the voxels."""
    return step + sample_mm(field, extent, nodes + step)


def _determinant(columns: list[Tensor]) -> Tensor:
    if len(columns) == 2:
        return columns[0][0] * columns[1][1] - columns[0][1] * columns[1][0]
    a, b, c = columns
    return a[0] * (b[1] * c[2] - b[2] * c[1]) + a[1] * (b[2] * c[0] - b[0] * c[2]) + a[2] * (b[0] * c[1] - b[1] * c[0])


def smallest_jacobian(field: Tensor, extent: Array) -> Tensor:
    """At each node, the least determinant in the cells that meet there. Central differences would hide folds."""
    sides = []
    for axis, (n, side) in enumerate(zip(field.shape[1:], extent, strict=True), start=1):
        slope = torch.diff(field, dim=axis, prepend=field.narrow(axis, 0, 1), append=field.narrow(axis, n - 1, 1))
        slope *= n / side
        slope[axis - 1] += 1
        sides.append((slope.narrow(axis, 0, n), slope.narrow(axis, 1, n)))
    least = torch.full_like(field[0], torch.inf)
    for columns in itertools.product(*sides):
        least = torch.minimum(least, _determinant(list(columns)))
    return least


def _smooth_around(field: Tensor, nodes: Tensor, sigma: float) -> Tensor:
    return torch.lerp(field, blur(field, sigma), (20 * sigma**2 * blur(nodes[None].float(), sigma)).clamp(max=1))


def remove_folds(field: Tensor, extent: Array, *, zero_faces: bool = False) -> Tensor:
    """Smooth the field wherever it comes near folding, ever more widely, until it does so nowhere."""
    for attempt in range(200):
        tight = smallest_jacobian(field, extent) < _SMALLEST_JACOBIAN
        if not tight.any():
            break
        field = _smooth_around(field, tight, 1 + attempt / 4)
        if zero_faces:
            field = functional.pad(field[(slice(None), *[slice(1, -1)] * len(field))], [1, 1] * len(field))
    return field


def jacobian(field: Tensor, extent: Array) -> Tensor:
    """The Jacobian determinant at each node, by central differences."""
    slopes = gradient(field, extent / field.shape[1:])
    for axis in range(len(field)):
        slopes[axis, axis] += 1
    return _determinant(list(slopes))


def limit_volume_change(field: Tensor, extent: Array, factor: float) -> Tensor:
    """Smooth the field wherever it swells or shrinks tissue by more than `factor`, ever more widely."""
    for attempt in range(_LIMITING_ATTEMPTS):
        volumes = jacobian(field, extent)
        beyond = (volumes > factor) | (volumes < 1 / factor)
        if not beyond.any():
            break
        field = _smooth_around(field, beyond, 1 + attempt / 2)
    return field


def fade_out(field: Tensor, extent: Array) -> tuple[Tensor, Array]:
    """The field on a larger box, at whose faces it is zero. ITK moves no point beyond a field, so it must not jump."""
    spacing, pads = extent / field.shape[1:], []
    for axis, step in enumerate(spacing, start=1):
        faces = field.movedim(axis, 0)[[0, -1]].abs()
        pads.append(int(np.ceil(float(torch.maximum(2.5 * faces[:, axis - 1].max(), faces.max())) / step)) + 1)
    field = functional.pad(field[None], [pad for pad in pads[::-1] for _ in range(2)], mode="replicate")[0]
    for axis, pad in enumerate(pads, start=1):
        ramp = torch.arange(field.shape[axis], device=field.device) / pad
        field.movedim(axis, -1).mul_(torch.minimum(ramp, ramp.flip(0)).clamp(max=1))
    extent = spacing * field.shape[1:]
    return remove_folds(field, extent, zero_faces=True), extent


def invert(field: Tensor, extent: Array) -> Tensor:
    """Invert a displacement field on its own nodes, by damped fixed-point iteration."""
    nodes = centres(field.shape[1:], extent, field.device).flatten(1)
    inverse = -field.flatten(1)
    active = torch.arange(nodes.shape[1], device=field.device)
    rate = torch.full_like(nodes[0], 0.9)
    last = torch.zeros_like(nodes)
    tolerance = 0.003 * float((extent / field.shape[1:]).min())
    for _ in range(100):
        current = inverse[:, active]
        miss = current + sample_mm(field, extent, nodes[:, active] + current)
        rate = torch.where((miss * last).sum(dim=0) < 0, rate * 0.6, (rate * 1.1).clamp(max=1))
        inverse[:, active] = current - rate * miss
        unsettled = miss.square().sum(dim=0) > tolerance**2
        active, rate, last = active[unsettled], rate[unsettled], miss[:, unsettled]
        if not len(active):
            break
    return inverse.view(field.shape)
