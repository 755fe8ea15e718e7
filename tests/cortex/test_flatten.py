import numpy as np
import pytest
from cortex.shapes import dome
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.distance import pdist
from skimage.measure import marching_cubes

from bmcr_app.cortex.cutting import cut_to_disc
from bmcr_app.cortex.flatmap import rasterise, stack_grid
from bmcr_app.cortex.flatten import flatten
from bmcr_app.cortex.mesh import Mesh, largest_piece, rims


def euler(mesh):
    twin = mesh.half_edges()[2]
    return len(mesh.vertices) - (np.count_nonzero(twin >= 0) // 2 + np.count_nonzero(twin < 0)) + len(mesh.triangles)


def test_a_rolled_sheet_unrolls_without_distortion():
    _, plane, triangles = dome(np.zeros(3), radius=3.0)
    rolled = np.column_stack([1.5 * np.sin(plane[:, 0] / 1.5), plane[:, 1], 1.5 * np.cos(plane[:, 0] / 1.5)])
    surface = flatten(Mesh(rolled, triangles))
    order = np.lexsort(surface.mesh.vertices.T), np.lexsort(rolled.T)
    assert np.allclose(pdist(surface.flat[order[0]]), pdist(plane[order[1]]), rtol=0.02)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_flat_map_looks_like_its_hemisphere_seen_from_the_side(side):
    vertices, _, triangles = dome(np.array([3.0 * side, 0, 0]), side=side)
    surface = flatten(Mesh(vertices, triangles[:, ::side]))
    _, y, z = surface.mesh.vertices.T
    assert np.corrcoef(surface.flat[:, 0], side * y)[0, 1] > 0.98
    assert np.corrcoef(surface.flat[:, 1], z)[0, 1] > 0.98


def blob(seed, holes):
    """A random surface with handles, with some triangles knocked out."""
    random = np.random.default_rng(seed)
    field = np.pad(ndimage.gaussian_filter(random.normal(size=(8, 8, 8)), 1.0), 1, constant_values=-1)
    vertices, triangles, _, _ = marching_cubes(field, np.median(field[1:-1, 1:-1, 1:-1]))
    return largest_piece(Mesh(vertices.astype(float), triangles[random.permutation(len(triangles))[holes:]]))


@given(st.integers(0, 1000), st.integers(0, 6))
def test_any_surface_is_cut_to_a_disc_and_loses_nothing(seed, holes):
    mesh = blob(seed, holes)
    disc = cut_to_disc(mesh, 0.0)
    assert (euler(disc), len(rims(disc))) == (1, 1)
    assert np.array_equal(disc.vertices[disc.triangles], mesh.vertices[mesh.triangles])


@settings(max_examples=4)
@given(st.integers(0, 1000), st.integers(0, 3))
def test_no_triangle_is_ever_flipped(seed, holes):
    assert flatten(blob(seed, holes), max_cuts=1).flat_areas.min() > 0


def test_cuts_relax_a_closed_surface_and_do_not_overlap():
    radius = np.linalg.norm(np.indices((16, 16, 16)) - 7.4, axis=0)
    vertices, triangles, _, _ = marching_cubes(radius, 6.5)
    sphere = Mesh(vertices.astype(float), triangles)
    slit, relaxed = flatten(sphere, max_cuts=0), flatten(sphere)
    assert relaxed.mean_distortion < 0.8 * slit.mean_distortion
    assert not rasterise(relaxed, stack_grid(relaxed, (100, 100, 3))).overlapped.any()
