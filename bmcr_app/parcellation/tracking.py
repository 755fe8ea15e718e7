"""Probabilistic tracking through fibre peaks, from many known seeds at once.

MRtrix3 follows peaks only deterministically, and cannot give each seed its own first direction.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.lattice import lengths, unit
from bmcr_app.spaces.directions import MOST_PEAKS

_KEPT_PEAKS = 3
_WEAKEST = 0.25
"""Of a voxel's largest peak."""
_SHARPEST_TURN = np.cos(np.radians(60))
_WOBBLE = 0.25
"""Half the width of the noise on each component of a direction: about 12° in all."""
_FREE_MM = 0.6
"""For this long any turn is allowed, since fibres that leave the cortex bend sharply into the white matter."""


@dataclass(frozen=True, eq=False)
class Peaks:
    """Unit vectors in RAS with shape (voxels, peaks, 3), largest first, or 0. The grid's outer voxels have none."""

    directions: Array
    grid: Grid

    @classmethod
    def of(cls, image: Volume) -> Peaks:
        """From an image with three volumes a peak, each peak as long as it is strong."""
        count = image.data[0, 0, 0].size
        if count % 3 or count > 3 * MOST_PEAKS:
            raise DataError(
                f"It has {count} volume(s), but peaks are 1 to {MOST_PEAKS} sets of three. "
                "Make them from an FOD with sh2peaks, or from a tensor with tensor2metric -vector."
            )
        vectors = np.pad(image.data.astype(np.float32, copy=False), [(1, 1)] * 3 + [(0, 0)])
        affine = image.affine.copy()
        affine[:3, 3] = image.grid.to_world([-1, -1, -1])
        grid, vectors = Grid(vectors.shape[:3], affine), vectors.reshape(-1, count // 3, 3)
        if vectors.min() >= 0 and (np.count_nonzero(vectors[:, 0], axis=1) > 1).any():
            raise DataError("It has no negative value, so it is a colour map. Give directions with their signs.")
        vectors = np.take_along_axis(vectors, np.argsort(-lengths(vectors), axis=1)[:, :_KEPT_PEAKS, None], axis=1)
        strengths = lengths(vectors)
        return cls(unit(vectors) * (strengths >= _WEAKEST * strengths[:, :1])[..., None], grid)

    @property
    def step_mm(self) -> float:
        return 0.6 * float(self.grid.spacing.min())

    def at(self, points: Array, shift: Array | float = 0.5) -> Array:
        """The peaks of the voxel at each world point. Random shifts from 0 to 1 pick voxels by trilinear weight."""
        inverse = np.linalg.inv(self.grid.affine).astype(np.float32)
        voxels = (points @ inverse[:3, :3].T + inverse[:3, 3] + shift).astype(np.intp)
        return self.directions.take(np.ravel_multi_index(tuple(voxels.T), self.grid.shape, mode="clip"), axis=0)


def better_axes(peaks: Peaks) -> str | None:
    """An order and signs of the components, such as `-x, y, z`, with which fibres would run on clearly better.

    A fibre's direction changes least along the fibre, which holds only if the components are those of the world.
    """
    voxels = np.flatnonzero(peaks.directions[:, 0].any(axis=1))
    voxels = voxels[:: len(voxels) // 20_000 + 1]
    points = peaks.grid.to_world(np.column_stack(np.unravel_index(voxels, peaks.grid.shape)))
    own, bends = peaks.directions[voxels, 0], {}
    for order, signs in itertools.product(itertools.permutations(range(3)), (np.ones(3), *(1 - 2 * np.eye(3)))):
        stride = 4 * peaks.step_mm * own[:, order] * signs
        beside = np.stack([peaks.at(points + way * stride)[:, 0] for way in (-1, 1)])
        name = ", ".join("-" * (sign < 0) + "xyz"[axis] for axis, sign in zip(order, signs.tolist(), strict=True))
        turns = 1 - np.abs(np.einsum("wij,ij->wi", beside, own))[beside.any(axis=2)]
        bends[name] = float(np.median(turns)) if len(turns) else 1.0
    best = min(bends, key=bends.__getitem__)
    return best if bends[best] < 0.9 * bends["x, y, z"] - 0.002 else None


def track(
    peaks: Peaks,
    starts: Array,
    headings: Array,
    rng: np.random.Generator,
    *,
    longest_mm: float,
    goes_on: Callable[[Array, float], Array],
) -> tuple[Array, Array]:
    """Points (steps, n, 3) of a streamline from each start, `peaks.step_mm` apart, and how many of them each has.

    Each step follows the peak nearest its heading, in a voxel drawn from those around it, with some noise.
    `goes_on(points, mm travelled)` ends a streamline where it is false.
    """
    trail = np.empty((int(longest_mm / peaks.step_mm) + 2, len(starts), 3), np.float32)
    trail[0], sizes = starts, np.ones(len(starts), np.intp)
    active: Array = np.arange(len(starts))
    at, heading = trail[0], headings.astype(np.float32)
    for step in range(1, len(trail)):
        travelled = step * peaks.step_mm
        draws = rng.random((len(active), 7), np.float32) - 0.5
        options = peaks.at(at, draws[:, :3] + 0.5)
        cosines = np.einsum("ipj,ij->ip", options, heading)
        nearest = np.abs(cosines).argmax(axis=1) + np.arange(0, cosines.size, cosines.shape[1])
        cosine = cosines.take(nearest)
        chosen = options.reshape(-1, 3).take(nearest, axis=0)
        going = chosen.any(axis=1) if travelled <= _FREE_MM else np.abs(cosine) > _SHARPEST_TURN
        forward = np.sign(cosine + _WOBBLE * draws[:, 3])  # a fibre across the heading is followed either way
        heading = unit(chosen * forward[:, None] + 2 * _WOBBLE * draws[:, 4:])
        at = at + peaks.step_mm * heading
        trail[step][active] = at
        sizes[active] += going
        kept = np.flatnonzero(going & goes_on(at, travelled))
        active, at, heading = active.take(kept), at.take(kept, axis=0), heading.take(kept, axis=0)
        if not len(active):
            break
    return trail, sizes
