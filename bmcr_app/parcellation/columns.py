"""Cortical columns: for each voxel of the cortex, the voxel of the grey-white boundary beneath it (its `foot`)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.cortex.borders import SIDES, find_borders
from bmcr_app.cortex.lattice import interpolate, lengths, touching, unit
from bmcr_app.cortex.masks import Tissues, prepare_tissues
from bmcr_app.cortex.paths import CHUNK, solve_flow, trace
from bmcr_app.parcellation.tracking import Peaks, track
from bmcr_app.spaces.midline import find_midline
from bmcr_app.spaces.resample import sample_nearest

MAX_CORTEX_VOXELS = 10_000_000
REACH_MM = 0.6
"""A label or a streamline's end this near the cortex belongs to the nearest column."""

_LOCAL_SAMPLES = 8
_LOCAL_BATCH = 4096
_LONGEST_COLUMN_MM = 4.0
_ASTRAY_MM = 1.0
_SMOOTHING_MM = 0.2


@dataclass(frozen=True, eq=False)
class Columns:
    """One column for each boundary voxel. `feet` are their places, and `inward` points into the white matter there.

    `tree` holds the places of the voxels of `cortex`, `ends` where the way down from each one meets the white matter,
    and `owners` the column of each.
    """

    cortex: Volume
    tree: KDTree
    ends: Array
    owners: Array
    feet: Array
    inward: Array
    midline_mm: float | None
    repairs: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.feet)

    @property
    def hemispheres(self) -> dict[str, Array]:
        """Which columns lie on each side. Cortex without a midline is one side, with an empty name."""
        if self.midline_mm is None:
            return {"": np.ones(len(self), bool)}
        left = self.feet[:, 0] < self.midline_mm
        return {hemi: own for hemi, own in (("L", left), ("R", ~left)) if own.any()}

    def at(self, points: Array, reach_mm: float = REACH_MM) -> Array:
        """The column that holds each world point or lies within reach of it, or else -1."""
        return np.append(self.owners, -1)[self.tree.query(points, distance_upper_bound=reach_mm)[1]]

    def nearest(self, mask: Array, reach_mm: float = REACH_MM) -> Array:
        """For each voxel of a mask, the number of the nearest cortical voxel; one past the last if out of reach."""
        inside = self.cortex.data[mask]
        beside = self.cortex.grid.to_world(np.argwhere(mask & ~self.cortex.data))
        found = np.empty(len(inside), np.intp)
        found[inside] = np.flatnonzero(mask[self.cortex.data])
        found[~inside] = self.tree.query(beside, distance_upper_bound=reach_mm)[1]
        return found

    def of_voxels(self, mask: Array, reach_mm: float = REACH_MM) -> Array:
        """`at`, for the voxels of a mask on the cortex's grid."""
        return np.append(self.owners, -1)[self.nearest(mask, reach_mm)]


def _midline_of(tissues: Tissues) -> float | None:
    """The plane of symmetry, unless the cortex runs on through it, as in one hemisphere or a block of tissue."""
    x = find_midline(Volume((tissues.cortex | tissues.white).astype(np.float32), tissues.grid.affine))[0]
    across = tissues.grid.to_world(np.argwhere(tissues.cortex & touching(tissues.white)))[:, 0] - x
    width = max(0.25, float(tissues.grid.spacing[0]))
    return x if np.mean(np.abs(across) <= width) < 0.5 * 2 * width / max(np.ptp(across), width) else None


def _laplace_paths(tissues: Tissues, points: Array, midline_mm: float | None) -> tuple[Array, Array]:
    """Where the path down from each point ends (NaN if it is lost), and the direction in which it sets out."""
    ends = np.full(points.shape, np.nan)
    inward = np.zeros(points.shape)
    for hemi in SIDES if midline_mm is not None else (None,):
        own = np.flatnonzero(SIDES[hemi] * (points[:, 0] - midline_mm) > 0) if hemi else np.arange(len(points))
        if len(own) < 0.02 * len(points):
            continue
        flow = solve_flow(find_borders(tissues, midline_mm or 0.0, hemi))
        grid = flow.borders.grid
        for rows in np.split(own, range(CHUNK, len(own), CHUNK)):
            starts = grid.to_index(points[rows])
            paths = trace(flow, starts, upward=False)
            ends[rows[paths.arrived]] = grid.to_world(paths.points[paths.arrived, -1])
            inward[rows] = -unit(interpolate(flow.field, starts)[:, :3] @ grid.affine[:3, :3].T)
    return ends, inward


