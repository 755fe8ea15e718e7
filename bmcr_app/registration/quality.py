"""Quality measures of a registration, and the warnings that follow from them, for transforms from any program."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bmcr_app.core.geometry import Array, apply_affine
from bmcr_app.core.volume import Volume
from bmcr_app.registration.lattice import blur, centres, sample_mm
from bmcr_app.registration.metrics import CrossCorrelation
from bmcr_app.registration.pose import turn_degrees
from bmcr_app.registration.preparation import PreparedImage, header_turn, is_part_of, prepare
from bmcr_app.registration.pyramid import Image
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.transforms import Transform, TransformPair

_COARSE = RegistrationSettings(max_working_voxels=1_000_000)
_VOXELS_ALONG = 64
_LOW_SIMILARITY = {2: 0.2, 3: 0.27}
"""By dimensions: between what real images reach in the right pose, and when bent onto each other in a wrong one."""
_LOW_OVERLAP = 0.8
_LARGE_TURN_DEGREES = 50
_LARGE_SCALE = 1.4
_LARGE_STRETCH = 1.5
_DISTORTED, _LARGE_DISTORTED_SHARE = 2, 0.05
"""Between the averages of two marmoset populations, 3% of the tissue changes twofold."""
_EXTREME_JACOBIAN = 8


@dataclass(frozen=True)
class Quality:
    """All figures are taken over the tissue that both images show."""

    similarity: float
    """The mean squared local normalised cross-correlation inside the tissue, from 0 to 1."""
    mask_overlap: float
    """The share of the smaller image's tissue that lies on the other's, so that a head or a slab does not lower it."""
    mask_dice: float
    """Dice of the two images' tissue, where both were imaged."""
    jacobian_min: float
    jacobian_max: float
    """Local change of volume from fixed to moving, over that of the whole. At 0 or below, the mapping folds."""
    distorted_share: float
    """The share of the tissue whose volume changes more than twofold against the whole."""
    inverse_error_mm: float
    """Inverse consistency error: the median distance that a point ends from its start after both transforms."""
    scale: float
    """Length in the moving image over length in the fixed one."""
    stretch: float
    """The largest scale along any direction over the smallest."""
    rotation_degrees: float
    """The rotation of the moving image from the pose that its header gives."""
    warnings: tuple[str, ...] = ()
    backend: str = "cpu"
    """Where the transforms were computed."""

    def to_json(self) -> dict[str, Any]:
        figures = {name: value for name, value in asdict(self).items() if not isinstance(value, tuple | str)}
        rounded = {name.title().replace("_", ""): float(f"{value:.4g}") for name, value in figures.items()}
        return {**rounded, "Warnings": list(self.warnings), "Backend": self.backend}


def _local_map(source: PreparedImage, target: PreparedImage, transform: Transform, points: Array) -> Array:
    """Points of shape (n, dimensions) from one side's coordinates to the other's."""
    lifted = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    return target.to_local(transform.map_points(apply_affine(source.frame, lifted)))


def _tissue_at(side: PreparedImage, points: Tensor) -> Tensor:
    return sample_mm(side.tissue.channels, side.tissue.extent, points, padding="zeros")[0]


def _similarity(level: Image, warped: Tensor, shared: Tensor) -> float:
    # Any two outlines can be bent onto each other, so only what lies within them is evidence.
    inner = shared * (blur(shared[None], 1.5)[0] > 0.9)
    weight = inner if inner.sum() > 0.2 * shared.sum() else shared
    return CrossCorrelation(level.channels[0], weight, [3 if warped.ndim == 3 else 6] * warped.ndim).similarity(warped)


