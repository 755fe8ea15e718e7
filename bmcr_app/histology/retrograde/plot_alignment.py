"""Align a plot to its section, by its outline or by fiducials. Points are (x, y), and the section's are in mm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from bmcr_app.core.geometry import Array

_POINTS = 300
_TURNS = 48
_STARTS = 3
_MIRROR = np.diag([1.0, -1.0])
_SIMILAR = np.array([[1, 0, 0, 1], [0, -1, 1, 0]]).reshape(2, 2, 2)
_STRETCHES = np.array([[1, 0, 0, -1], [0, 1, 1, 0]]).reshape(2, 2, 2)
_NOISE_MM = 0.01


@dataclass(frozen=True, eq=False)
class PlotFit:
    """From the plot to the section. `misfit_mm` is the mean distance left between the two.

    `two_sided` says that the plot's mirror image fits about as well, so that the fit cannot tell left from right.
    """

    linear: Array
    shift: Array
    misfit_mm: float = 0.0
    two_sided: bool = False

    def apply(self, points: Array) -> Array:
        return points @ self.linear.T + self.shift

    @property
    def mirrored(self) -> bool:
        return bool(np.linalg.det(self.linear) < 0)

    @property
    def factor(self) -> complex:
        """The plot's scale and rotation, apart from any mirroring of its y."""
        (a, b), (c, d) = self.linear @ _MIRROR if self.mirrored else self.linear
        return complex(a + d, c - b) / 2

    @property
    def turn_degrees(self) -> float:
        return abs(float(np.angle(self.factor, deg=True)))

    @property
    def stretch(self) -> float:
        """How many times more one direction is scaled than the other."""
        return float(np.linalg.cond(self.linear))


def fit_fiducials(plot: Array, section: Array, *, mirrored: bool = False) -> PlotFit:
    """Align a plot to its section by least squares on fiducials.

    Points that span an area give an affine map. Two, or a row of them, give a similarity transform.

    Parameters
    ----------
    plot, section : ndarray, shape (n, 2)
        The same fiducials as (x, y): in the plot's own frame, and on the section in mm.
    mirrored : bool
        Whether the plot is a mirror image. It counts only where the points cannot tell.

    Returns
    -------
    PlotFit
    """
    source, target = plot - plot.mean(axis=0), section - section.mean(axis=0)
    long, short = np.linalg.svd(source, compute_uv=False)
    in_a_row = short < 0.15 * long
    if in_a_row:
        hand = _MIRROR if mirrored else np.eye(2)
        z, w = (points @ np.array([1, 1j]) for points in (source @ hand, target))
        factor = np.vdot(z, w) / np.vdot(z, z)
        linear = (factor.real * _SIMILAR[0] + factor.imag * _SIMILAR[1]) @ hand
    else:
        linear = np.linalg.lstsq(source, target, rcond=None)[0].T
    misfit = float(np.linalg.norm(source @ linear.T - target, axis=1).mean())
    return PlotFit(linear, section.mean(axis=0) - linear @ plot.mean(axis=0), misfit, bool(in_a_row))


def _closed(line: Array) -> Array:
    """A polygon's last side, unless the line is plainly left open."""
    sides = np.linalg.norm(np.diff(line, axis=0), axis=1)
    return np.vstack([line, line[:1]]) if np.linalg.norm(line[-1] - line[0]) <= 2 * sides.max() else line


def _evenly(pieces: Sequence[Array]) -> tuple[Array, Array]:
    """Points at equal steps along some lines, and the lines' directions there."""
    lines = [_closed(piece) for piece in pieces if len(piece) > 1]
    starts, sides = (
        np.concatenate([line[:-1] for line in lines]),
        np.concatenate([np.diff(one, axis=0) for one in lines]),
    )
    ends = np.cumsum(lengths := np.linalg.norm(sides, axis=1))
    along = (np.arange(_POINTS) + 0.5) * ends[-1] / _POINTS
    side = np.searchsorted(ends, along)
    return starts[side] + sides[side] * (1 - (ends[side] - along) / lengths[side])[:, None], sides[side]


