"""Small operations on voxel arrays whose outermost voxels are never of interest."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume


def face_steps(shape: tuple[int, ...]) -> list[tuple[int, int, int]]:
    """Axis, sign and offset in the flattened array of a voxel's six neighbours."""
    strides = (shape[1] * shape[2], shape[2], 1)
    return [(axis, sign, sign * strides[axis]) for axis in range(3) for sign in (-1, 1)]


def touching(mask: Array) -> Array:
    """Voxels in the mask, or sharing a face with it."""
    grown = mask.copy(order="K")
    for axis in range(3):
        source, target = np.moveaxis(mask, axis, 0), np.moveaxis(grown, axis, 0)
        target[1:] |= source[:-1]
        target[:-1] |= source[1:]
    return grown


def extend(values: Array, known: Array, layers: int) -> Array:
    """Give each layer of voxels around `known` the mean of its known neighbours, in place. Returns what is known."""
    flat = values.reshape(known.size, -1, copy=False)
    for _ in range(layers):
        grown = touching(known)
        new = np.flatnonzero(grown & ~known)
        total = np.zeros((len(new), flat.shape[1]), np.float32)
        count = np.zeros((len(new), 1), np.float32)
        for _, _, offset in face_steps(known.shape):
            weight = known.take(new + offset, mode="clip")[:, None]
            total += flat.take(new + offset, axis=0, mode="clip") * weight
            count += weight
        flat[new] = total / count
        known = grown
    return known


def interpolate(values: Array, indices: Array) -> Array:
    """Trilinear values (n, channels) of a contiguous 4D array at indices (n, 3), which are held to its extent.

    All channels share the index arithmetic, which makes this several times faster than `map_coordinates`.
    """
    shape = np.array(values.shape[:3], np.float32)
    held = np.clip(indices.astype(np.float32, copy=False), 0, shape - 1)
    corner = np.minimum(np.floor(held), shape - 2)
    u, v, w = np.ascontiguousarray((held - corner).T)[:, :, None]
    row = values.shape[1] * values.shape[2]
    column = values.shape[2]
    whole = corner.astype(np.intp)
    first = whole[:, 0] * row + whole[:, 1] * column + whole[:, 2]
    flat = values.reshape(-1, values.shape[3])

    def blend(low: Array, high: Array, share: Array) -> Array:
        high -= low
        high *= share
        high += low
        return high

    a, b, c, d = (
        blend(flat.take(first + offset, axis=0), flat.take(first + (offset + 1), axis=0), w)
        for offset in (0, column, row, row + column)
    )
    return blend(blend(a, b, v), blend(c, d, v), u)


def lengths(vectors: Array) -> Array:
    """Length along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def unit(vectors: Array) -> Array:
    """Vectors of length 1, or 0 where they had none."""
    return vectors / np.maximum(lengths(vectors), 1e-20)[..., None]


def slope_at(values: Array, mask: Array) -> Array:
    """Central differences (n, 3) at the voxels of a mask."""
    voxels = np.flatnonzero(mask)
    offsets = [offset for _, sign, offset in face_steps(mask.shape) if sign > 0]
    return np.column_stack([values.take(voxels + offset) - values.take(voxels - offset) for offset in offsets]) / 2


def transposed(volume: Volume) -> Volume:
    """The same voxels with the axes reversed. A slab of a NIfTI image is then one run of memory."""
    return Volume(volume.data.T, volume.affine[:, [2, 1, 0, 3]])
