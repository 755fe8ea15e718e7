"""Refine tile positions from their overlaps. Positions are (row, column) in pixels."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import cv2
import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import cKDTree

from bmcr_app.core.geometry import Array
from bmcr_app.stpt.ground import median

LoadTile = Callable[[int], Array | None]
"""A tile's background channel by its index, or None if it is missing."""

_LEAST_OVERLAP = 4
_LEAST_CORRELATION = 0.25
_STRONG_CORRELATION = 0.7
_LEAST_PROMINENCE = 5.5
_PEAK = 4
_CACHED_TILES = 160
_FINE, _COARSE = 0.8, 4.0  # the band of detail, as two Gaussians' σ in pixels

# A wide search is first made in pixels of twice the size, where fine texture keeps at least 0.4 of its correlation.
_WIDE_SEARCH, _WIDE_STRIP = 32, 64  # shifts along each axis, and pixels
_KEPT_WHEN_HALVED = 0.4
_CHANCE_PROMINENCE = 4.5  # the highest of some thousand shifts reaches about 4
_CLEAR_LEAD = 0.8


@dataclass(frozen=True)
class Match:
    """Tile `second` lies `shift` pixels from where the stage put it, seen from tile `first`."""

    first: int
    second: int
    shift: tuple[float, float]
    correlation: float


def neighbours(positions: Array, shape: Sequence[int]) -> Array:
    """Pairs of tiles that overlap along most of a side, ordered from top to bottom."""
    pairs = cKDTree(positions / shape).query_pairs(1.0, p=np.inf, output_type="ndarray")
    overlap = np.array(shape) - np.abs(positions[pairs[:, 0]] - positions[pairs[:, 1]])
    pairs = pairs[(overlap.min(axis=1) >= _LEAST_OVERLAP) & ((overlap / shape).max(axis=1) > 0.5)]
    place = positions[pairs].min(axis=1)
    return pairs[np.lexsort((place[:, 1], np.rint(place[:, 0] / shape[0] * 2)))]


def overlap_width(positions: Array, shape: Sequence[int]) -> Array:
    """The usual overlap of neighbours along each axis; 0 where there is none."""
    pairs = neighbours(positions, shape)
    overlap = np.array(shape) - np.abs(positions[pairs[:, 0]] - positions[pairs[:, 1]])
    narrow = np.argmin(overlap / shape, axis=1)
    return np.array([np.median(overlap[narrow == a, a]) if (narrow == a).any() else 0.0 for a in (0, 1)])


