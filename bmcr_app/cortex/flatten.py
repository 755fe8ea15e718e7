"""Lay a surface flat with little distortion and no flipped triangle.

Tutte's embedding in a circle has no flips. Newton's method then lowers an energy of stretch that is infinite for
a triangle without area, in steps that stop short of any flip (Smith and Schaefer 2015).
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bmcr_app.core.geometry import Array
from bmcr_app.cortex.cutting import cut_from, cut_to_disc, distances
from bmcr_app.cortex.lattice import lengths
from bmcr_app.cortex.mesh import FlatSurface, Mesh, graph, rim_steps, rims

_AREA_WEIGHT = 2.0
"""How much more a change of area costs than the same change of shape."""
_RELAXED = 0.15
"""A mean energy that needs no cut: that of every circle drawn out to an ellipse of 1.47 to 1."""
_MOST_STEPS = 150


def _solve(matrix: sparse.sparray, load: Array) -> Array:
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve(load)


def _tutte(mesh: Mesh) -> Array:
    """The rim on a circle of the surface's area, and every other vertex at the mean of its neighbours."""
    rim = rims(mesh)[0]
    along = np.cumsum(rim_steps(mesh, rim) + 1e-6)
    angles = 2 * np.pi * along / along[-1]
    flat = np.zeros((len(mesh.vertices), 2))
    flat[rim] = np.sqrt(mesh.areas.sum() / np.pi) * np.column_stack([np.cos(angles), np.sin(angles)])
    start, end, _ = mesh.half_edges()
    links = graph(start, end, len(flat))
    free = np.setdiff1d(np.arange(len(flat)), rim)
    flat[free] = _solve((sparse.diags_array(links.sum(axis=1)) - links).tocsr()[free][:, free], links[free] @ flat)
    return flat


class _Stretch:
    """The energy of a flat layout, which is an array of complex positions.

    On a triangle the map is z → az + b·conj(z), and stretches by |a| + |b| and |a| − |b|.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.triangles = mesh.triangles
        self.size = len(mesh.vertices)
        corners = mesh.vertices[mesh.triangles]
        squares = lengths(np.roll(corners, -1, axis=1) - np.roll(corners, 1, axis=1)) ** 2
        squares += 0.01 * squares.mean()  # a sliver is given some width, or it would hold up every step
        base = np.sqrt(squares[:, 2])
        foot = (squares[:, 1] + squares[:, 2] - squares[:, 0]) / (2 * base)
        rest = np.column_stack([0 * base, base, foot + 1j * np.sqrt(squares[:, 1] - foot**2)])
        areas = base * rest[:, 2].imag / 2
        self.weights = areas / areas.sum()
        self.to_b = 1j * (np.roll(rest, 1, axis=1) - np.roll(rest, -1, axis=1)) / (4 * areas[:, None])

    def parts(self, layout: Array) -> tuple[Array, Array]:
        corners = layout[self.triangles]
        return (corners * self.to_b.conj()).sum(axis=1), (corners * self.to_b).sum(axis=1)

    def scale(self, layout: Array) -> Array:
        """By how much each triangle's area has grown."""
        a, b = self.parts(layout)
        return np.abs(a) ** 2 - np.abs(b) ** 2

    def energy(self, layout: Array) -> float:
        area = self.scale(layout)
        shear = np.abs(self.parts(layout)[1])
        if area.min() <= 0:
            return np.inf
        return float(self.weights @ (4 * shear**2 / area + _AREA_WEIGHT * (area + 1 / area - 2)))

    def newton_step(self, layout: Array) -> Array:
        """The step that the energy's Hessian asks for, with each triangle's part made positive."""
        a, b = self.parts(layout)
        p, q = np.abs(a), np.abs(b)
        area = p**2 - q**2
        # Derivatives by area, then by p and q, of (4q² + w) / area + w·area.
        first = _AREA_WEIGHT - (4 * q**2 + _AREA_WEIGHT) / area**2
        second = 2 * (4 * q**2 + _AREA_WEIGHT) / area**3
        per_p, per_q = 2 * first, 8 / area - 2 * first
        pp = per_p + 4 * p**2 * second
        qq = per_q + 4 * q**2 * second + 32 * q**2 / area**2
        pq = -4 * p * q * second - 16 * p * q / area**2
        turn = np.arctan2(2 * pq, pp - qq) / 2
        spread = np.hypot((pp - qq) / 2, pq)
        cos, sin = np.cos(turn)[:, None], np.sin(turn)[:, None]
        grow = np.exp(1j * np.angle(a))[:, None] * self.to_b
        shear = np.exp(1j * np.angle(b))[:, None] * self.to_b.conj()
        modes = np.stack([cos * grow + sin * shear, cos * shear - sin * grow, 1j * grow, 1j * shear], axis=1)
        stiffness = np.column_stack([(pp + qq) / 2 + spread, (pp + qq) / 2 - spread, per_p, per_q]).clip(1e-3)
        modes = (modes * np.sqrt(stiffness * self.weights[:, None])[..., None]).view(float)
        unknowns = (2 * self.triangles[:, :, None] + [0, 1]).reshape(-1, 6)
        rows = np.repeat(unknowns, 6, axis=1).ravel()
        columns = np.tile(unknowns, 6).ravel()
        hessian = graph(rows, columns, 2 * self.size, (modes.transpose(0, 2, 1) @ modes).ravel())
        slope = ((per_p * p)[:, None] * grow + (per_q * q)[:, None] * shear) * self.weights[:, None]
        load = -np.bincount(unknowns.ravel(), np.ascontiguousarray(slope).view(float).ravel())
        return _solve(hessian + 1e-10 * sparse.eye_array(2 * self.size), load).view(complex)

    def room(self, layout: Array, step: Array) -> float:
        """The share of a step at which the first triangle loses its area."""
        constant, square = self.scale(layout), self.scale(step)
        linear = self.scale(layout + step) - constant - square
        discriminant = linear**2 - 4 * square * constant
        inverse = ((np.sqrt(discriminant.clip(0)) - linear) / (2 * constant))[discriminant >= 0]
        return 1 / max(inverse.max(initial=0), 1e-9)

    def minimise(self, layout: Array) -> Array:
        energy = self.energy(layout)
        for _ in range(_MOST_STEPS):
            step = self.newton_step(layout)
            most = 0.9 * self.room(layout, step)
            shares = [min(share, most) for share in (4, 2, 1)] + [min(1, most) / 2**n for n in range(1, 6)]
            lowered, share = min((self.energy(layout + share * step), share) for share in set(shares))
            if lowered >= energy:
                break
            layout, gain, energy = layout + share * step, energy - lowered, lowered
            if gain < 2e-4 * min(share, 1):
                break
        return layout


