"""Global rigid search: for each of many rotations, all translations are scored by FFT cross-correlation.

The features are unsigned gradient orientations. They need no centre of mass, so the search can also place a slab in a
whole brain, or an extracted brain in a head.
"""

from __future__ import annotations

import itertools
from functools import cache

import numpy as np
import torch
from scipy import fft, linalg
from scipy.spatial.transform import Rotation
from torch import Tensor

from bmcr_app.core.geometry import Array
from bmcr_app.registration.inputs import LandmarkPenalty
from bmcr_app.registration.lattice import centres, gradient, sample_mm
from bmcr_app.registration.pyramid import Image

_EDGE = 0.04
_NEAR_DEGREES = 40
_BATCH_VOXELS = 200_000


@cache
def all_turns(dimensions: int) -> Array:
    """Rotations that leave no pose more than about 30° away. The first is none; all right angles are among them."""
    if dimensions == 2:
        return Rotation.from_rotvec(np.outer(np.arange(24) * np.pi / 12, [0, 0, 1])).as_matrix()[:, :2, :2]
    tilts = [(0, 0, 0), *(np.radians(45) * np.eye(3)), *itertools.product(np.radians([-22, 22]), repeat=3)]
    square = Rotation.create_group("O")
    square = square[np.argsort(square.magnitude(), kind="stable")].as_matrix()
    return (Rotation.from_rotvec(tilts).as_matrix()[:, None] @ square).reshape(-1, 3, 3)


@cache
def near_turns(dimensions: int) -> Array:
    """Those of `all_turns` that leave the header's pose roughly as it is."""
    turns = all_turns(dimensions)
    return turns[np.trace(turns, axis1=1, axis2=2) > dimensions - 2 + 2 * np.cos(np.radians(_NEAR_DEGREES))]


def turn_degrees(linear: Array) -> float:
    """The angle of the rotation in a 2 × 2 or 3 × 3 matrix."""
    cosine = (np.trace(linalg.polar(linear)[0]) - len(linear) + 2) / 2
    return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def _edge_directions(slopes: Tensor, weight: Tensor) -> Tensor:
    """Features whose product is high for parallel edges, and on average zero for unrelated ones."""
    squares = slopes**2
    mean = squares.mean(dim=0)
    mixed = [2**0.5 * slopes[i] * slopes[j] for i, j in itertools.combinations(range(len(slopes)), 2)]
    return torch.stack([*(squares - mean), *mixed]) * (weight / (len(slopes) * mean + _EDGE**2))


def search(source: Image, target: Image, turns: Array, *, scale: float, size: int) -> Array:
    """The best translation for each rotation, on a grid of about `size` voxels a side, as matrices, best first."""
    dimensions = len(source.shape)
    device = source.channels.device
    step = 1.1 * max(target.extent.max() / scale, source.extent.max()) / size
    counts = np.maximum(np.rint(source.extent / step), 1).astype(int)
    shape = (fft.next_fast_len(size, real=True),) * dimensions
    axes = tuple(range(-dimensions, 0))
    points = centres(counts.tolist(), counts * step, device)
    coarse = source.at(step)
    slopes = gradient(sample_mm(coarse.channels[:1], coarse.extent, points)[0], np.ones(dimensions))
    seen = [axis for axis in range(dimensions) if counts[axis] > 1]  # a thin slab shows no edges across itself
    seen = seen if len(seen) > 1 else list(range(dimensions))
    spectrum = torch.fft.rfftn(_edge_directions(slopes[seen], coarse.weight_at(points)), shape, axes).conj()[:, None]
    points = centres(shape, np.array(shape) * step * scale, device)
    coarse = target.at(step * scale)
    peaks = []
    for batch in points.new_tensor(turns).split(max(1, _BATCH_VOXELS // points[0].numel())):
        turned = torch.einsum("kij,j...->ik...", batch, points)
        slopes = gradient(sample_mm(coarse.channels[:1], coarse.extent, turned)[0], np.ones(dimensions))
        features = torch.fft.rfftn(_edge_directions(slopes[seen], coarse.weight_at(turned)), shape, axes)
        peaks.append(torch.fft.irfftn((features * spectrum).sum(dim=0), shape, axes).flatten(1).max(dim=1))
    heights, places = (torch.cat(part).cpu().numpy() for part in zip(*peaks, strict=True))
    shifts = (np.array(np.unravel_index(places, shape)).T + counts / 2) % shape - np.array(shape) / 2
    matrices = np.tile(np.eye(dimensions + 1), (len(turns), 1, 1))
    matrices[:, :-1, :-1] = scale * turns
    matrices[:, :-1, -1] = scale * step * (turns @ shifts[..., None])[..., 0]
    return matrices[np.argsort(-heights, kind="stable")]


def from_landmarks(penalty: LandmarkPenalty, turn: Array, scale: float) -> Array:
    """Orthogonal Procrustes fit of the landmarks, without reflection. `turn` settles what they leave undetermined."""
    source, target = (points - points.mean(axis=0) for points in (penalty.source, penalty.target))
    moments = target.T @ source
    left, _, right = np.linalg.svd(moments + (1e-3 * np.abs(moments).max() + 1e-12) * turn)
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    matrix = np.eye(len(turn) + 1)
    matrix[:-1, :-1] = scale * left @ right
    matrix[:-1, -1] = penalty.target.mean(axis=0) - matrix[:-1, :-1] @ penalty.source.mean(axis=0)
    return matrix
