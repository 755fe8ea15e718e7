"""Register a thin slab by trying it at every level of the brain, which the general search cannot tell apart."""

from __future__ import annotations

from functools import partial

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.registration.affine import cut_patches, refine
from bmcr_app.registration.inputs import LandmarkPenalty
from bmcr_app.registration.linear import Pose
from bmcr_app.registration.pose import turn_degrees
from bmcr_app.registration.preparation import PreparedImage, header_turn
from bmcr_app.registration.pyramid import Image

_THIN = 0.3  # of the brain's length
_LEVELS = 30  # along the brain's length
_FINALISTS = 6
_NEAR_DEGREES = 45
_HANDICAP = 0.15


def is_slab(source: PreparedImage, target: PreparedImage) -> bool:
    return len(source.image.shape) == 3 and source.image.extent.min() < _THIN * target.length


def _tissue_points(side: PreparedImage) -> Array:
    return (
        np.argwhere(side.tissue.channels[0].cpu().numpy() > 0.5) + 0.5
    ) * side.tissue.spacing - side.tissue.extent / 2


def _levels(source: PreparedImage, target: PreparedImage) -> Array:
    """Starts: the header's pose, and its rotation with the slab centred on each cross-section of the brain."""
    turn = header_turn(source, target)
    step = target.length / _LEVELS
    normal = turn[:, source.image.extent.argmin()]
    brain = _tissue_points(target)
    heights = brain @ normal
    middle = turn @ _tissue_points(source).mean(axis=0)
    starts = [np.linalg.inv(target.frame) @ source.frame]
    for height in np.arange(heights.min(), heights.max(), step):
        centre = brain[np.argsort(np.abs(heights - height))[: len(brain) // 10 + 1]].mean(axis=0)
        starts.append(starts[0].copy())
        starts[-1][:3, 3] = centre + (height - centre @ normal) * normal - middle
    return np.array(starts)


def place_slab(
    source: PreparedImage,
    target: PreparedImage,
    views: list[Image],
    found: Pose,
    *,
    rigid: bool,
    penalty: LandmarkPenalty | None,
    seed: int,
) -> Pose:
    """The best of `found` and of starts at every level, against each of the `views` of the target."""
    rng = np.random.default_rng(seed)
    coarse, fine = (cut_patches(source.image, target.length / n, count, rng) for n, count in ((24, 200), (48, 800)))
    fit = partial(refine, fine, freedom="rigid" if rigid else "affine", iterations=15, penalty=penalty)
    # Turned over, a slab of a symmetric brain fits almost as well, with left and right swapped.
    as_told = found.scale == 1 and turn_degrees(header_turn(source, target).T @ found.matrix[:3, :3]) < _NEAR_DEGREES
    starts, finalists = _levels(source, target), []
    for view in views:
        matrices, scores = refine(coarse, view, starts, freedom="rigid", iterations=12, penalty=penalty)
        matrices, scores = fit(view, matrices[np.argsort(-scores)[:_FINALISTS]])
        (matrix,), (score,) = fit(view, found.matrix[None], scale=found.scale)
        finalists.append(Pose(matrices[scores.argmax()], 1.0, scores.max()))
        finalists.append(Pose(matrix, found.scale, score if as_told else score - _HANDICAP * abs(score)))
    return max(finalists, key=lambda pose: pose.score)
