"""Connectivity profiles: where the streamlines of each column go, as sparse counts in cubes of the brain."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bmcr_app.core.geometry import Array
from bmcr_app.core.streamlines import Streamlines
from bmcr_app.core.volume import bounding_box
from bmcr_app.parcellation.columns import Columns
from bmcr_app.parcellation.settings import ProfileSettings
from bmcr_app.parcellation.tracking import Peaks, track
from bmcr_app.spaces.midline import upright_grid
from bmcr_app.spaces.resample import sample_nearest

_STATIONS = 1 - 0.5 * ((np.arange(12) + 0.5) / 12) ** 3
"""Where along a streamline it is counted: mostly near its far end, since its first part only tells where it began."""
_MARGIN_MM = 20.0
_BATCH = 16_384
_LONGEST_MM = 60.0
_ENTRY_MM = 1.0
_WANTED_STREAMLINES = 80
_POOL_MM, _POOL_COLUMNS = 0.8, 64

Visits = tuple[Array, Array]
"""For each streamline, its column and its points (n, stations, 3)."""


@dataclass(frozen=True, eq=False)
class Profiles:
    """Counts (columns, cubes) of two random halves of the streamlines, so that one can check what the other says."""

    halves: tuple[sparse.csr_array, sparse.csr_array]

    @property
    def streamlines(self) -> Array:
        """How many each column has."""
        return (self.halves[0].sum(axis=1) + self.halves[1].sum(axis=1)) / len(_STATIONS)

    def of(self, rows: Array) -> Profiles:
        """Some of the columns, with only the cubes that they reach."""
        first, second = (half[rows] for half in self.halves)
        used = np.flatnonzero(first.sum(axis=0) + second.sum(axis=0))
        return Profiles((first[:, used], second[:, used]))


def unit_rows(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.diags_array(1 / np.sqrt(matrix.power(2).sum(axis=1)).clip(1e-12)) @ matrix


def neighbourhoods(feet: Array, count: int, reach_mm: float = _POOL_MM) -> sparse.csr_array:
    """Ones that join each column to the nearest `count` within reach, of which it is the first itself."""
    near = KDTree(feet).query(feet, range(1, count + 1), distance_upper_bound=reach_mm)[1]
    rows = np.nonzero(near < len(feet))[0]
    found = near[near < len(feet)]
    return sparse.csr_array((np.ones(len(rows), np.float32), (rows, found)), shape=(len(feet),) * 2)


def pooling(feet: Array, streamlines: Array) -> sparse.csr_array:
    """The matrix that adds to each column as many neighbours as give a steady profile."""
    return neighbourhoods(feet, int(min(np.ceil(_WANTED_STREAMLINES / max(streamlines.mean(), 1e-9)), _POOL_COLUMNS)))


def _count(visits: Iterable[Visits], columns: Columns, target_mm: float, rng: np.random.Generator) -> Profiles:
    box = columns.cortex.grid.crop(bounding_box(columns.cortex.data))
    cubes = upright_grid(box, target_mm)
    margin = int(_MARGIN_MM / target_mm)
    shape = np.array(cubes.shape) + 2 * margin
    size = (2 * len(columns), int(np.prod(shape)))
    piles: list[sparse.csr_array] = []
    for owners, points in visits:
        # Without the scatter, the faces between cubes would look like borders between profiles.
        places = cubes.to_index(points) + (margin + 0.5) + 0.5 * rng.standard_normal(points.shape, np.float32)
        targets = np.ravel_multi_index(tuple(places.reshape(-1, 3).astype(np.intp).T), tuple(shape), mode="clip")
        rows = np.repeat(2 * owners + rng.integers(2, size=len(owners)), len(_STATIONS))
        piles.append(sparse.csr_array((np.ones(len(rows), np.float32), (rows, targets)), shape=size))
        while len(piles) > 1 and piles[-2].nnz <= 2 * piles[-1].nnz:  # adding to one sum would take quadratic time
            piles.append(piles.pop() + piles.pop())
    counts = sum(piles, sparse.csr_array(size, dtype=np.float32))
    return Profiles((counts[::2], counts[1::2]))


def profiles_from_streamlines(
    batches: Iterable[Streamlines], columns: Columns, settings: ProfileSettings, rng: np.random.Generator
) -> Profiles:
    """Compute connectivity profiles from a tractogram. A streamline counts for the column at each of its ends.

    Parameters
    ----------
    batches
        The streamlines, in RAS mm.
    columns
        The cortical columns.
    settings
        The size of the target cubes, and the minimum length of a streamline.
    rng
        Splits the streamlines into two halves, and jitters their points.

    Returns
    -------
    Sparse counts (columns, cubes) for each half.
    """

    def visits() -> Iterator[Visits]:
        for batch in batches:
            along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(batch.points, axis=0), axis=1), dtype=float)]
            stops = np.cumsum(batch.sizes)
            span = along[np.column_stack([stops - batch.sizes, stops - 1])]
            long = span[:, 1] - span[:, 0] >= settings.min_length_mm
            ends = batch.ends
            for end in (0, 1):
                owners = columns.at(ends[:, end])
                kept = long & (owners >= 0)
                places = span[kept, end, None] * (1 - _STATIONS) + span[kept, 1 - end, None] * _STATIONS
                yield owners[kept], np.stack([np.interp(places, along, axis) for axis in batch.points.T], axis=-1)

    return _count(visits(), columns, settings.target_mm, rng)


def profiles_from_peaks(
    peaks: Peaks, columns: Columns, settings: ProfileSettings, rng: np.random.Generator, wanted: Array | None = None
) -> Profiles:
    """Compute connectivity profiles by probabilistic tracking from the grey-white boundary back to the cortex.

    Parameters
    ----------
    peaks
        The fibre directions.
    columns
        The cortical columns.
    settings
        The streamlines per seed, their minimum length, and the size of the target cubes.
    rng
        Drives the tracking, and splits the streamlines into two halves.
    wanted
        A boolean mask of the columns to seed from. By default all.

    Returns
    -------
    Sparse counts (columns, cubes) for each half.
    """
    seeds = np.repeat(np.arange(len(columns)) if wanted is None else np.flatnonzero(wanted), settings.samples)
    grid = columns.cortex.grid

    def goes_on(points: Array, travelled_mm: float) -> Array:
        return ~sample_nearest(columns.cortex, points) if travelled_mm > _ENTRY_MM else np.ones(len(points), bool)

    def visits() -> Iterator[Visits]:
        for owners in np.split(seeds, range(_BATCH, len(seeds), _BATCH)):
            inward = columns.inward[owners]
            scatter = (rng.random((len(owners), 3)) - 0.5) @ grid.affine[:3, :3].T
            starts = columns.feet[owners] + scatter + inward * grid.spacing.max()
            trail, sizes = track(peaks, starts, inward, rng, longest_mm=_LONGEST_MM, goes_on=goes_on)
            kept = np.flatnonzero((sizes - 1) * peaks.step_mm >= settings.min_length_mm)
            yield owners[kept], trail[np.rint((sizes[kept, None] - 1) * _STATIONS).astype(np.intp), kept[:, None]]

    return _count(visits(), columns, settings.target_mm, rng)
