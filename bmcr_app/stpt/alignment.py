"""Refine tile positions from their overlaps. Positions are (row, column) in pixels."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import cKDTree

from bmcr_app.core.geometry import Array

LoadTile = Callable[[int], Array | None]
"""A tile's background channel by its index, or None if it is missing."""

_LEAST_OVERLAP = 4
_LEAST_CORRELATION = 0.25
_STRONG_CORRELATION = 0.7
_LEAST_PROMINENCE = 5.5
_PEAK = 4
_CACHED_TILES = 160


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


def _detail(image: Array) -> Array:
    """Fine structure alone: shading and noise would correlate at any shift, or at none."""
    roots = np.sqrt(image.astype(np.float32))
    detail = cv2.GaussianBlur(roots, (0, 0), 0.8) - cv2.GaussianBlur(roots, (0, 0), 4)
    limit = 4 * float(detail.std())  # one bright speck must not decide
    return np.clip(detail, -limit, limit)


def _correlations(one: Array, other: Array, shifts: Sequence[Array]) -> tuple[Array, Array]:
    """Normalised correlation over the shared pixels, and their number, with `other` at each shift in `one`."""
    size = [
        fft.next_fast_len(max(a - s[0], b + s[-1], a, b), real=True)
        for a, b, s in zip(one.shape, other.shape, shifts, strict=True)
    ]
    products = fft.irfft2(fft.rfft2(one, size) * np.conj(fft.rfft2(other, size)), size)[np.ix_(*shifts)]
    spans_one, spans_other = [], []
    for a, b, shift in zip(one.shape, other.shape, shifts, strict=True):
        in_other, in_one = np.arange(a) - shift[:, None], np.arange(b) + shift[:, None]
        spans_one.append(((in_other >= 0) & (in_other < b)).astype(np.float32))
        spans_other.append(((in_one >= 0) & (in_one < a)).astype(np.float32))
    energy = (spans_one[0] @ one**2 @ spans_one[1].T) * (spans_other[0] @ other**2 @ spans_other[1].T)
    return products / np.sqrt(energy + 1e-12), np.outer(*(span.sum(axis=1) for span in spans_one))


def measure_shift(first: Array, second: Array, offset: Array, reach: Array) -> tuple[Array, float] | None:
    """How far `second` lies from `offset` in `first`, within `reach`, and the correlation; None if nothing matches."""
    whole = np.rint(offset).astype(int)
    parts_one, parts_other, shifts, starts = [], [], [], []
    for size, at, bound in zip(first.shape, whole, reach, strict=True):
        low, high = max(at - bound, _LEAST_OVERLAP - size), min(at + bound, size - _LEAST_OVERLAP)
        parts_one.append(slice(max(low, 0), min(high + size, size)))
        parts_other.append(slice(max(-high, 0), min(size - low, size)))
        shifts.append(np.arange(low, high + 1) - parts_one[-1].start + parts_other[-1].start)
        starts.append(low)
    correlation, shared = _correlations(_detail(first[*parts_one]), _detail(second[*parts_other]), shifts)
    evidence = correlation * np.sqrt(shared)  # a thin sliver correlates by chance
    row, column = np.unravel_index(np.argmax(evidence), evidence.shape)
    at_edge = row in (0, evidence.shape[0] - 1) or column in (0, evidence.shape[1] - 1)
    peak, rivals = evidence[row, column], evidence.copy()
    rivals[max(row - _PEAK, 0) : row + _PEAK + 1, max(column - _PEAK, 0) : column + _PEAK + 1] = 0
    # Faint texture must rise above chance. An edge correlates all along itself, so there the peak must be sharp.
    faint = correlation[row, column] > _LEAST_CORRELATION and peak > _LEAST_PROMINENCE * 1.4826 * np.median(
        np.abs(evidence)
    )
    sharp = correlation[row, column] > _STRONG_CORRELATION and 0.92 * peak > rivals.max()
    if at_edge or not (faint or sharp):
        return None
    fractions = []
    for before, at, after in (correlation[row - 1 : row + 2, column], correlation[row, column - 1 : column + 2]):
        fractions.append(np.clip(0.5 * (before - after) / min(before - 2 * at + after, -1e-9), -0.5, 0.5))
    return np.add(starts, (row, column)) + fractions - offset, float(correlation[row, column])


def match_tiles(load: LoadTile, positions: Array, shape: Sequence[int], reach: Array) -> list[Match]:
    """Measure every overlap that shows something. `reach` bounds the shift along each axis, in pixels."""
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
    """Positions that agree best with the matches, and each match's misfit. Unmatched tiles follow their neighbours.

    The tiles' mean position stays where the stage put it, which keeps sections in register with one another.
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
