"""One cell from its profiles in neighbouring planes, and the share of the cells that a series of planes shows."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from bmcr_app.core.geometry import Array

PROFILE = ("row", "column", "score", "height", "contrast")
"""What is known of a profile: its `height` above its surroundings, in counts, and that as a share of them."""
CELL = ("slot", "row", "column", "score", "height", "planes")
"""What is known of a merged cell. The slot is fractional; score and height are the highest of its profiles."""

_REACH_MM = 0.006  # a cell's radius: the centres of two cells in one plane are farther apart
_REACH_PIXELS = 1.5  # a peak may move to any neighbouring pixel
_LONGEST_IN_DEPTHS = 2  # out of focus, a bright cell shows well beyond its own depth
_VALLEY = 0.5  # of the lower peak; in real stacks one cell dims by a third from plane to plane
_LEAST_DEPTH_MM = 0.006  # no nucleus is flatter
_SURE_CONTRAST = 1.0
_ROUNDING = 1e-6

_TRACK = np.dtype(
    [
        ("at", float, 2),  # in mm, following the latest profiles
        ("moment", float, 3),
        ("weight", float),
        ("last", int),
        ("planes", int),
        ("score", float),
        ("peak", float),
        ("valley", float),  # the lowest height since the peak
        ("sure", bool),
    ]
)


def _nearest_pairs(tracks: Array, places: Array, reach_mm: float) -> tuple[Array, Array]:
    """Rows of both. Each place seeks its nearest track, and each track takes the nearest place that seeks it."""
    if not (len(tracks) and len(places)):
        return np.zeros(0, int), np.zeros(0, int)
    distances, nearest = KDTree(tracks).query(places, distance_upper_bound=reach_mm)
    near = np.flatnonzero(np.isfinite(distances))
    near = near[np.argsort(distances[near], kind="stable")]
    taken, first = np.unique(nearest[near], return_index=True)
    return taken, near[first]


def _extended(tracks: Array, slot: int, profiles: Array, places: Array) -> Array:
    """The tracks, each with one more profile."""
    _, _, score, height, contrast = profiles.T
    weight = np.maximum(height, _ROUNDING) ** 2
    tracks["at"] = np.where(tracks["planes"][:, None] > 0, (tracks["at"] + places) / 2, places)
    tracks["moment"] += weight[:, None] * np.insert(profiles[:, :2], 0, slot, axis=1)
    tracks["weight"] += weight
    tracks["last"] = slot
    tracks["planes"] += 1
    tracks["score"] = np.maximum(tracks["score"], score)
    tracks["valley"] = np.where(height >= tracks["peak"], height, np.minimum(tracks["valley"], height))
    tracks["peak"] = np.maximum(tracks["peak"], height)
    tracks["sure"] |= contrast >= _SURE_CONTRAST
    return tracks


def _run_lengths(slots: Array) -> Array:
    """For each of the sorted slots, how many lie in an unbroken run with it."""
    runs = np.cumsum(np.diff(slots, prepend=slots[0]) > 1)
    return np.bincount(runs)[runs]


def _tracks(slots: Array, profiles_of: Callable[[int], Array], spacing_mm: Array, depth_mm: float) -> Iterator[Array]:
    """Finished tracks, plane by plane. Only those that reach the latest planes are held."""
    step_mm, pixel_mm = spacing_mm[0], spacing_mm[1:]
    reach_mm = max(_REACH_MM, _REACH_PIXELS * pixel_mm.max())
    neighbours = step_mm < _LONGEST_IN_DEPTHS * depth_mm - _ROUNDING
    bridged = max(math.floor(depth_mm / step_mm + _ROUNDING), int(neighbours))
    tracks = np.zeros(0, _TRACK)
    for slot in slots.tolist():
        ended = slot - tracks["last"] > bridged
        yield tracks[ended]
        tracks, profiles = tracks[~ended], profiles_of(slot)
        places = profiles[:, :2] * pixel_mm
        taken, by = _nearest_pairs(tracks["at"], places, reach_mm)
        lower_peak = np.minimum(tracks["peak"][taken], profiles[by, PROFILE.index("height")])
        same = tracks["valley"][taken] >= _VALLEY * lower_peak
        yield tracks[taken[~same]]
        before = np.zeros(len(profiles), _TRACK)
        before[by[same]] = tracks[taken[same]]
        tracks = np.concatenate([np.delete(tracks, taken), _extended(before, slot, profiles, places)])
    yield tracks


def merge_profiles(
    slots: Collection[int], profiles_of: Callable[[int], Array], spacing_mm: Array, depth_mm: float
) -> Array:
    """Link the profiles of each cell through the planes, so that it is counted once.

    A profile continues the nearest track that lies within a cell's radius, across missed planes up to a cell's depth.
    A track is cut where its brightness falls below half of the peaks on both sides, since two cells then lie one above
    the other. Where planes are so close that any cell must show in several, a faint profile that does not is noise.

    Parameters
    ----------
    slots : collection of int
        The places in the stack of the planes that were searched.
    profiles_of : callable
        For a slot, its profiles: shape (n, 5), with the columns `PROFILE`. Each is asked for once, in order.
    spacing_mm : ndarray, shape (3,)
        Of planes, rows and columns.
    depth_mm : float
        The depth through which a typical cell shows. Planes twice as far apart are never linked.

    Returns
    -------
    ndarray, shape (n, 6)
        With the columns `CELL`, sorted by slot, row and column.

    Examples
    --------
    >>> profile = np.array([[40.0, 60.0, 0.9, 500.0, 2.0]])
    >>> merge_profiles([0, 1, 2], lambda slot: profile, np.array([0.005, 0.002, 0.002]), 0.015).round(1).tolist()
    [[1.0, 40.0, 60.0, 0.9, 500.0, 3.0]]
    """
    cells, ordered = [np.zeros((0, len(CELL)))], np.array(sorted(slots), int)
    if not len(ordered):
        return cells[0]
    fewest = np.minimum(_run_lengths(ordered), math.floor(_LEAST_DEPTH_MM / spacing_mm[0] + _ROUNDING))
    for ended in _tracks(ordered, profiles_of, spacing_mm, depth_mm):
        kept = ended[ended["sure"] | (ended["planes"] >= fewest[np.searchsorted(ordered, ended["last"])])]
        centres = (kept["moment"] / kept["weight"][:, None]).round(6)  # or rounding errors would decide their order
        cells.append(np.column_stack([centres, kept["score"], kept["peak"], kept["planes"]]))
    merged = np.concatenate(cells)
    return merged[np.lexsort(merged[:, 2::-1].T)]


@dataclass(frozen=True)
class Sampling:
    """How a series of planes samples the cells of the tissue that it spans.

    `share` is the part of them that shows in some plane. Counts per mm³ of imaged tissue are multiplied by
    `correction` to estimate the true density, which is Abercrombie's correction for any pattern of planes.
    """

    share: float
    correction: float


def sampling_of(slots: Collection[int], step_mm: float, depth_mm: float) -> Sampling:
    """Compute the fraction of cells that a series of planes samples, and Abercrombie's correction for it.

    A plane shows the cells whose centres lie within half a cell's depth of it.

    Parameters
    ----------
    slots : collection of int
        The indices in the stack of the planes that were searched.
    step_mm : float
        The distance between neighbouring indices.
    depth_mm : float
        The depth through which a typical cell is visible.

    Returns
    -------
    Sampling

    References
    ----------
    Abercrombie (1946), The Anatomical Record 94: 239–247, doi:10.1002/ar.1090940210.

    Examples
    --------
    >>> round(sampling_of(range(100), step_mm=0.05, depth_mm=0.015).share, 2)
    0.3
    """
    gaps_mm = np.diff(sorted(slots)) * step_mm
    between_mm = float(np.minimum(gaps_mm, depth_mm).sum())
    share = (between_mm + min(step_mm, depth_mm)) / (float(gaps_mm.sum()) + step_mm)
    return Sampling(round(share, 6), round(len(slots) * step_mm / (between_mm + depth_mm), 6))