def _warnings(quality: Quality, dimensions: int, most_distorted_mm: Array) -> tuple[str, ...]:
    place = ", ".join(f"{coordinate:z.1f}" for coordinate in most_distorted_mm[:dimensions])
    failed = "The registration has probably failed"
    is_extreme = not 1 / _EXTREME_JACOBIAN < quality.jacobian_min <= quality.jacobian_max < _EXTREME_JACOBIAN
    is_distorted = is_extreme or quality.distorted_share > _LARGE_DISTORTED_SHARE
    checks = [
        (
            quality.similarity < _LOW_SIMILARITY[dimensions],
            f"{failed}: the images' similarity is {quality.similarity:.2f}, below {_LOW_SIMILARITY[dimensions]}. "
            "Look at the overlay; a brain mask or landmarks may correct it.",
        ),
        (
            quality.mask_overlap < _LOW_OVERLAP,
            f"{failed}: only {quality.mask_overlap:.0%} of the tissue overlaps. Check that both show the same brain.",
        ),
        (quality.jacobian_min <= 0, f"{failed}: the transform folds or mirrors tissue. Raise the smoothness."),
        (
            quality.jacobian_min > 0 and is_distorted,
            f"The warp distorts tissue: {quality.distorted_share:.1%} of it is more than halved or doubled in volume "
            f"(Jacobian {quality.jacobian_min:.2f} to {quality.jacobian_max:.2f}), most at ({place}) mm in the "
            "fixed image. If tissue is torn or missing there, mask it out. If masks or landmarks guide the warp, check "
            "that they are drawn alike in both. Otherwise raise the smoothness.",
        ),
        (
            quality.rotation_degrees > _LARGE_TURN_DEGREES,
            f"The image had to be rotated by {quality.rotation_degrees:.0f}° from the pose in its header. If its "
            "orientation code is wrong, LEFT AND RIGHT MAY BE SWAPPED, which cannot be detected. Check the code.",
        ),
        (
            not 1 / _LARGE_SCALE < quality.scale < _LARGE_SCALE,
            f"The moving image is {quality.scale:.2f} times the size of the fixed one. "
            "Check its pixel size, its section spacing and their units.",
        ),
        (
            quality.stretch > _LARGE_STRETCH,
            f"The image had to be stretched {quality.stretch:.2f} times more along one axis than along another. "
            "Check its section spacing against its pixel size.",
        ),
    ]
    return tuple(message for applies, message in checks if applies)


@torch.inference_mode()
def assess(
    fixed: Volume,
    moving: Volume,
    pair: TransformPair,
    *,
    fixed_mask: Volume | None = None,
    moving_valid: Volume | None = None,
) -> Quality:
    """Measure a registration: local correlation, overlap of the masks, Jacobian determinants and inverse consistency.

    Parameters
    ----------
    fixed, moving
        The images before registration.
    pair
        The transforms between the images, from any program.
    fixed_mask, moving_valid
        The masks that `register` was given.

    Returns
    -------
    The measures, with a warning for each that suggests a failure.
    """
    still = prepare(fixed, "fixed", _COARSE, other=moving.grid, region=fixed_mask)
    mobile = prepare(moving, "moving", _COARSE, other=fixed.grid, valid=moving_valid, normal=still.frame[:3, 2])
    order = -1 if is_part_of(mobile, still) else 1
    (source, target), (there, back) = (still, mobile)[::order], (pair.moving_to_fixed, pair.fixed_to_moving)[::order]
    dimensions = len(source.image.shape)
    spacing = source.length / _VOXELS_ALONG
    level = source.image.at(spacing)
    grid = centres(level.shape, level.extent, level.channels.device)
    starts = grid.flatten(1).T.double().numpy()
    ends = _local_map(source, target, there, starts)
    landed = grid.new_tensor(ends.T).reshape(grid.shape)

    own = _tissue_at(source, grid) > 0.5
    other = _tissue_at(target, landed) > 0.5
    imaged = (level.full_weight() > 0.5) & (target.image.weight_at(landed) > 0.5)
    shared = own & other & imaged
    common = int(shared.sum())
    sizes = [int((mask & imaged).sum()) for mask in (own, other)]
    chosen = np.flatnonzero(shared if common > 0.1 * own.sum() else own)
    chosen = chosen[:: len(chosen) // 100_000 + 1]
    starts, ends = starts[chosen], ends[chosen]

    step = 0.25 * float(source.image.spacing.min())
    slopes = (
        np.stack([_local_map(source, target, there, starts + e) - ends for e in step * np.eye(dimensions)], 2) / step
    )
    linear = slopes.mean(axis=0)
    scales = np.linalg.svd(linear, compute_uv=False).clip(1e-6)
    jacobians = np.linalg.det(slopes) / scales.prod()
    jacobians = np.sign(jacobians) * np.abs(jacobians).clip(1e-6) ** order
    scale = float(scales.prod() ** (1 / dimensions))
    warped = sample_mm(target.image.at(spacing * scale).channels[:1], target.image.extent, landed)[0]
    quality = Quality(
        similarity=_similarity(level, warped, shared.float()),
        mask_overlap=common / max(min(sizes), 1),
        mask_dice=2 * common / max(sum(sizes), 1),
        jacobian_min=float(jacobians.min()),
        jacobian_max=float(jacobians.max()),
        distorted_share=float(np.mean((jacobians < 1 / _DISTORTED) | (jacobians > _DISTORTED))),
        inverse_error_mm=float(np.median(np.linalg.norm(_local_map(target, source, back, ends) - starts, axis=1))),
        scale=scale**order,
        stretch=float(scales.max() / scales.min()),
        rotation_degrees=turn_degrees(header_turn(source, target).T @ linear),
    )
    worst = np.abs(np.log(np.abs(jacobians))).argmax()
    in_fixed = np.pad((starts if order == 1 else ends)[worst], (0, 3 - dimensions))
    return replace(quality, warnings=_warnings(quality, dimensions, apply_affine(still.frame, in_fixed)))