class _Matcher:
    """Symmetric iterative closest points. Matching in both directions keeps one outline from shrinking."""

    def __init__(self, points: Array, directions: Array, edge: Array) -> None:
        self.points, self.directions = points, directions
        self.tree, self.edge = KDTree(edge), edge[:: max(1, len(edge) // _POINTS)]

    def _pairs(self, fit: PlotFit) -> tuple[Array, Array, Array]:
        """Moved points, the way to their partners, and the plot's normals at them."""
        moved, directions = fit.apply(self.points), self.directions @ fit.linear.T
        rows = np.r_[np.arange(len(moved)), KDTree(moved).query(self.edge)[1]]
        partners = np.vstack([self.tree.data[self.tree.query(moved)[1]], self.edge])
        normals = directions[:, ::-1] * [1, -1] / np.linalg.norm(directions, axis=1, keepdims=True)
        return moved[rows], partners - moved[rows], normals[rows]

    def scored(self, fit: PlotFit) -> PlotFit:
        _, ways, normals = self._pairs(fit)
        # Along the line, a gap as wide as the sampling is no misfit.
        step = np.median(np.linalg.norm(np.diff(fit.apply(self.points), axis=0), axis=1))
        gaps = np.maximum(np.abs((ways * normals).sum(axis=1)), np.linalg.norm(ways, axis=1) - step)
        return replace(fit, misfit_mm=float(gaps.mean()))

    def refined(self, fit: PlotFit, *, stretch: bool, rounds: int) -> PlotFit:
        """Robust Gauss-Newton steps on the distances across the line. A tear or a lost flap gets little weight."""
        modes, centre = np.concatenate([_SIMILAR, _STRETCHES]) if stretch else _SIMILAR, self.edge.mean(axis=0)
        radius = float(np.linalg.norm(self.edge - centre, axis=1).mean())
        strain = np.zeros(len(modes) + 2)
        for _ in range(rounds):
            moved, ways, normals = self._pairs(fit)
            gaps = np.linalg.norm(ways, axis=1)
            weights = 1 / (1 + (gaps / (2.5 * np.median(gaps) + _NOISE_MM)) ** 2) / len(gaps)
            rows = np.column_stack([np.einsum("ni,mij,nj->nm", normals, modes, (moved - centre) / radius), normals])
            # An oval can slide along itself by stretching, so stretch is held back.
            held = np.diag([0, 0, *[0.005] * (len(modes) - 2), 0, 0])
            normal = (rows.T * weights) @ rows + held + 1e-3 * np.eye(len(strain))
            step = np.linalg.solve(normal, rows.T @ (weights * (ways * normals).sum(axis=1)) - held @ strain)
            strain, change = strain + step, np.eye(2) + np.tensordot(step[:-2], modes, 1) / radius
            fit = PlotFit(change @ fit.linear, change @ (fit.shift - centre) + centre + step[-2:])
            if np.abs(step).max() < 1e-4 * radius:
                break
        return self.scored(fit)

    def best(self, mirrored: bool) -> PlotFit:
        """Of the rotations that fit about equally well, as those of an oval do, the smallest."""
        source, target = self.points.mean(axis=0), self.edge.mean(axis=0)
        scale = np.sqrt(self.edge.var(axis=0).sum() / self.points.var(axis=0).sum())
        starts = []
        for angle in np.arange(_TURNS) * 2 * np.pi / _TURNS:
            linear = scale * np.tensordot([np.cos(angle), np.sin(angle)], _SIMILAR, 1)
            linear = linear @ _MIRROR if mirrored else linear
            starts.append(PlotFit(linear, target - linear @ source))
        misfits = np.array([self.tree.query(start.apply(self.points[::3]))[0].mean() for start in starts])
        dips = np.flatnonzero((misfits <= np.roll(misfits, 1)) & (misfits <= np.roll(misfits, -1)))
        chosen = {0, *dips[np.argsort(misfits[dips])[:_STARTS]].tolist()}
        fits = [self.refined(starts[i], stretch=False, rounds=12) for i in sorted(chosen)]
        fits = [self.refined(fit, stretch=True, rounds=12) for fit in fits]
        least = min(fit.misfit_mm for fit in fits)
        return min((f for f in fits if f.misfit_mm <= 1.3 * least + _NOISE_MM), key=lambda fit: fit.turn_degrees)


def fit_outline(pieces: Sequence[Array], edge: Array, *, mirrored: bool = False) -> PlotFit:
    """Align a plot to its section by affine, symmetric iterative closest points of their outlines, from 48 starts.

    Parameters
    ----------
    pieces : sequence of ndarray, shape (n, 2)
        The lines of the plot's outline, as (x, y) in its own frame.
    edge : ndarray, shape (m, 2)
        Points at even steps along the edge of the tissue, in mm.
    mirrored : bool
        A brain is nearly symmetric, so the plot is mirrored as stated unless the opposite fits twice as well.

    Returns
    -------
    PlotFit
    """
    matcher = _Matcher(*_evenly(pieces), edge)
    stated, other = matcher.best(mirrored), matcher.best(not mirrored)
    if 2 * other.misfit_mm + _NOISE_MM < stated.misfit_mm:
        return other
    return replace(stated, two_sided=other.misfit_mm < 2 * stated.misfit_mm + _NOISE_MM)


def odd_ones(fits: Sequence[PlotFit]) -> Array:
    """Which fits are outliers in rotation or scale. A partial or round outline can fit well in a wrong place."""
    if len(fits) < 5:
        return np.zeros(len(fits), bool)
    factors = np.array([fit.factor for fit in fits])
    typical = np.median(np.abs(factors)) * np.exp(1j * np.angle((factors / np.abs(factors)).sum()))
    scale, turn = np.abs(np.log(np.abs(factors / typical))), np.abs(np.angle(factors / typical, deg=True))
    return (scale > max(0.2, 5 * np.median(scale))) | (turn > max(25, 5 * np.median(turn)))


def outline_centre(vertices: Array) -> tuple[Array, float]:
    """The centroid and the area of a polygon. Points that enclose nothing give their mean."""
    mean = vertices.mean(axis=0)
    here, ahead = vertices - mean, np.roll(vertices, -1, axis=0) - mean
    twice = here[:, 0] * ahead[:, 1] - here[:, 1] * ahead[:, 0]
    if abs(twice.sum()) <= 0.5 * np.abs(twice).sum():  # the points are not in order
        return mean, 0.0
    return mean + twice @ (here + ahead) / (3 * twice.sum()), abs(float(twice.sum())) / 2
