"""Divide regions by their connections, on the grey-white boundary (Liu et al. 2018, section 2.4.1)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.parcellation.columns import Columns
from bmcr_app.parcellation.mirror import reflect
from bmcr_app.parcellation.overlap import Overlap, renumber
from bmcr_app.parcellation.profiles import Profiles, neighbourhoods, pooling
from bmcr_app.parcellation.settings import SplitSettings
from bmcr_app.parcellation.spectral import Spectrum
from bmcr_app.parcellation.validity import Transects, vote
from bmcr_app.parcellation.voting import majority
from bmcr_app.spaces.resample import sample_nearest

_LEAST_COLUMNS = 32
_SMOOTHED_OVER = 9
_WITHOUT_VOTE = {
    0: "no count has clear borders and large clusters",
    1: "no other count has clear borders and large clusters",
}


@dataclass(frozen=True)
class Candidate:
    """One count of clusters. `objection` is empty if it could be voted for."""

    count: int
    smallest_mm3: float
    contrast: float
    objection: str
    votes: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Division:
    """A cluster from 1 for each column of a region, the counts that were tried, best first, and any remark."""

    clusters: Array
    candidates: list[Candidate] = field(default_factory=list)
    remark: str = ""

    @property
    def count(self) -> int:
        return len(np.unique(self.clusters))


def _fill(feet: Array, clusters: Array) -> Array:
    """Give each column of cluster 0 the cluster of the nearest that has one."""
    known, filled = clusters != 0, clusters.copy()
    filled[~known] = clusters[known][KDTree(feet[known]).query(feet[~known])[1]]
    return filled


def _solutions(feet: Array, counts: sparse.csr_array, most: int, seed: int) -> tuple[Spectrum, Array, dict[int, Array]]:
    """The spectrum, the columns that it covers, and the clusters of all columns for each count up to `most`."""
    known = np.flatnonzero(np.diff(counts.indptr))
    spectrum = Spectrum.of(counts[known], most, seed)
    groups, neighbours = neighbourhoods(feet, _SMOOTHED_OVER).nonzero()
    solutions = {1: np.ones(len(feet), np.intp)}
    for count in range(2, most + 1):
        clusters = np.zeros(len(feet), np.intp)
        clusters[known] = 1 + spectrum.clusters(count, seed)
        clusters = _fill(feet, clusters)
        solutions[count] = majority(groups, clusters[neighbours], clusters)
    return spectrum, known, solutions


def _without_small(feet: Array, volumes: Array, clusters: Array, least_mm3: float) -> Array:
    """Share out clusters below the least volume among their neighbours, the smallest first."""
    while len(ids := np.unique(clusters)) > 1 and (sizes := np.bincount(clusters, volumes)[ids]).min() < least_mm3:
        clusters = _fill(feet, clusters * (clusters != ids[sizes.argmin()]))
    return clusters


def _objection(smallest_mm3: float, contrast: float, settings: SplitSettings) -> str:
    if smallest_mm3 <= 0 or smallest_mm3 < settings.min_volume_mm3:
        return "a cluster is too small"
    return "" if contrast >= settings.min_contrast or not settings.min_contrast else "a border has no contrast"


def divide(
    feet: Array, volumes: Array, profiles: Profiles, settings: SplitSettings, seed: int, count: int | None = None
) -> Division:
    """Cluster the columns of one region in one hemisphere, and choose the number of clusters.

    A number is a candidate only if its borders, found in half of the streamlines, are confirmed in the other half.
    Cluster validity indices then vote among the candidates.

    Parameters
    ----------
    feet
        The columns' positions on the grey-white boundary, with shape (n, 3), in RAS mm.
    volumes
        Their volumes in mm³.
    profiles
        Their connectivity profiles.
    settings
        The most clusters, their minimum volume and the minimum contrast of a border.
    seed
        Seeds the sampling and k-means.
    count
        A number of clusters that overrides the vote.

    Returns
    -------
    Each column's cluster, and every number that was tried with its votes or its fault.
    """
    whole = np.ones(len(feet), np.intp)
    rng = np.random.default_rng(seed)
    room = int(volumes.sum() / max(settings.min_volume_mm3, 1e-9))
    if room < 2:
        return Division(whole, remark=f"smaller than twice {settings.min_volume_mm3:g} mm³")
    if len(feet) < _LEAST_COLUMNS:
        return Division(whole, remark=f"only {len(feet)} of its voxels lie on the white matter")
    if min(np.count_nonzero(np.diff(half.indptr)) for half in profiles.halves) < _LEAST_COLUMNS:
        return Division(whole, remark="too few streamlines")
    most = max(min(settings.max_clusters, room), count or 0)
    pool, (first, second) = pooling(feet, profiles.streamlines), profiles.halves
    spectrum, known, solutions = _solutions(feet, pool @ (first + second), most + 1, seed)
    trial = _solutions(feet, pool @ first, most, seed)[2]
    transects = Transects.of(feet, second, rng)
    candidates = {}
    for k in range(2, most + 1):
        smallest = float(np.bincount(solutions[k], volumes, k + 1)[1:].min())
        contrast = transects.weakest_border(trial[k])
        candidates[k] = Candidate(k, smallest, contrast, _objection(smallest, contrast, settings))
    if len(standing := [k for k, candidate in candidates.items() if not candidate.objection]) > 1:
        covered = {k: clusters[known] for k, clusters in solutions.items()}
        for k, names in vote(spectrum.features, spectrum.values, covered, standing, rng).items():
            candidates[k].votes.extend(names)
    ranked = sorted(candidates.values(), key=lambda one: (bool(one.objection), -len(one.votes), one.count))
    if count is None:
        remark = _WITHOUT_VOTE.get(len(standing), "")
        return Division(solutions[ranked[0].count if standing else 1], ranked, remark)
    clusters = _without_small(feet, volumes, solutions[count], settings.min_volume_mm3)
    if len(np.unique(clusters)) < count:
        return Division(clusters, ranked, f"{count} were asked for, but some were too small")
    objection = candidates[count].objection if count > 1 else ""
    return Division(clusters, ranked, f"as asked, though {objection}" if objection else "as asked")


@dataclass(frozen=True, eq=False)
class Split:
    """The finer atlas, each new id's parent and its number there, and the divisions by parent and hemisphere."""

    labels: Volume
    parts: dict[int, tuple[int, int]]
    divisions: dict[tuple[int, str], Division]


