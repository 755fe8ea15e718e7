"""Mirror images, and the midsagittal plane as the plane of best symmetry."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.registration.register import register
from bmcr_app.registration.settings import RegistrationSettings

_RIGID = RegistrationSettings(transform="rigid", search_poses=False, max_working_voxels=500_000)


def mirror(volume: Volume, midline_mm: float = 0.0) -> Volume:
    """The volume reflected about the plane x = `midline_mm`. No voxel is copied."""
    reflection = np.diag([-1.0, 1, 1, 1])
    reflection[0, 3] = 2 * midline_mm
    return Volume(volume.data, reflection @ volume.affine)


def midplane_frame(brain: Volume, centre: Array, *, seed: int = 0) -> Array:
    """The rigid matrix to the brain's world from a frame with the midsagittal plane at x = 0, and 0 near `centre`."""
    to_mirror = register(brain, mirror(brain), _RIGID, seed=seed).moving_to_fixed
    partners = to_mirror.map_points(centre + np.vstack([np.zeros(3), np.eye(3)])) * [-1, 1, 1]
    linear = partners[1:] - partners[0]
    normal = np.linalg.eigh(linear + linear.T)[1][:, 0]  # the direction that the reflection reverses
    frame = np.eye(4)
    frame[:3, :3] = Rotation.align_vectors([normal * np.copysign(1, normal[0])], [[1, 0, 0]])[0].as_matrix()
    frame[:3, 3] = centre + normal * (normal @ (partners[0] - centre)) / 2
    return frame
