"""Maps of the axons' main direction within the plane of the sections.

An axon has no sign, so directions are averaged as orientation tensors. Within a plane, such a tensor is a length and
a vector at twice the angle. The vector's size over that length is the coherence: 1 for parallel axons, and 0 where no
direction prevails.
"""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.resample import average_for
from bmcr_app.spaces.sampling import Box, Sampler, blocks_of, slabs_of
from bmcr_app.spaces.transforms import TransformPair

_Piece = tuple[Box, Array, Array]
"""A box of a map, which of its voxels have axons, and their vectors. Voxels are in the order of `ravel("F")`."""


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


def _assemble(pieces: list[_Piece], grid: Grid) -> Volume:
    """The map is as large as the three that it is made from, so it is put together only once they are let go."""
    vectors = np.zeros((*grid.shape, 3), np.float32, order="F")
    while pieces:
        box, has_axons, found = pieces.pop()
        for axis in np.flatnonzero(found.any(axis=0)):  # zeros that are never touched take no memory
            part = vectors[*box, axis].T
            part[has_axons.reshape(part.shape)] = found[:, axis]
    return Volume(vectors, grid.affine)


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
    grid, pieces = length.grid, list[_Piece]()
    for planes, _ in slabs_of(grid):
        tensor = [one.data[:, :, planes].ravel("F") for one in (length, cosine, sine)]
        if (has_axons := tensor[0] > 0).any():
            found = _scaled(*_main_direction([one[has_axons] for one in tensor], axes))
            pieces.append((np.s_[:, :, planes], has_axons, found.astype(np.float32)))
    del length, cosine, sine, tensor
    return _assemble(pieces, grid)


def _tensor_parts(orientation: Volume, length: Volume, axes: Array) -> tuple[Volume, Volume]:
    """The inverse of `orientation_map`."""
    cosine, sine = (np.zeros(length.data.shape, np.float32, order="F") for _ in range(2))
    for planes, _ in slabs_of(length.grid):
        has_axons = length.data.T[planes] > 0  # transposed, the voxels come in the order of a file
        along, across = axes @ np.stack([component[planes][has_axons] for component in orientation.data.T])
        doubled, size = 2 * np.arctan2(across, along), length.data.T[planes][has_axons] * np.hypot(along, across)
        cosine.T[planes][has_axons], sine.T[planes][has_axons] = size * np.cos(doubled), size * np.sin(doubled)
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
    tensor = [length, *_tensor_parts(orientation, length, axes)]
    del orientation, length
    for index in range(len(tensor)):  # one at a time, to hold no more than one further copy
        tensor[index] = average_for(tensor[index], grid, pair.moving_to_fixed)
    pieces, step_mm = list[_Piece](), grid.spacing.min() / 2
    for box, block in blocks_of(grid):
        points = pair.moving_to_fixed.map_grid(block)
        lengths = Sampler(tensor[0].grid, points).linear(tensor[0].data)
        if (has_axons := lengths > 0).any():
            points = points[:, has_axons]
            sampler = Sampler(tensor[0].grid, points)
            parts = [lengths[has_axons], *(sampler.linear(one.data) for one in tensor[1:])]
            directions, coherence = _main_direction(parts, axes)
            ahead, behind = (pair.fixed_to_moving.map_columns(points + way * step_mm * directions.T) for way in (1, -1))
            pieces.append((box, has_axons, _scaled((ahead - behind).T, coherence).astype(np.float32)))
    del tensor
    return _assemble(pieces, grid)
