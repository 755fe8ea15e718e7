"""Columns planted in a template's cortex, as cylinders along its normals. Nothing here knows the flat map."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from bmcr_app.core.volume import Volume


@dataclass
class Columns:
    centres: np.ndarray
    axes: np.ndarray
    widths: np.ndarray
    heights: np.ndarray
    """In multiples of the ground."""
    soft: np.ndarray
    """A Gaussian of that full width at half maximum, where the others are discs."""
    thicknesses: np.ndarray


def choose_columns(rng, depth, thickness, count, *, apart_mm=2.0, where=lambda points: points[:, 0] < 0):
    """At mid-thickness, anywhere in the cortex, its rim and its folds included."""
    voxels = np.argwhere(np.abs(depth.data - 0.5) < 0.05)
    voxels = rng.permutation(voxels[where(depth.grid.to_world(voxels))])
    points, chosen = depth.grid.to_world(voxels), [0]
    for row in range(len(points)):
        if len(chosen) < count and np.linalg.norm(points[chosen] - points[row], axis=1).min() > apart_mm:
            chosen.append(row)
    filled = depth.data[tuple(ndimage.distance_transform_edt(depth.data == 0, return_indices=True)[1])]
    slopes = np.column_stack([own[tuple(voxels[chosen].T)] for own in np.gradient(filled)])
    axes = slopes @ np.linalg.inv(depth.affine[:3, :3])
    count = len(chosen)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    sizes = rng.uniform(0.3, 1, count), rng.uniform(2, 8, count)
    return Columns(points[chosen], axes, *sizes, np.arange(count) % 2 == 0, thickness.data[tuple(voxels[chosen].T)])


def smooth_field(rng, points, wavelength_mm=6.0):
    """Around 0.02, and from about a third of that to three times."""
    waves = rng.normal(size=(3, 12))
    waves *= 2 * np.pi / wavelength_mm * rng.uniform(0.3, 1, 12) / np.linalg.norm(waves, axis=0)
    return 0.02 * np.exp(
        0.5 * np.cos(points @ waves.astype("f4") + rng.uniform(0, 7, 12).astype("f4")).sum(axis=1) / 6**0.5
    )


def planted_density(rng, depth, columns, *, spacing_mm=0.1, noise=0.5):
    """Each voxel scatters by `noise` of its value."""
    cortex = depth.with_data(ndimage.binary_dilation(depth.data > 0))
    grid = depth.grid.with_spacing(spacing_mm)
    lines = np.rint(depth.grid.to_index(grid.to_world(np.arange(max(grid.shape))[:, None] * np.ones(3)))).astype(int)
    inside = cortex.data[np.ix_(*(lines[:n, i].clip(0, depth.grid.shape[i] - 1) for i, n in enumerate(grid.shape)))]
    points = grid.to_world(np.argwhere(inside)).astype("f4")
    values = smooth_field(rng, points)
    if columns is not None:
        factor, tree = np.ones(len(points)), KDTree(points, balanced_tree=False)
        for centre, axis, width, height, soft, thickness in zip(*vars(columns).values(), strict=True):
            reach_mm = thickness / 2 + spacing_mm
            near = np.array(tree.query_ball_point(centre, np.hypot(reach_mm, 1.3 * width)))
            along = (points[near] - centre) @ axis
            radius = np.linalg.norm(points[near] - centre - along[:, None] * axis, axis=1) / (width / 2)
            factor[near] += height * (0.5**radius**2 if soft else radius < 1) * (np.abs(along) < reach_mm)
        values = values * factor
    data = np.zeros(grid.shape, np.float32)
    data[inside] = values * (rng.gamma(noise**-2, noise**2, len(values)) if noise else 1)
    return Volume(data, grid.affine)


def score(columns, centres, widths):
    """A patch is true if it is the nearest to a column's axis, within that column's radius or 0.25 mm."""
    offsets = np.reshape(centres, (1, -1, 3)) - columns.centres[:, None]
    along = np.einsum("cpi,ci->cp", offsets, columns.axes)
    gaps = np.where(np.abs(along) < 0.5, np.sqrt(((offsets**2).sum(axis=2) - along**2).clip(0)), np.inf)
    found = gaps.min(axis=1) < np.maximum(columns.widths / 2, 0.25)
    matches = gaps.argmin(axis=1)[found]
    errors = np.asarray(widths)[matches] / columns.widths[found] - 1
    return {
        "planted": len(found),
        "found": int(found.sum()),
        "reported": len(widths),
        "true": len(set(matches)),
    }, errors
