"""The shells of an acquisition, and which of them each model can use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.gradients import Gradients

_GAP = 80
"""b-values closer than this, or than 5%, belong to one shell."""
_WIDEST = 0.3
"""Imaging gradients spread a shell's b-values, but by less than this share."""
_SAME_DIRECTION = np.cos(np.radians(3))
_CSD_DIRECTIONS = 28
_KURTOSIS_DIRECTIONS = 15
_EX_VIVO_BELOW = 0.5e-3


@dataclass(frozen=True, eq=False)
class Shell:
    """`directions` counts the different ones."""

    b: float
    volumes: Array
    directions: int

    @property
    def is_dense(self) -> bool:
        """Whether it has the directions to resolve crossing fibres."""
        return self.directions >= _CSD_DIRECTIONS


@dataclass(frozen=True)
class TissueDiffusivity:
    """Diffusivities in mm²/s, and the b-values up to which the tensor and the kurtosis describe the signal."""

    name: str
    neurite: float
    free: float
    tensor_b: float
    kurtosis_b: float


TISSUES = {
    "invivo": TissueDiffusivity("in vivo", 1.7e-3, 3e-3, 1500, 3100),
    "exvivo": TissueDiffusivity("ex vivo", 0.6e-3, 2e-3, 4000, 8000),
}


def detect_tissue(mean_diffusivity: Array) -> str:
    """Living brain has about 0.75 µm²/ms, and fixed brain at room temperature under half of that."""
    return "exvivo" if np.median(mean_diffusivity) < _EX_VIVO_BELOW else "invivo"


def count_directions(directions: Array) -> int:
    return int((~np.tril(np.abs(directions @ directions.T) > _SAME_DIRECTION, -1).any(axis=1)).sum())


def _narrow(volumes: Array, bvals: Array) -> list[Array]:
    """b-values that rise in small steps over a wide range are no shell, and are cut into thin ones."""
    if np.ptp(bvals) <= _WIDEST * np.median(bvals) + 2 * _GAP:
        return [volumes]
    steps = np.floor(np.log(bvals / bvals[0]) / np.log(1.1))
    return np.split(volumes, 1 + np.flatnonzero(np.diff(steps)))


def find_shells(gradients: Gradients) -> list[Shell]:
    """The weighted volumes, by rising b."""
    order = np.argsort(gradients.bvals, kind="stable")
    order = order[~gradients.baselines[order]]
    bvals = gradients.bvals[order]
    chains = np.split(order, 1 + np.flatnonzero(np.diff(bvals) > np.maximum(_GAP, 0.05 * bvals[:-1])))
    groups = [group for chain in chains if len(chain) for group in _narrow(chain, gradients.bvals[chain])]
    return [
        Shell(float(gradients.bvals[group].mean()), np.sort(group), count_directions(gradients.directions[group]))
        for group in groups
    ]


def volumes_of(gradients: Gradients, shells: Sequence[Shell]) -> Array:
    """The baselines and those shells."""
    return np.sort(np.concatenate([np.flatnonzero(gradients.baselines), *(shell.volumes for shell in shells)]))


def _spans_tensor(directions: Array) -> bool:
    return np.linalg.matrix_rank(np.einsum("ni,nj->nij", directions, directions).reshape(-1, 9), tol=0.05) == 6


def tensor_shells(gradients: Gradients, most_b: float = 0) -> list[Shell]:
    """The shells up to `most_b`, and as many more as it takes to span a tensor. Empty if all do not."""
    shells = find_shells(gradients)
    for count in range(max(1, sum(shell.b <= most_b for shell in shells)), len(shells) + 1):
        if _spans_tensor(gradients.directions[np.concatenate([shell.volumes for shell in shells[:count]])]):
            return shells[:count]
    return []


def multiple_shells(gradients: Gradients, most_b: float = np.inf) -> list[Shell]:
    """What kurtosis and NODDI need: 15 directions, on shells that are half as far again apart. Else empty."""
    shells = find_shells(gradients)
    for count in range(max(2, sum(shell.b <= most_b for shell in shells)), len(shells) + 1):
        directions = gradients.directions[np.concatenate([shell.volumes for shell in shells[:count]])]
        wide = shells[count - 1].b >= 1.5 * shells[0].b
        if wide and len(directions) >= 21 and count_directions(directions) >= _KURTOSIS_DIRECTIONS:
            return shells[:count]
    return []


def hardi_shells(gradients: Gradients) -> list[Shell]:
    """The shells for deconvolution: those that span a tensor, if one of them has 28 directions. Else empty."""
    shells = [shell for shell in find_shells(gradients) if _spans_tensor(gradients.directions[shell.volumes])]
    return shells if any(shell.is_dense for shell in shells) else []


def on_shells(gradients: Gradients, shells: Sequence[Shell]) -> Gradients:
    """The table of `volumes_of`, with each b-value moved to its shell's, so that MRtrix3 finds the same shells."""
    bvals = np.zeros(len(gradients))
    for shell in shells:
        bvals[shell.volumes] = round(shell.b)
    return Gradients(bvals, gradients.directions)[volumes_of(gradients, shells)]


def describe_shells(gradients: Gradients) -> str:
    parts = [f"{len(shell.volumes)} at b = {shell.b:.0f}" for shell in find_shells(gradients)]
    return f"{gradients.baselines.sum()} baseline(s), {', '.join(parts)} s/mm²"