def _detail(image: Array, *, halved: bool = False) -> Array:
    """Fine structure alone: shading and noise would correlate at any shift, or at none."""
    roots = np.sqrt(image, dtype=np.float32)
    if halved:  # which blurs as much as the finer Gaussian
        rows, columns = (size // 2 for size in roots.shape)
        roots = cv2.resize(roots[: 2 * rows, : 2 * columns], (columns, rows), interpolation=cv2.INTER_AREA)
        detail = roots - cv2.GaussianBlur(roots, (0, 0), _COARSE / 2)
    else:
        detail = cv2.GaussianBlur(roots, (0, 0), _FINE) - cv2.GaussianBlur(roots, (0, 0), _COARSE)
    limit = 4 * cv2.meanStdDev(detail)[1].item()  # one bright speck must not decide
    return np.clip(detail, -limit, limit, out=detail)


def _energies(image: Array, spans: Sequence[tuple[Array, Array]]) -> Array:
    """The sum of squares in the box of each of some runs of rows and each of some runs of columns."""
    (tops, bottoms), (lefts, rights) = spans
    sums = cv2.integral(np.square(image), sdepth=cv2.CV_64F)
    bands = sums[bottoms] - sums[tops]
    return np.maximum(bands[:, rights] - bands[:, lefts], 0)


@dataclass(frozen=True, eq=False)
class _Search:
    """Normalised correlation over the `shared` pixels of two strips, with one at each of some shifts in the other."""

    correlation: Array
    shared: Array

    @classmethod
    def of(cls, one: Array, other: Array, shifts: Sequence[Array]) -> _Search:
        axes = list(zip(one.shape, other.shape, shifts, strict=True))
        rows, columns = (fft.next_fast_len(max(a - s[0], b + s[-1], a, b), real=True) for a, b, s in axes)
        first, second = (fft.fft(fft.rfft(strip, columns), rows, axis=0) for strip in (one, other))
        first *= np.conjugate(second, out=second)
        products = fft.irfft(fft.ifft(first, axis=0, overwrite_x=True)[shifts[0]], columns)[:, shifts[1]]
        in_one = [(np.clip(s, 0, a), np.clip(s + b, 0, a)) for a, b, s in axes]
        in_other = [(np.clip(-s, 0, b), np.clip(a - s, 0, b)) for a, b, s in axes]
        correlation = products / np.sqrt(_energies(one, in_one) * _energies(other, in_other) + 1e-12)
        return cls(correlation, np.outer(*(stops - starts for starts, stops in in_one)))

    @cached_property
    def evidence(self) -> Array:
        return self.correlation * np.sqrt(self.shared)  # a thin sliver correlates by chance

    @cached_property
    def chance(self) -> float:
        """The standard deviation of the evidence where nothing matches."""
        return 1.4826 * median(np.abs(self.evidence).ravel())

    @cached_property
    def best(self) -> tuple[int, int]:
        return divmod(int(self.evidence.argmax()), self.evidence.shape[1])

    @property
    def is_prominent(self) -> bool:
        return bool(self.evidence[self.best] > _LEAST_PROMINENCE * self.chance)

    def leads(self, factor: float, apart: int) -> bool:
        """Whether so much of the best evidence is more than any that lies further `apart` from it."""
        rivals = self.evidence.copy()
        rivals[tuple(slice(max(at - apart, 0), at + apart + 1) for at in self.best)] = 0
        return bool(factor * self.evidence[self.best] > rivals.max())

    @property
    def is_hopeless(self) -> bool:
        """Of a search in halved strips: whether the whole ones could match nowhere, as in agar."""
        faint = self.correlation > _KEPT_WHEN_HALVED * _LEAST_CORRELATION
        faint &= self.evidence > _CHANCE_PROMINENCE * self.chance
        return not faint.any() and self.correlation.max() < _KEPT_WHEN_HALVED * _STRONG_CORRELATION


_Peak = tuple[Array, float]
"""A shift in fractions of a pixel, and the correlation there."""


def _between_pixels(correlation: Callable[[int, int], float], row: int, column: int) -> _Peak:
    """The top of a parabola along each axis."""
    at, fractions = correlation(row, column), []
    for down, right in ((1, 0), (0, 1)):
        before, after = correlation(row - down, column - right), correlation(row + down, column + right)
        fractions.append(np.clip(0.5 * (before - after) / min(before - 2 * at + after, -1e-9), -0.5, 0.5))
    return np.add((row, column), fractions), float(at)


def _best_of_all(one: Array, other: Array, shifts: Sequence[Array]) -> _Peak | None:
    search = _Search.of(one, other, shifts)
    correlation = search.correlation[search.best]
    # Faint texture must rise above chance. An edge correlates all along itself, so there the peak must be sharp.
    faint = correlation > _LEAST_CORRELATION and search.is_prominent
    sharp = correlation > _STRONG_CORRELATION and search.leads(0.92, _PEAK)
    if any(at in (0, len(along) - 1) for at, along in zip(search.best, shifts, strict=True)) or not (faint or sharp):
        return None
    place, height = _between_pixels(search.correlation.item, *search.best)
    return place + [along[0] for along in shifts], height


def _climbed(one: Array, other: Array, shifts: Sequence[Array], start: Sequence[int]) -> _Peak | None:
    """The peak next to a shift, if it is high enough and lies inside the search."""

    @cache
    def compared(row: int, column: int) -> tuple[float, float]:
        """The correlation and the evidence."""
        first, second = one[max(row, 0) :, max(column, 0) :], other[max(-row, 0) :, max(-column, 0) :]
        shared = tuple(slice(min(sizes)) for sizes in zip(first.shape, second.shape, strict=True))
        first, second = first[shared], second[shared]
        energies = [cv2.norm(strip, cv2.NORM_L2SQR) for strip in (first, second)]
        product = (sum(energies) - cv2.norm(first, second, cv2.NORM_L2SQR)) / 2
        correlation = product / np.sqrt(energies[0] * energies[1] + 1e-12)
        return correlation, correlation * np.sqrt(first.size)

    row, column = start
    while shifts[0][0] < row < shifts[0][-1] and shifts[1][0] < column < shifts[1][-1]:
        around = [(row, column), (row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)]
        if (best := max(around, key=lambda shift: compared(*shift)[1])) == (row, column):
            peak = _between_pixels(lambda *shift: compared(*shift)[0], row, column)
            return peak if peak[1] > _LEAST_CORRELATION else None
        row, column = best
    return None


def _find_peak(one: Array, other: Array, shifts: Sequence[Array]) -> _Peak | None:
    """Halved strips settle the clear cases of a wide search. All shifts are tried at full size only in doubt."""
    start = None
    if min(map(len, shifts)) >= _WIDE_SEARCH and min(one.shape + other.shape) >= _WIDE_STRIP:
        halves = [along[along % 2 == 0] // 2 for along in shifts]
        rough = _Search.of(_detail(one, halved=True), _detail(other, halved=True), halves)
        if rough.is_hopeless:
            return None
        if rough.is_prominent and rough.leads(_CLEAR_LEAD, _PEAK // 2):
            start = [2 * int(along[at]) for along, at in zip(halves, rough.best, strict=True)]
    one, other = _detail(one), _detail(other)
    return (start and _climbed(one, other, shifts, start)) or _best_of_all(one, other, shifts)


def measure_shift(first: Array, second: Array, offset: Array, reach: Array) -> tuple[Array, float] | None:
    """How far `second` lies from `offset` in `first`, within `reach`, and the correlation; None if nothing matches."""
    parts_one, parts_other, shifts, origins = [], [], [], []
    for size, at, bound in zip(first.shape, np.rint(offset).astype(int), reach, strict=True):
        low, high = max(at - bound, _LEAST_OVERLAP - size), min(at + bound, size - _LEAST_OVERLAP)
        parts_one.append(slice(max(low, 0), min(high + size, size)))
        parts_other.append(slice(max(-high, 0), min(size - low, size)))
        origins.append(parts_one[-1].start - parts_other[-1].start)
        shifts.append(np.arange(low, high + 1) - origins[-1])
    peak = _find_peak(first[*parts_one], second[*parts_other], shifts)
    return peak and (peak[0] + origins - offset, peak[1])


def match_tiles(load: LoadTile, positions: Array, shape: Sequence[int], reach: Array) -> list[Match]:
    """Measure the shift between each two overlapping tiles by normalised cross-correlation.

    Parameters
    ----------
    load : callable
        For a tile's index, gives its background channel, or None if it is missing.
    positions : ndarray, shape (tiles, 2)
        Each tile's row and column according to the stage, in pixels.
    shape : (int, int)
        The rows and columns of a tile.
    reach : ndarray, shape (2,)
        The largest shift to search along each axis, in pixels.

    Returns
    -------
    list of Match
        One for each overlap whose correlation has a clear peak.
    """
    cached, matches = lru_cache(_CACHED_TILES)(load), []
    bounds = np.minimum(np.maximum(np.ceil(reach), 6), np.array(shape) // 4).astype(int) + 1
    for i, j in neighbours(positions, shape).tolist():
        first, second = cached(i), cached(j)
        if first is None or second is None:
            continue
        if found := measure_shift(first, second, positions[j] - positions[i], bounds):
            matches.append(Match(i, j, (float(found[0][0]), float(found[0][1])), found[1]))
    return matches


def _differences(pairs: Array, count: int) -> sparse.csr_array:
    rows = np.repeat(np.arange(len(pairs)), 2)
    return sparse.csr_array((np.tile([-1.0, 1.0], len(pairs)), (rows, pairs.ravel())), shape=(len(pairs), count))


def fit_positions(positions: Array, matches: Sequence[Match], shape: Sequence[int]) -> tuple[Array, Array]:
    """Place all tiles at once, by iteratively reweighted least squares on their pairwise shifts.

    Tiles without a match follow their neighbours. The mean position stays that of the stage, which keeps the sections
    in register with one another.

    Parameters
    ----------
    positions : ndarray, shape (tiles, 2)
        Each tile's row and column according to the stage, in pixels.
    matches : sequence of Match
        From `match_tiles`.
    shape : (int, int)
        The rows and columns of a tile.

    Returns
    -------
    positions : ndarray, shape (tiles, 2)
    residuals : ndarray, shape (matches,)
        Both in pixels.
    """
    if not matches:
        return positions, np.zeros(0)
    measured = _differences(np.array([(match.first, match.second) for match in matches]), len(positions))
    shifts = np.array([match.shift for match in matches])
    trust = np.array([match.correlation for match in matches]) ** 2
    adjacent = _differences(neighbours(positions, shape), len(positions))
    prior = 1e-4 * adjacent.T @ adjacent + 1e-7 * sparse.eye_array(len(positions))
    weights = trust
    for tolerance in (16, 8, 4, 2, 2, 2):  # in pixels; narrowing slowly lets a false match lose against its loops
        weighted = measured.T @ sparse.diags_array(weights)
        moves = spsolve((weighted @ measured + prior).tocsc(), weighted @ shifts)
        misfit = np.linalg.norm(measured @ moves - shifts, axis=1)
        weights = trust / (1 + (misfit / tolerance) ** 2) ** 2
    return positions + moves, misfit


def stage_arrangements() -> Iterator[Array]:
    """The eight ways in which a stage's two axes can lie along a tile's rows and columns, the identity first."""
    for order, signs in itertools.product(([0, 1], [1, 0]), itertools.product((1, -1), repeat=2)):
        yield np.eye(2)[order] * signs