def _numbered(feet: Array, clusters: Array, mirrored: tuple[Array, Array] | None) -> Array:
    """Clusters numbered from front to back, or like those of the other hemisphere, whose mirrored feet are given."""
    ids = sorted(np.unique(clusters).tolist(), key=lambda one: -feet[clusters == one, 1].mean())
    numbers = Overlap.of(clusters, mirrored[1][KDTree(mirrored[0]).query(feet)[1]]).one_to_one() if mirrored else {}
    taken = int(mirrored[1].max()) if mirrored else 0
    numbers |= {one: taken + n for n, one in enumerate([one for one in ids if one not in numbers], 1)}
    return renumber(clusters, numbers)


def split(
    labels: Volume,
    columns: Columns,
    profiles: Profiles,
    counts: Mapping[int, int | None],
    settings: SplitSettings,
    *,
    hemi: str | None = None,
    seed: int = 0,
) -> Split:
    """Divide regions by spectral clustering of their connectivity profiles.

    Clusters are found on the grey-white boundary, and extended to the pia along the columns.

    Parameters
    ----------
    labels
        The atlas, on the grid of the columns.
    columns
        The cortical columns.
    profiles
        Their connectivity profiles.
    counts
        By region id, the number of clusters, or None to let the validity indices vote.
    settings
        The most clusters, their minimum volume and the minimum contrast of a border.
    hemi
        Only this hemisphere, `L` or `R`.
    seed
        Seeds the sampling and k-means.

    Returns
    -------
    The finer atlas, whose new ids start past the old ones. A region left whole in a hemisphere keeps its id there.

    References
    ----------
    Liu et al. (2018), NeuroImage 169: 106–116, section 2.4.1.
    """
    result = labels.data.astype(np.int64)
    parts = dict[int, tuple[int, int]]()
    divisions = {}
    next_id = max(int(labels.data.max()), 0) + 1
    at_foot = sample_nearest(labels, columns.feet)
    members = np.isin(labels.data, list(counts))
    voxels = np.flatnonzero(members)
    regions = labels.data[members]
    owners = columns.of_voxels(members, np.inf)
    for region, count in counts.items():
        mirrored, numbers = None, set()
        for side, on_side in columns.hemispheres.items():
            rows = np.flatnonzero(on_side & (at_foot == region))
            own = (regions == region) & on_side[owners]
            if hemi not in (None, side) or not len(rows):
                continue
            feet = columns.feet[rows]
            # Where a border runs across columns, a voxel's own foot lies in the next region.
            nearest = KDTree(feet).query(columns.feet[owners[own]])[1]
            volumes = np.bincount(nearest, minlength=len(rows)) * labels.grid.voxel_volume
            division = divisions[region, side] = divide(feet, volumes, profiles.of(rows), settings, seed, count)
            if division.count > 1:
                clusters = _numbered(feet, division.clusters, mirrored)
                result.flat[voxels[own]] = next_id - 1 + clusters[nearest].astype(np.int64)
                numbers |= set(clusters.tolist())
                mirrored = reflect(feet, columns.midline_mm or 0), clusters
        parts |= {next_id - 1 + number: (region, number) for number in sorted(numbers)}
        next_id += len(numbers)
    return Split(labels.with_data(result), parts, divisions)
