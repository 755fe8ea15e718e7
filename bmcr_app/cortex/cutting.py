"""Cuts that turn any connected surface into a disc, and cuts that let a disc lie flatter."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree

from bmcr_app.core.geometry import Array
from bmcr_app.cortex.lattice import lengths
from bmcr_app.cortex.mesh import Mesh, graph, rims, split


def distances(mesh: Mesh, sources: Array) -> tuple[Array, Array]:
    """Each vertex's distance along edges to the nearest source, and the next vertex on its way there."""
    start, end, _ = mesh.half_edges()
    edges = graph(start, end, len(mesh.vertices), lengths(mesh.vertices[start] - mesh.vertices[end]) + 1e-9)
    distance, before, _ = dijkstra(edges, directed=False, indices=sources, min_only=True, return_predecessors=True)
    return distance, before


def cut_from(mesh: Mesh, vertex: int, sources: Array) -> tuple[Mesh, Array]:
    """Cut along the shortest way from a vertex to any of the sources. Returns what `split` does."""
    before = distances(mesh, sources)[1]
    on_way = np.zeros(len(before), bool)
    while before[vertex] >= 0:
        on_way[vertex] = True
        vertex = before[vertex]
    start, end, _ = mesh.half_edges()
    return split(mesh, on_way[start] & (before[start] == end))


def cut_to_disc(mesh: Mesh, midline_mm: float) -> Mesh:
    """Join every hole and open every handle by short cuts (Erickson and Whittlesey's tree and cotree).

    A closed surface is first slit from back to front along the side that faces the midline.
    """
    if not rims(mesh):
        x, y, _ = mesh.vertices.T
        from_midline = np.abs(x - midline_mm)
        mesh = cut_from(mesh, int((y - from_midline).argmax()), np.array([(y + from_midline).argmin()]))[0]
    distance, before = distances(mesh, rims(mesh)[0])
    start, end, twin = mesh.half_edges()
    edges = np.flatnonzero(twin > np.arange(len(twin)))
    a, b = start[edges], end[edges]
    loop = distance[a] + distance[b] + lengths(mesh.vertices[a] - mesh.vertices[b])
    loop[(before[a] == b) | (before[b] == a)] = 0
    # Triangles stay joined where a cut would be longest; the edges that this leaves out hold the cuts.
    left, right = edges // 3, twin[edges] // 3
    tree = minimum_spanning_tree(graph(left, right, len(mesh.triangles), loop.max() + 1 - loop))
    cut = edges[(tree + tree.T)[left, right] == 0]
    on_rim = 2 * np.bincount(start[twin < 0], minlength=len(distance))
    while True:
        degree = on_rim + np.bincount(np.r_[start[cut], end[cut]], minlength=len(distance))
        needed = (degree[start[cut]] > 1) & (degree[end[cut]] > 1)
        if needed.all():
            return split(mesh, np.isin(np.arange(len(twin)), cut))[0]
        cut = cut[needed]