def _upright(mesh: Mesh, layout: Array, midline_mm: float) -> Array:
    """Centre the map, and rotate it so that it looks like the hemisphere in lateral view."""
    x, y, z = mesh.vertices.T
    lateral = np.abs(x - midline_mm) ** 4
    view = np.sign(x.mean() - midline_mm) * y + 1j * z
    layout = layout - layout.mean()
    return layout * np.exp(1j * np.angle((lateral * (view - np.average(view, weights=lateral)) * layout.conj()).sum()))


def flatten(mesh: Mesh, midline_mm: float = 0.0, *, max_cuts: int = 4) -> FlatSurface:
    """Cut a connected surface open to a disc, and flatten it without flipping a triangle (Smith and Schaefer 2015).

    Parameters
    ----------
    mesh
        Vertices in RAS mm.
    midline_mm
        The x of the plane between the hemispheres, by which the cut is placed and the map oriented.
    max_cuts
        The most relaxing cuts. Each goes where the map is squeezed most, and is kept only if it helps.

    Returns
    -------
    The cut mesh, with each vertex's place on the flat map in mm.
    """
    mesh = cut_to_disc(mesh, midline_mm)
    stretch = _Stretch(mesh)
    layout = stretch.minimise(_tutte(mesh).view(complex)[:, 0])
    for _ in range(max_cuts):
        energy = stretch.energy(layout)
        if energy < _RELAXED:
            break
        rim = rims(mesh)[0]
        total = np.bincount(mesh.triangles.ravel(), np.repeat(-np.log(stretch.scale(layout)), 3))
        squeeze = total / np.bincount(mesh.triangles.ravel())
        opened, old = cut_from(mesh, int((squeeze * np.sqrt(distances(mesh, rim)[0])).argmax()), rim)
        eased = _Stretch(opened)
        relaxed = eased.minimise(layout[old])
        if eased.energy(relaxed) > 0.85 * energy:
            break
        mesh, stretch, layout = opened, eased, relaxed
    layout = _upright(mesh, layout, midline_mm)
    return FlatSurface(mesh, np.column_stack([layout.real, layout.imag]))
