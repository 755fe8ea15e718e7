"""Register one image to another: the entry point of both engines."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from bmcr_app.core.volume import Volume
from bmcr_app.registration.deformable import deform
from bmcr_app.registration.export import to_world
from bmcr_app.registration.heads import for_moving_head, stripped
from bmcr_app.registration.inputs import (
    Channel,
    Guides,
    Landmarks,
    Springs,
    check_channels,
    check_images,
    check_landmarks,
)
from bmcr_app.registration.linear import Guess, find_pose, polish
from bmcr_app.registration.scene import header_turn, is_part_of, prepare
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.transforms import TransformPair

__all__ = ["Channel", "Landmarks", "register"]

_DEFAULTS = RegistrationSettings()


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
    seed: int = 0,
    device: str = "cpu",
) -> TransformPair:
    """Both transforms between two images, which may lie anywhere and differ in contrast. Neither ever mirrors.

    `fixed_mask` is the fixed image's brain; give it whenever either image shows a head. `moving_valid` is False where
    the moving image must be left out. Masks and channels may have grids of their own. Two single planes are
    registered in 2D.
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
    images = (stripped(still), mobile.image)[::order]
    springs = None
    if landmarks is not None:
        ends = (still.to_local(landmarks.fixed_points), mobile.to_local(landmarks.moving_points))[::order]
        springs = Springs(ends[0], ends[1], settings.landmark_weight)

    guess = Guess(header_turn(source, target), source.length, target.length / source.length)
    matrix, scale = find_pose(images[0], images[1], guess, settings, springs, seed)
    if (beside_head := for_moving_head(still, mobile, np.linalg.matrix_power(matrix, order))) is not None:
        images = (beside_head, mobile.image)[::order]
    guides, field = Guides([channel.weight for channel in channels], springs), None
    if settings.engine == "ants":
        from bmcr_app.registration.ants_engine import run_ants

        matrix, field = run_ants(images[0], images[1], matrix, settings, guides, seed)
    else:
        matrix = polish(images[0], images[1], matrix, scale, source.length, settings, springs, seed)
        if settings.transform == "deformable":
            field = deform(images[0], images[1], matrix, source.length, settings, guides)
    pair = to_world(source, target, matrix, field)
    return pair if order == 1 else pair.inverse()
