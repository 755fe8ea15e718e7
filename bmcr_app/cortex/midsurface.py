"""The surface half-way between white matter and pia."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from skimage.measure import marching_cubes

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.cortex.depth import DepthMaps
from bmcr_app.cortex.mesh import Mesh, graph, largest_piece, rim_steps, rims
from bmcr_app.cortex.paths import LaplaceField, in_cortex
from bmcr_app.spaces.resample import sample_linear, sample_nearest, sample_onto

_LEAST_TRIANGLES = 50
# In typical thicknesses:
_EDGE = 0.3
_THINNEST = 0.3
_HOLE_PERIMETER = 8.0


def _without_ears(mesh: Mesh) -> Mesh:
    """Drop triangles that hang by one edge, which make the rim ragged."""
    for _ in range(3):
        open_edges = (mesh.half_edges()[2] < 0).reshape(-1, 3).sum(axis=1)
        mesh = Mesh(mesh.vertices, mesh.triangles[open_edges < 2])
    return mesh


def _fill_holes(mesh: Mesh, perimeter_mm: float) -> Mesh:
    """Close each small hole with a fan of triangles. The outer rim stays, unless it is a mere pinhole."""
    vertices, triangles = [mesh.vertices], [mesh.triangles]
    for rank, rim in enumerate(rims(mesh)):
        if rim_steps(mesh, rim).sum() < (perimeter_mm if rank else perimeter_mm / 3):
            hub = len(mesh.vertices) + len(vertices) - 1
            vertices.append(mesh.vertices[rim].mean(axis=0, keepdims=True))
            triangles.append(np.column_stack([rim, np.roll(rim, 1), np.full(len(rim), hub)]))
    return Mesh(np.vstack(vertices), np.vstack(triangles))


def _relax(mesh: Mesh) -> Array:
    """Even out the slivers that marching cubes leaves, by Taubin's smoothing, which does not shrink."""
    start, end, twin = mesh.half_edges()
    on_rim = np.zeros(len(mesh.vertices), bool)
    on_rim[start[twin < 0]] = True
    inner, edge = ~on_rim[start], twin < 0
    links = graph(np.r_[start[inner], start[edge], end[edge]], np.r_[end[inner], end[edge], start[edge]], len(on_rim))
    counts = links.sum(axis=1)[:, None]
    vertices = mesh.vertices.copy()
    for rate in (0.5, -0.52) * 10:
        vertices += rate * (links @ vertices / counts - vertices)
    return vertices


def mid_surface(flow: LaplaceField, maps: DepthMaps) -> tuple[Mesh, Array]:
    """Extract the mid-thickness surface by marching cubes, close its small holes and apply Taubin smoothing.

    Parameters
    ----------
    flow
        The solution of Laplace's equation in one hemisphere.
    maps
        Its depth and thickness.

    Returns
    -------
    The largest sheet at depth 0.5, in RAS mm, with triangles that run anticlockwise seen from the pia; and the centres
    (n, 3) of the holes that were closed.
    """
    own = flow.borders.grid
    thickness = flow.borders.typical_thickness_mm
    spacing = max(float(own.spacing[0]), _EDGE * thickness)
    grid = own.with_spacing(spacing)
    smooth = maps.depth.with_data(ndimage.gaussian_filter(maps.depth.data, 0.4 * spacing / own.spacing[0]))
    depth, around = sample_onto([smooth, smooth.with_data(np.ones(own.shape, np.float32))], grid)
    depth = depth.with_data(np.where(around.data > 0, depth.data, 1))
    mesh = Mesh(np.empty((0, 3)), np.empty((0, 3), int))
    if depth.data.min() < 0.5:
        indices, triangles, _, _ = marching_cubes(depth.data, 0.5, gradient_direction="descent")
        vertices = grid.to_world(indices)
        sound = in_cortex(flow, own.to_index(vertices))
        sound &= sample_linear(maps.thickness, vertices) > _THINNEST * thickness
        # Past a wall the sheet is carried on a little, so that whole triangles reach the edge.
        sound |= sample_nearest(maps.depth.with_data(flow.borders.wall), vertices)
        mesh = Mesh(vertices, triangles[sound[triangles].all(axis=1)])
    if len(mesh.triangles) >= _LEAST_TRIANGLES:
        mesh = largest_piece(_without_ears(mesh))
    if len(mesh.triangles) < _LEAST_TRIANGLES:
        raise DataError(
            f"The cortex mask holds no sheet that can be flattened: it is about {thickness:.2g} mm thick, in voxels of "
            f"{own.spacing[0]:.2g} mm. Give masks in which the cortex is a sheet at least three voxels thick."
        )
    closed = _fill_holes(mesh, _HOLE_PERIMETER * thickness)
    holes = closed.vertices[len(mesh.vertices) :]
    mesh = Mesh(_relax(closed), closed.triangles)
    centres = mesh.vertices[mesh.triangles].mean(axis=1)
    normals = mesh.normals
    step = normals * (spacing / mesh.areas.mean() / 2)
    outward = (sample_linear(depth, centres + step) - sample_linear(depth, centres - step)).sum() > 0
    return (mesh if outward else Mesh(mesh.vertices, mesh.triangles[:, ::-1])), holes
