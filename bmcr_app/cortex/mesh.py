"""Triangle meshes. Half-edge `3t + c` runs from corner `c` of triangle `t` to the next corner."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bmcr_app.core.geometry import Array
from bmcr_app.cortex.lattice import lengths


@dataclass(frozen=True, eq=False)
class Mesh:
    """Vertices (n, 3) in RAS mm, and triangles (m, 3) of vertex numbers."""

    vertices: Array
    triangles: Array

    @property
    def normals(self) -> Array:
        """For each triangle, a normal as long as its area."""
        a, b, c = self.vertices[self.triangles.T]
        return np.cross(b - a, c - a) / 2

    @property
    def areas(self) -> Array:
        return lengths(self.normals)

    def half_edges(self) -> tuple[Array, Array, Array]:
        """Start, end and twin of each half-edge. One on the rim has the twin -1."""
        triangles = self.triangles.astype(np.int64)
        start = triangles.ravel()
        end = np.roll(triangles, -1, axis=1).ravel()
        keys = start * len(self.vertices) + end
        wanted = end * len(self.vertices) + start
        order = np.argsort(keys)
        twin = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
        mutual = (keys[twin] == wanted) & (twin[twin] == np.arange(len(twin)))
        return start, end, np.where(mutual, twin, -1)


@dataclass(frozen=True, eq=False)
class FlatSurface:
    """A piece of the mid-thickness surface, and where each vertex lies in the plane (n, 2), in mm."""

    mesh: Mesh
    flat: Array

    @property
    def flat_areas(self) -> Array:
        """Signed: negative where a triangle runs clockwise."""
        a, b, c = self.flat[self.mesh.triangles.T]
        return ((b - a)[:, 0] * (c - a)[:, 1] - (b - a)[:, 1] * (c - a)[:, 0]) / 2

    @property
    def flipped(self) -> int:
        """How many triangles face the other way than most."""
        areas = self.flat_areas
        return int(np.count_nonzero(areas * np.sign(areas.sum()) <= 0))

    @property
    def distortion(self) -> Array:
        """log2 of each triangle's share of the flat area over its share of the folded area."""
        flat = np.abs(self.flat_areas) + 1e-12
        folded = self.mesh.areas + 1e-12
        return np.log2(flat / flat.sum() / (folded / folded.sum()))

    @property
    def mean_distortion(self) -> float:
        """The mean size of `distortion`, weighted by folded area."""
        return float(np.average(np.abs(self.distortion), weights=self.mesh.areas))

    def moved(self, vertices: Array) -> FlatSurface:
        return FlatSurface(Mesh(vertices, self.mesh.triangles), self.flat)

    def mirrored(self, midline_mm: float) -> FlatSurface:
        """The other hemisphere's, whose flat map is the mirror image too."""
        vertices = self.mesh.vertices * [-1, 1, 1] + [2 * midline_mm, 0, 0]
        return FlatSurface(Mesh(vertices, self.mesh.triangles[:, ::-1]), self.flat * [-1, 1])


def graph(first: Array, second: Array, size: int, weights: Array | None = None) -> sparse.csr_array:
    weights = np.ones(len(first)) if weights is None else weights
    return sparse.csr_array((weights, (first.astype(np.int32), second.astype(np.int32))), shape=(size, size))


def pieces(first: Array, second: Array, size: int) -> Array:
    """The connected piece of each node, given the two ends of every link."""
    return connected_components(graph(first, second, size), directed=False)[1]


def split(mesh: Mesh, cuts: Array | None = None) -> tuple[Mesh, Array]:
    """Open the mesh along the half-edges marked in `cuts`, and wherever triangles meet in a vertex only.

    Unused vertices go. Also returns the old number of each new vertex.
    """
    start, _, twin = mesh.half_edges()
    joined = np.flatnonzero((twin >= 0) if cuts is None else (twin >= 0) & ~cuts & ~cuts[twin])
    vertex = pieces(joined, twin[joined] // 3 * 3 + (twin[joined] + 1) % 3, len(start))
    old = np.empty(vertex.max() + 1, int)
    old[vertex] = start
    return Mesh(mesh.vertices[old], vertex.reshape(-1, 3)), old


def largest_piece(mesh: Mesh) -> Mesh:
    twin = mesh.half_edges()[2]
    inner = np.flatnonzero(twin >= 0)
    piece = pieces(inner // 3, twin[inner] // 3, len(mesh.triangles))
    return split(Mesh(mesh.vertices, mesh.triangles[piece == np.bincount(piece, mesh.areas).argmax()]))[0]


def rims(mesh: Mesh) -> list[Array]:
    """The vertices round each open edge of a mesh that has been `split`, in order, longest rim first."""
    start, end, twin = mesh.half_edges()
    following = dict(zip(start[twin < 0].tolist(), end[twin < 0].tolist(), strict=True))
    loops = []
    while following:
        loop = [next(iter(following))]
        while (vertex := following.pop(loop[-1])) in following:
            loop.append(vertex)
        loops.append(np.array(loop))
    return sorted(loops, key=lambda loop: -rim_steps(mesh, loop).sum())


def rim_steps(mesh: Mesh, rim: Array) -> Array:
    """The length of each edge of a rim."""
    return lengths(mesh.vertices[rim] - mesh.vertices[np.roll(rim, 1)])