def laplace_columns(cortex: Volume, white: Volume, midline_mm: float | None = None) -> Columns:
    """Find cortical columns along the streamlines of Laplace's equation.

    Parameters
    ----------
    cortex, white
        Masks. The columns lie on the cortex mask's grid.
    midline_mm
        The x of the midsagittal plane. If it is not given, it is estimated.

    Returns
    -------
    For each voxel of the cortex, the voxel of the grey-white boundary beneath it.

    References
    ----------
    Jones et al. (2000), Human Brain Mapping 11: 12–32.
    """
    if (size := np.count_nonzero(cortex.data)) > MAX_CORTEX_VOXELS:
        raise DataError(
            f"The cortex has {size:,} voxels, above the limit of {MAX_CORTEX_VOXELS:,}. Use a coarser grid."
        )
    tissues = prepare_tissues(cortex, white)
    midline_mm = _midline_of(tissues) if midline_mm is None else midline_mm
    points = cortex.grid.to_world(np.argwhere(tissues.source.data))
    ends, inward = _laplace_paths(tissues, points, midline_mm)
    lost = np.isnan(ends[:, 0])
    if lost.mean() > 0.5:
        raise DataError("Most of the cortex has no path to the white matter. Give masks that touch without a gap.")
    if lost.any():
        ends[lost] = ends[~lost][KDTree(points[~lost], balanced_tree=False).query(points[lost])[1]]
    tree = KDTree(points, balanced_tree=False)
    boundary, owners = np.unique(tree.query(ends)[1], return_inverse=True)
    owners[boundary] = np.arange(len(boundary))
    return Columns(tissues.source, tree, ends, owners, points[boundary], inward[boundary], midline_mm, tissues.repairs)


def _smoothed(values: Array, cortex: Volume) -> Array:
    """A vector for each cortical voxel, averaged with those of its neighbours in the cortex."""
    inside = cortex.data[bounding_box(cortex.data)]

    def blurred(own: Array | float) -> Array:
        image = np.zeros(inside.shape, np.float32)
        image[inside] = own
        return ndimage.gaussian_filter(image, _SMOOTHING_MM / cortex.grid.spacing, mode="constant")[inside]

    return np.column_stack([blurred(component) for component in values.T]) / blurred(1.0)[:, None]


def tracked_columns(columns: Columns, peaks: Peaks, rng: np.random.Generator) -> tuple[Columns, float]:
    """Refine cortical columns by local probabilistic tractography towards the white matter.

    A voxel is assigned to the mean point at which its streamlines leave the cortex. Tangential ones are not counted.
    The offset from the Laplace column is smoothed, because so few streamlines would make the borders noisy.

    Parameters
    ----------
    columns
        The Laplace columns, which the voxels keep where tracking fails.
    peaks
        The fibre directions.
    rng
        Drives the tracking.

    Returns
    -------
    The columns, and the fraction of the cortex that tractography placed.

    References
    ----------
    Liu et al. (2018), NeuroImage 169: 106–116, section 2.2.2.
    """
    points, owners = columns.tree.data, columns.owners.copy()
    above = np.flatnonzero(lengths(points - columns.feet[owners]) > 0)
    placed, shifts = 0, np.zeros(points.shape)
    for rows in np.split(above, range(_LOCAL_BATCH, len(above), _LOCAL_BATCH)):
        starts, expected = (np.repeat(at, _LOCAL_SAMPLES, axis=0) for at in (points[rows], columns.feet[owners[rows]]))
        trail, sizes = track(
            peaks,
            starts,
            unit(expected - starts),
            rng,
            longest_mm=_LONGEST_COLUMN_MM,
            goes_on=lambda at, _: sample_nearest(columns.cortex, at),
        )
        ends = trail[sizes - 1, np.arange(len(sizes))]
        arrived = ~sample_nearest(columns.cortex, ends) & (lengths(ends - expected) < _ASTRAY_MM)
        arrived &= lengths(ends - expected) < lengths(ends - starts) + peaks.step_mm  # not out through the pia
        counts = arrived.reshape(-1, _LOCAL_SAMPLES).sum(axis=1)
        sums = (ends * arrived[:, None]).reshape(-1, _LOCAL_SAMPLES, 3).sum(axis=1)
        sure = counts >= _LOCAL_SAMPLES / 2
        shifts[rows[sure]] = sums[sure] / counts[sure, None] - columns.ends[rows[sure]]
        placed += int(sure.sum())
    ends = columns.ends.copy()
    ends[above] += _smoothed(shifts, columns.cortex)[above]
    owners[above] = KDTree(columns.feet).query(ends[above])[1]
    return replace(columns, ends=ends, owners=owners), placed / max(len(above), 1)
