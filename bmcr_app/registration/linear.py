"""Linear registration: a multi-start search on coarse images, whose best result is refined on fine ones."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from bmcr_app.core.geometry import Array
from bmcr_app.registration.affine import cut_patches, refine
from bmcr_app.registration.inputs import LandmarkPenalty
from bmcr_app.registration.pose import all_turns, from_landmarks, near_turns, search, turn_degrees
from bmcr_app.registration.pyramid import Image
from bmcr_app.registration.settings import RegistrationSettings

_NEAR_DEGREES = 45
_SAME_POSE = 0.08
_CLEARLY_BETTER = 1.1
"""How many times the score of the header's pose another must reach to replace it."""


@dataclass(frozen=True, eq=False)
class PosePrior:
    """The rotation from source to target by the headers, the source's length, and the ratio of their sizes."""

    turn: Array
    length_mm: float
    size_ratio: float
    start: Array | None = None
    """The matrix of an earlier fit, which spares the search."""


@dataclass(frozen=True, eq=False)
class Pose:
    """A rough matrix from source to target, the ratio of sizes assumed in the search, and its score."""

    matrix: Array
    scale: float
    score: float


@contextmanager
def _one_thread() -> Iterator[None]:
    """For thousands of tiny operations, threads gain little, and on a busy machine they wait ten times as long."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _is_new(matrix: Array, others: list[Array], length_mm: float) -> bool:
    """Whether a matrix is another pose than each of the others."""
    units = [*[1] * (len(matrix) - 1), length_mm / 2]
    return all(np.abs((matrix - other)[:-1] / units).max() > _SAME_POSE for other in others)


def _distinct(matrices: Array, scores: Array, length_mm: float, count: int) -> Array:
    """The best few matrices that are not the same pose."""
    kept: list[Array] = []
    for matrix in matrices[np.argsort(-scores, kind="stable")]:
        if _is_new(matrix, kept, length_mm):
            kept.append(matrix)
    return np.array(kept[:count])


@_one_thread()
def find_pose(
    source: Image,
    target: Image,
    guess: PosePrior,
    settings: RegistrationSettings,
    penalty: LandmarkPenalty | None,
    seed: int,
) -> Pose:
    """Find the initial alignment by a global search over rotations and translations, refined on image patches.

    Parameters
    ----------
    source, target
        The prepared images.
    guess
        The alignment that the headers imply. A result near it is kept unless another scores 10% more.
    settings
        Whether the fit is rigid, and whether all rotations are searched.
    penalty
        Landmarks, which add a start of their own.
    seed
        Seeds the sampling of patches.

    Returns
    -------
    The best matrix from source to target, with its score.
    """
    rng = np.random.default_rng(seed)
    rigid = settings.transform == "rigid"
    flat = len(source.shape) == 2
    coarse, fine = (cut_patches(source, guess.length_mm / n, count, rng) for n, count in ((18, 250), (36, 800)))
    if guess.start is not None:
        scale = float(np.linalg.det(guess.start)) ** (1 / len(source.shape))
        options: dict[str, Any] = {"freedom": "rigid" if rigid else "affine", "scale": scale, "penalty": penalty}
        matrices, _ = refine(coarse, target, guess.start[None], iterations=12, **options)
        (matrix,), (score,) = refine(fine, target, matrices, iterations=15, **options)
        return Pose(matrix, scale, score)
    turns = guess.turn @ all_turns(len(source.shape))
    near = guess.turn @ near_turns(len(source.shape))
    finalists = []
    for scale in [1.0] if rigid or 0.8 < guess.size_ratio < 1.25 else [1.0, guess.size_ratio]:
        fit = partial(refine, target=target, scale=scale, penalty=penalty)
        sizes = [scale] if rigid else [scale / 1.15, scale, scale * 1.15]
        groups = [[search(source, target, turns[:1], scale=size, size=64 if flat else 40) for size in sizes]]
        groups[0].append(search(source, target, near, scale=scale, size=64 if flat else 24)[:4])
        if settings.search_poses:
            groups.append([search(source, target, turns, scale=scale, size=64 if flat else 20)[:20]])
        if penalty is not None:
            groups.append([from_landmarks(penalty, guess.turn, scale)[None]])
        refined: list[Array] = []
        for starts in groups:
            found = fit(
                coarse, matrices=np.concatenate(starts), freedom="rigid" if rigid else "similarity", iterations=12
            )
            best = _distinct(*found, guess.length_mm * scale, 3)
            new = [matrix for matrix in best if _is_new(matrix, refined, guess.length_mm * scale)]
            if not new:
                continue
            refined += new
            matrices, scores = fit(fine, matrices=np.array(new), freedom="rigid" if rigid else "affine", iterations=15)
            for matrix, score in zip(matrices, scores, strict=True):
                as_told = scale == 1 and turn_degrees(guess.turn.T @ matrix[:-1, :-1]) < _NEAR_DEGREES
                finalists.append(Pose(matrix, scale, score + as_told * (_CLEARLY_BETTER - 1) * abs(score)))
    return max(finalists, key=lambda finalist: finalist.score)


@_one_thread()
def refine_pose(
    source: Image,
    target: Image,
    pose: Pose,
    length_mm: float,
    settings: RegistrationSettings,
    penalty: LandmarkPenalty | None,
    seed: int,
) -> Array:
    """Refine a pose on ever finer images."""
    rng = np.random.default_rng(seed)
    freedom = "rigid" if settings.transform == "rigid" else "affine"
    matrix, scale = pose.matrix, pose.scale
    for spacing in sorted({max(length_mm / n, float(source.spacing.min())) for n in (48, 96)}, reverse=True):
        patches = cut_patches(source, spacing, 4000, rng)
        matrix = refine(patches, target, matrix[None], freedom=freedom, iterations=20, scale=scale, penalty=penalty)[0][
            0
        ]
    return matrix
