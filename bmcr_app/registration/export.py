"""From an engine's matrix and field to transforms between the two images' worlds."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.registration.fields import fade_out, invert
from bmcr_app.registration.preparation import PreparedImage
from bmcr_app.spaces.transforms import Displacement, Linear, Transform, TransformPair


def _displacement(field: Tensor, extent: Array, frame: Array) -> Displacement:
    vectors = field.movedim(0, -1).cpu().numpy() @ frame[:3, : len(field)].T.astype(np.float32)
    if len(field) == 2:
        vectors, extent = vectors[:, :, None], np.r_[extent, extent.max()]
    spacing = extent / vectors.shape[:3]
    local = np.diag([*spacing, 1.0])
    local[:3, 3] = (spacing - extent) / 2
    return Displacement(Grid(vectors.shape[:3], frame @ local), vectors)


def from_world(source: PreparedImage, target: PreparedImage, world: Array) -> Array:
    """An engine's matrix, from one between the two images' worlds."""
    used = [*range(len(source.image.shape)), 3]
    return (np.linalg.inv(target.frame) @ world @ source.frame)[np.ix_(used, used)]


def to_world(source: PreparedImage, target: PreparedImage, matrix: Array, field: Tensor | None) -> TransformPair:
    """The pair in which the source is the fixed image."""
    local, used = np.eye(4), [*range(len(matrix) - 1), 3]
    local[np.ix_(used, used)] = matrix
    world = target.frame @ local @ np.linalg.inv(source.frame)
    there, back = Linear(world), Linear(np.linalg.inv(world))
    if field is None:
        return TransformPair(Transform((there,)), Transform((back,)))
    field, extent = fade_out(field, source.image.extent)
    forward, inverse = (_displacement(one, extent, source.frame) for one in (field, invert(field, extent)))
    return TransformPair(Transform((forward, there)), Transform((back, inverse)))
