"""Register one image to another: the entry point of both engines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.registration.contrast import agreement, invert_contrast
from bmcr_app.registration.deformable import deform
from bmcr_app.registration.export import from_world, to_world
from bmcr_app.registration.heads import for_moving_head, skull_stripped
from bmcr_app.registration.inputs import (
    Channel,
    Guides,
    LandmarkPenalty,
    Landmarks,
    check_channels,
    check_images,
    check_landmarks,
)
from bmcr_app.registration.linear import Pose, PosePrior, find_pose, refine_pose
from bmcr_app.registration.preparation import PreparedImage, header_turn, is_part_of, prepare
from bmcr_app.registration.pyramid import Image
from bmcr_app.registration.resolution import match_resolution
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.registration.slabs import is_slab, place_slab
from bmcr_app.spaces.transforms import TransformPair

__all__ = ["Channel", "Landmarks", "register"]

_DEFAULTS = RegistrationSettings()
_SAME_CONTRAST = 0.25


def _place(
    fixed: PreparedImage,
    moving: PreparedImage,
    order: int,
    settings: RegistrationSettings,
    penalty: LandmarkPenalty | None,
    seed: int,
    start: Array | None,
) -> tuple[list[Image], Pose, bool]:
    """Source and target made alike, their pose, and whether their contrast was the same.

    `order` is −1 if the moving image is the source.
    """
    source, target = (fixed, moving)[::order]
    if start is not None:
        start = from_world(source, target, np.linalg.matrix_power(start, order))
    guess = PosePrior(header_turn(source, target), source.length, target.length / source.length, start)
    images = [skull_stripped(fixed), moving.image][::order]
    opposite = False
    pose = find_pose(images[0], images[1], guess, settings, penalty, seed)
    same = agreement(source, target, pose.matrix) >= _SAME_CONTRAST
    if not same:
        bare = fixed if fixed.region is not None else source
        others = [
            invert_contrast(bare) if side is bare else image
            for side, image in zip((source, target), images, strict=True)
        ]
        other = find_pose(others[0], others[1], guess, settings, penalty, seed)
        if other.score > pose.score and agreement(source, target, other.matrix) < 0:
            images, pose, opposite = others, other, True
    if order == -1 and is_slab(source, target):
        views = [images[1], *([fixed.image] if fixed.region is not None else [])]
        pose = place_slab(source, target, views, pose, rigid=settings.transform == "rigid", penalty=penalty, seed=seed)
        same = agreement(source, target, pose.matrix) >= _SAME_CONTRAST
    beside_head = for_moving_head(fixed, moving, np.linalg.matrix_power(pose.matrix, order), opposite=opposite)
    return images if beside_head is None else [beside_head, moving.image][::order], pose, same


def _fit(
    images: list[Image],
    pose: Pose,
    voxels_mm: list[float],
    length_mm: float,
    settings: RegistrationSettings,
    guides: Guides,
    seed: int,
) -> tuple[Array, Tensor | None]:
    """The fast engine's matrix and field. `voxels_mm` are those of the source and the target before any averaging."""
    source, target = images
    if len(source.shape) == 3 and settings.transform != "rigid":  # a blur cannot be imitated by a turn or a shift
        finest_mm = min(voxels_mm[0], voxels_mm[1] / np.cbrt(np.linalg.det(pose.matrix)))
        if matched := match_resolution(source, target, pose.matrix, finest_mm):
            (source, target), guides = matched, replace(guides, blurred=True)
    matrix = refine_pose(source, target, pose, length_mm, settings, guides.penalty, seed)
    if settings.transform != "deformable":
        return matrix, None
    return matrix, deform(source, target, matrix, length_mm, settings, guides)


@torch.inference_mode()
def register(
    fixed: Volume,
    moving: Volume,
    settings: RegistrationSettings = _DEFAULTS,
    *,
    fixed_mask: Volume | None = None,
    moving_valid: Volume | None = None,
    channels: Sequence[Channel] = (),
    landmarks: Landmarks | None = None,
    start: Array | None = None,
    seed: int = 0,
    device: str = "cpu",
) -> TransformPair:
    """Register two images: a global search for the pose, an affine fit, and a greedy diffeomorphic warp.

    The images may have any position, orientation and contrast. Two single planes are registered in 2D. With the ANTs
    engine, the affine fit and the warp are those of ANTs (SyN), as in Skibbe et al. (2023).

    Parameters
    ----------
    fixed, moving
        One volume or one plane each, with an affine in RAS mm.
    settings
        The engine, the last stage, the smoothness and the working resolution.
    fixed_mask
        The fixed image's brain. Give it whenever either image includes the skull.
    moving_valid
        False where the moving image must be left out. Masks and channels may have grids of their own.
    channels
        Further pairs of images, whose squared difference the deformable stage minimises.
    landmarks
        Corresponding points, each set of shape (n, 3), in RAS mm.
    start
        The 4 × 4 matrix from fixed to moving points of an earlier fit. It is refined without a global search.
    seed
        Seeds the sampling of patches in the linear stage.
    device
        The PyTorch device.

    Returns
    -------
    The transforms in both directions. Neither includes a reflection.
    """
    check_images(fixed, moving)
    check_channels(channels)
    if landmarks is not None:
        check_landmarks(landmarks, fixed, moving)
    extra = [channel.fixed for channel in channels], [channel.moving for channel in channels]
    still = prepare(fixed, "fixed", settings, other=moving.grid, region=fixed_mask, extra=extra[0], device=device)
    normal = still.frame[:3, 2]
    mobile = prepare(
        moving, "moving", settings, other=fixed.grid, valid=moving_valid, extra=extra[1], normal=normal, device=device
    )
    # The images are compared on the source's voxels. Those must be the part's, if one is only a part of the other.
    order = -1 if is_part_of(mobile, still) else 1
    source, target = (still, mobile)[::order]
    penalty = None
    if landmarks is not None:
        ends = (still.to_local(landmarks.fixed_points), mobile.to_local(landmarks.moving_points))[::order]
        penalty = LandmarkPenalty(ends[0], ends[1], settings.landmark_weight)

    images, pose, same_contrast = _place(still, mobile, order, settings, penalty, seed, start)
    guides = Guides([channel.weight for channel in channels], penalty, same_contrast)
    if settings.engine == "ants":
        from bmcr_app.registration.ants_engine import run_ants

        matrix, field = run_ants(images[0], images[1], pose.matrix, settings, guides, seed)
    else:
        voxels_mm = [float(volume.grid.spacing.min()) for volume in (fixed, moving)][::order]
        matrix, field = _fit(images, pose, voxels_mm, source.length, settings, guides, seed)
    pair = to_world(source, target, matrix, field)
    return pair if order == 1 else pair.inverse()
