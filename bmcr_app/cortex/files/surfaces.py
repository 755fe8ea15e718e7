"""A mid-thickness surface and its flat map, as a pair of files."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.cortex.mesh import FlatSurface, Mesh
from bmcr_app.io.surfaces import Surface, read_surface, write_surface

_MOST_FLIPPED = 0.05
_LONGEST_EDGE = 10
"""In the folded surface's own median edges."""


def _in_plane(vertices: Array) -> Array | None:
    """Two coordinates of vertices that lie in a plane, or None. A plane along the axes keeps its coordinates."""
    spread = vertices.std(axis=0)
    if spread.min() <= 1e-3 * spread.max():
        return np.delete(vertices, spread.argmin(), axis=1)
    _, sizes, axes = np.linalg.svd(vertices - vertices.mean(axis=0), full_matrices=False)
    return vertices @ axes[:2].T if sizes[2] <= 1e-3 * sizes[0] else None


def _median_edge(vertices: Array, triangles: Array) -> float:
    return float(np.median(np.linalg.norm(vertices[triangles[:, 0]] - vertices[triangles[:, 1]], axis=1)))


def read_flat_surface(surface_path: Path, flat_path: Path) -> tuple[FlatSurface, str | None]:
    """The part of the surface that the flat map holds, and the hemisphere that the files name."""
    folded, flat = read_surface(surface_path), read_surface(flat_path)
    if len(folded.vertices) != len(flat.vertices):
        raise DataError(
            f"{surface_path} has {len(folded.vertices):,} vertices, but {flat_path} has {len(flat.vertices):,}. "
            "Give the flat map that was made from this surface, with every vertex kept."
        )
    used, numbers = np.unique(flat.triangles, return_inverse=True)
    plane = _in_plane(flat.vertices[used])
    vertices = folded.vertices[used]
    triangles = numbers.reshape(-1, 3)
    if plane is None:
        swapped = _in_plane(folded.vertices[np.unique(folded.triangles)]) is not None
        fix = f"{surface_path} is: exchange --surface and --flat." if swapped else "Give the flattened surface."
        raise DataError(f"{flat_path} is not flat. {fix}")
    if not _median_edge(vertices, triangles) <= _LONGEST_EDGE * _median_edge(folded.vertices, folded.triangles):
        raise DataError(f"{surface_path} and {flat_path} number their vertices differently. Give a matching pair.")
    surface = FlatSurface(Mesh(vertices, triangles), plane)
    if surface.flipped > _MOST_FLIPPED * len(triangles):
        raise DataError(
            f"{flat_path} has {surface.flipped:,} flipped or empty triangles of {len(triangles):,}. "
            "Give the cut patch, without the triangles of the medial wall and the cuts."
        )
    # Flat maps come in any unit, but sizes on ours are in about the template's.
    growth = np.sqrt(np.abs(surface.flat_areas).sum() / max(surface.mesh.areas.sum(), 1e-30))
    if not 0.7 < growth < 1.4:
        surface = FlatSurface(surface.mesh, plane / growth)
    return surface, folded.hemi or flat.hemi


def write_flat_surface(surface_path: Path, flat_path: Path, surface: FlatSurface, hemi: str) -> None:
    triangles = surface.mesh.triangles
    write_surface(surface_path, Surface(surface.mesh.vertices, triangles, hemi))
    write_surface(flat_path, Surface(np.pad(surface.flat, ((0, 0), (0, 1))), triangles, hemi), flat=True)
