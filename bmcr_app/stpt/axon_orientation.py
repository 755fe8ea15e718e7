"""Maps of the axons' main direction within the plane of the sections.

An axon has no sign, so directions are averaged as orientation tensors. Within a plane, such a tensor is a length and
a vector at twice the angle. The vector's size over that length is the coherence: 1 for parallel axons, and 0 where no
direction prevails.
"""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.resample import average_for, sample_linear
from bmcr_app.spaces.transforms import TransformPair


def section_axes(canvas: Grid) -> Array:
    """The unit RAS vectors along which the column and the row increase, as the rows of a 2 × 3 matrix."""
    return (canvas.affine[:3, :3] / canvas.spacing).T[[2, 1]]


def _main_direction(tensor: list[Array], axes: Array) -> tuple[Array, Array]:
    """Unit RAS vectors, and their coherences."""
    length, cosine, sine = tensor
    angle = np.arctan2(sine, cosine) / 2
    return np.column_stack([np.cos(angle), np.sin(angle)]) @ axes, np.minimum(np.hypot(cosine, sine) / length, 1)


def _scaled(directions: Array, coherence: Array) -> Array:
    """Of the two opposite vectors, that whose largest component is positive."""
    largest = np.take_along_axis(directions, np.abs(directions).argmax(axis=1)[:, None], axis=1)
    return directions * np.sign(largest) * (coherence / np.linalg.norm(directions, axis=1))[:, None]


def orientation_map(length: Volume, cosine: Volume, sine: Volume, axes: Array) -> Volume:
    """The main direction in each voxel, as an RAS vector whose size is the coherence.

    Parameters
    ----------
    length, cosine, sine : Volume
        Sums of axon length, and of length times the cosine and the sine of twice the angle to the first axis.
    axes : (2, 3) array
        From `section_axes`.

    Returns
    -------
    Volume
        With three components, which are 0 where there is no axon.
    """
    vectors, has_axons = np.zeros((*length.data.shape, 3), np.float32), length.data > 0
    vectors[has_axons] = _scaled(*_main_direction([one.data[has_axons] for one in (length, cosine, sine)], axes))
    return length.with_data(vectors)


def _tensor_parts(orientation: Volume, length: Volume, axes: Array) -> tuple[Volume, Volume]:
    """The inverse of `orientation_map`."""
    has_axons = length.data > 0
    along, across = axes @ orientation.data[has_axons].T
    doubled, size = 2 * np.arctan2(across, along), length.data[has_axons] * np.hypot(along, across)
    cosine, sine = np.zeros((2, *length.data.shape), np.float32)
    cosine[has_axons], sine[has_axons] = size * np.cos(doubled), size * np.sin(doubled)
    return length.with_data(cosine), length.with_data(sine)


def resample_orientation(orientation: Volume, length: Volume, axes: Array, grid: Grid, pair: TransformPair) -> Volume:
    """Resample an orientation map onto another space's grid.

    Tensors are averaged and interpolated, weighted by length. Their main direction is then reoriented by the
    transform's Jacobian (preservation of principal direction), so it stays within the warped section.

    Parameters
    ----------
    orientation : Volume
        From `orientation_map`, in the moving space of `pair`.
    length : Volume
        The length of axon in each of its voxels, in any unit.
    axes : (2, 3) array
        From `section_axes`.
    grid : Grid
        In the fixed space.
    pair : TransformPair

    Returns
    -------
    Volume
        Vectors in the fixed space's RAS, scaled by coherence.

    References
    ----------
    Alexander DC, et al. (2001). Spatial transformations of diffusion tensor magnetic resonance images. IEEE
    Transactions on Medical Imaging 20: 1131–1139.
    """
    tensor = [
        average_for(one, grid, pair.moving_to_fixed) for one in (length, *_tensor_parts(orientation, length, axes))
    ]
    vectors, step_mm = np.zeros((*grid.shape, 3), np.float32), grid.spacing.min() / 2
    for rows, slab in grid.slabs():
        points = pair.moving_to_fixed.map_points(slab.points())
        has_axons = sample_linear(tensor[0], points) > 0
        points = points[has_axons]
        directions, coherence = _main_direction([sample_linear(one, points) for one in tensor], axes)
        ahead, behind = (pair.fixed_to_moving.map_points(points + sign * step_mm * directions) for sign in (1, -1))
        vectors[rows][has_axons] = _scaled(ahead - behind, coherence)
    return Volume(vectors, grid.affine)
