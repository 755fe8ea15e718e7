"""The HARDI template of BMCR: a left-right symmetric average of the diffusion signal itself.

Only the left half is computed. A brain gives two samples there: its own left half, and its right half mirrored.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.gradients import Gradients
from bmcr_app.core.volume import Volume
from bmcr_app.diffusion.shells import Shell
from bmcr_app.diffusion.sphere import MIRROR, monomials, symmetric_directions, to_monomials
from bmcr_app.spaces.reorient import jacobians
from bmcr_app.spaces.resample import resample
from bmcr_app.spaces.transforms import Transform

DIRECTIONS = 64
_POINTS = 512
_SAME_SHELL = 0.05
_OUTLIER = 2.5
"""A sample this many times as far from the median as is typical counts half."""


@dataclass(frozen=True, eq=False)
class HardiSampling:
    """The template's mask, whose first axis runs from left to right and is symmetric, and its shells' b-values."""

    mask: Volume
    bvals: Sequence[float]

    @classmethod
    def around(cls, brain: Volume, midline: float, spacing_mm: float, bvals: Sequence[float]) -> HardiSampling:
        points = brain.grid.to_world(np.argwhere(brain.data))
        low, high = points.min(axis=0) - 2 * spacing_mm, points.max(axis=0) + 2 * spacing_mm
        half = int(np.ceil(max(midline - low[0], high[0] - midline) / spacing_mm))
        affine = np.diag([spacing_mm, spacing_mm, spacing_mm, 1])
        affine[:3, 3] = midline - (half - 0.5) * spacing_mm, *low[1:]
        grid = Grid((2 * half, *(int(n) + 1 for n in (high - low)[1:] / spacing_mm)), affine)
        shares = resample(brain, grid).data
        return cls(Volume(shares + shares[::-1] > 1, affine), bvals)

    @property
    def left(self) -> Array:
        """Indices of the left half's voxels."""
        return np.argwhere(self.mask.data[: len(self.mask.data) // 2])

    @property
    def gradients(self) -> Gradients:
        """One baseline, then each shell in the same directions."""
        directions = np.vstack([np.zeros(3), *[symmetric_directions(DIRECTIONS)] * len(self.bvals)])
        return Gradients(np.r_[0, np.repeat(self.bvals, DIRECTIONS)], directions)

    def volumes(self, rows: Array) -> Iterator[Array]:
        """Both halves of each volume, from a row for each voxel of the left one."""
        partners = np.roll(np.arange(1, rows.shape[1]).reshape(-1, DIRECTIONS), DIRECTIONS // 2, axis=1)
        left = tuple(self.left.T)
        for column, partner in enumerate(np.r_[0, partners.ravel()]):
            data = np.zeros(self.mask.data.shape, np.float32)
            data[left], data[::-1][left] = rows[:, column], rows[:, partner]
            yield data


def matching_shells(shells: Sequence[Shell], bvals: Sequence[float]) -> list[Shell]:
    """A scan's shell for each b-value, or none if it lacks one."""
    found = [next((shell for shell in shells if abs(shell.b / b - 1) <= _SAME_SHELL), None) for b in bvals]
    return [shell for shell in found if shell] if all(found) else []


def commonest_protocol(scans: Sequence[Sequence[Shell]]) -> list[float]:
    """Of the scans' own sets of b-values, the one that brings the most shells in all."""
    protocols = [[float(round(shell.b, -1)) for shell in shells] for shells in scans]
    return max(protocols, key=lambda bvals: sum(len(matching_shells(shells, bvals)) for shells in scans))


def _interpolation(rows: Volume, points: Array, count: int) -> sparse.csr_array:
    """Trilinear weights from the voxels of a mask to points. `rows` numbers them, with -1 outside and all around."""
    indices = rows.grid.to_index(points).clip(0, np.array(rows.grid.shape) - 1.001)
    corners = np.floor(indices).astype(int)[:, None] + np.array(list(np.ndindex(2, 2, 2)))
    columns = rows.data[tuple(np.moveaxis(corners, 2, 0))]
    weights = (1 - np.abs(indices[:, None] - corners)).prod(axis=2).astype(np.float32)
    used = columns >= 0
    return sparse.csr_array((weights[used], (np.nonzero(used)[0], columns[used])), shape=(len(points), count))


def _polynomials(signal: Array, gradients: Gradients, shells: Sequence[Shell]) -> Array:
    """For each voxel the baseline and each shell's 45 weights, with the brain's typical baseline as 1."""
    baseline = signal[:, gradients.baselines].mean(axis=1, keepdims=True)
    weights = [signal[:, s.volumes] @ to_monomials(gradients.directions[s.volumes]).T.astype("f4") for s in shells]
    rows = np.ascontiguousarray(np.hstack([baseline, *weights]))
    rows /= np.median(baseline)
    return rows


def warp_signal(
    signal: Array,
    mask: Volume,
    gradients: Gradients,
    shells: Sequence[Shell],
    layout: HardiSampling,
    transform: Transform,
) -> Iterator[Array]:
    """Warp a brain's diffusion signal into the template, reorienting the gradients by the local Jacobian.

    Parameters
    ----------
    signal
        Shape (voxels of `mask`, volumes).
    mask
        The brain, on the scan's grid.
    gradients
        b-values in s/mm², and directions in RAS.
    shells
        The scan's shell for each of the template's b-values.
    layout
        The template's voxels and shells.
    transform
        Maps the template's points to the brain's.

    Yields
    ------
    For runs of `layout.left`, shape (voxels, 2, 1 + volumes): the left side and the mirrored right side, each with its
    coverage and then its signal, relative to the brain's median baseline.

    References
    ----------
    Skibbe et al. (2023), PLoS Biology 21: e3002158.
    """
    polynomials, grid = _polynomials(signal, gradients, shells), layout.mask.grid
    numbers = np.full(mask.data.shape, -1, np.int32)
    numbers[mask.data] = np.arange(len(signal))
    shift = np.eye(4)
    shift[:3, 3] = -1
    rows = Volume(np.pad(numbers, 1, constant_values=-1), mask.affine @ shift)
    left, directions = layout.left, symmetric_directions(DIRECTIONS)
    for start in range(0, len(left), _POINTS):
        own = left[start : start + _POINTS]
        sides = []
        for voxels, wanted in ((own, directions), (own * MIRROR + (grid.shape[0] - 1, 0, 0), directions * MIRROR)):
            points = grid.to_world(voxels)
            weights = _interpolation(rows, transform.map_points(points), len(signal))
            coverage = weights.sum(axis=1)[:, None]
            values = weights @ polynomials / np.maximum(coverage, 1e-6)
            # A fibre's signal peaks in the plane across it. So gradients turn as planes' normals do, not as lines.
            there = wanted @ np.linalg.inv(jacobians(transform, points, float(grid.spacing[0])))
            there = (there / np.linalg.norm(there, axis=2, keepdims=True)).astype(np.float32)
            sampled = values[:, 1:].reshape(len(own), len(shells), -1) @ monomials(there).transpose(1, 0, 2)
            sides.append(np.hstack([coverage, values[:, :1], sampled.reshape(len(own), -1)]))
        yield np.stack(sides, axis=1)


def robust_mean(samples: Array) -> tuple[Array, Array]:
    """Average the brains' signals robustly: a sample counts less the further it lies from the median.

    Parameters
    ----------
    samples
        Shape (voxels, samples, 1 + volumes), with the coverage first. Missing tissue has no weight.

    Returns
    -------
    The mean signal (voxels, volumes), and the weight of each sample (voxels, samples).
    """
    coverage, values = samples[..., 0], samples[..., 1:]
    present = coverage >= 0.5 * coverage.max(axis=1, keepdims=True)
    distances = np.linalg.norm(values - _median(values, present)[:, None], axis=2)
    typical = np.maximum(_median(distances[..., None], present), 1e-6)
    weights = coverage / (1 + (distances / (_OUTLIER * typical)).astype(float) ** 4)
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-12)
    return np.einsum("vs,vsc->vc", shares, values).astype(np.float32), weights


def _median(values: Array, present: Array) -> Array:
    """Along the second of three axes, of the samples that are present."""
    ordered, count = np.sort(np.where(present[..., None], values, np.inf), axis=1), present.sum(axis=1)
    voxels = np.arange(len(values))
    return (ordered[voxels, (count - 1) // 2] + ordered[voxels, count // 2]) / 2
