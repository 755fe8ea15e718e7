"""What can guide a registration besides the two images, and the checks made before any long work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume

MAX_SIZE_RATIO = 20
MAX_LANDMARKS = 10_000
_FEWEST_PIXELS = 8


@dataclass(frozen=True, eq=False)
class Channel:
    """A further pair of like images, such as cortex masks, whose squared difference the deformable stage reduces."""

    fixed: Volume
    moving: Volume
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Matching points, each of shape (n, 3), in RAS mm."""

    fixed_points: Array
    moving_points: Array


@dataclass(frozen=True, eq=False)
class LandmarkPenalty:
    """Landmarks in the coordinates of the source and of the target, each of shape (n, dimensions)."""

    source: Array
    target: Array
    weight: float


@dataclass(frozen=True, eq=False)
class Guides:
    """What guides a registration besides intensity. The further channels' voxels are stored in the images."""

    channel_weights: Sequence[float]
    penalty: LandmarkPenalty | None
    same_contrast: bool
    blurred: bool = False
    """Whether one image was blurred to the other's resolution."""

    @property
    def is_guided(self) -> bool:
        """Whether there are landmarks or further channels."""
        return bool(self.penalty or self.channel_weights)


def check_images(fixed: Volume, moving: Volume) -> None:
    for name, volume in (("fixed", fixed), ("moving", moving)):
        if volume.data.ndim != 3 or sorted(volume.data.shape)[1] < _FEWEST_PIXELS:
            raise DataError(
                f"The {name} image has shape {volume.data.shape}. "
                f"Give one plane or one volume, at least {_FEWEST_PIXELS} pixels wide and high."
            )
    sizes = [float(volume.grid.extent.max()) for volume in (fixed, moving)]
    if max(sizes) > MAX_SIZE_RATIO * min(sizes):
        raise DataError(
            f"The fixed image is {sizes[0]:.4g} mm long and the moving one {sizes[1]:.4g} mm: they differ "
            f"{max(sizes) / min(sizes):,.0f}-fold in size. Correct the voxel size or its unit (µm, mm, m)."
        )


def check_channels(channels: Sequence[Channel]) -> None:
    for number, channel in enumerate(channels, start=1):
        if not 0 < channel.weight < np.inf:
            raise DataError(f"Extra channel {number} has the weight {channel.weight!r}. Give a number above 0.")


def check_landmarks(landmarks: Landmarks, fixed: Volume, moving: Volume) -> None:
    shapes = np.shape(landmarks.fixed_points), np.shape(landmarks.moving_points)
    if shapes[0] != shapes[1] or shapes[0][1:] != (3,) or not 0 < shapes[0][0] <= MAX_LANDMARKS:
        raise DataError(
            f"The fixed landmarks have shape {shapes[0]} and the moving ones {shapes[1]}. "
            f"Give x, y and z of the same 1 to {MAX_LANDMARKS:,} points in both images."
        )
    for name, volume, points in (("fixed", fixed, landmarks.fixed_points), ("moving", moving, landmarks.moving_points)):
        grid = volume.grid
        beyond = np.abs(grid.to_index(points) - (np.array(grid.shape) - 1) / 2) * grid.spacing - grid.extent / 2
        for row in np.flatnonzero(~(beyond <= 0.05 * grid.extent.max()).all(axis=1))[:1]:
            raise DataError(
                f"Landmark {row + 1}, at {np.round(points[row], 3).tolist()}, lies outside the {name} image. "
                "Give RAS millimetres: not voxel indices, µm or LPS."
            )
