"""The sampler against SciPy, for arrays that lie in memory in any way."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.resample import (
    resample,
    resample_labels,
    resample_mask,
    sample_linear,
    sample_nearest,
    sample_onto,
)
from bmcr_app.spaces.sampling import Sampler, blocks_of
from bmcr_app.spaces.transforms import Displacement, Linear, Transform


def affine_of(rng, spacing, *, oblique):
    """With its axes in any order and direction, around the origin."""
    axes = np.eye(3)[rng.permutation(3)] * rng.choice([-1, 1], 3) * spacing
    affine = np.eye(4)
    affine[:3, :3] = Rotation.random(random_state=rng).as_matrix() @ axes if oblique else axes
    return affine


def grid_of(rng, shape, spacing, *, oblique=False):
    grid = Grid(shape, affine_of(rng, spacing, oblique=oblique))
    grid.affine[:3, 3] = rng.normal(0, 0.3, 3) - grid.centre
    return grid


def scrambled(rng, data):
    """The same values, with the axes in another order and direction in memory, and with gaps between them."""
    order, flips = rng.permutation(3), tuple(slice(None, None, step) for step in rng.choice([-2, -1, 1], 3))
    room = np.zeros(np.multiply(data.shape, [abs(flip.step) for flip in flips])[order], data.dtype)
    view = room.transpose(np.argsort(order))[flips]
    view[:] = data
    return view


def by_scipy(data, grid, points):
    indices = grid.to_index(points.reshape(-1, 3)).T
    inside = ((indices >= -0.5) & (indices <= np.array(grid.shape)[:, None] - 0.5)).all(axis=0)
    values = ndimage.map_coordinates(data.astype(float), indices, order=1, mode="nearest") * inside
    return values.reshape(points.shape[:-1])


@pytest.mark.parametrize("seed", range(12))
def test_points_anywhere_get_scipys_values(seed):
    rng = np.random.default_rng(seed)
    grid = grid_of(rng, tuple(rng.choice([1, 2, 7, 9], 3).tolist()), 0.5, oblique=True)
    data = scrambled(rng, rng.integers(0, 200, grid.shape).astype(["f4", "f8", "u1", "i2", "?", "u4"][seed % 6]))
    points = grid.to_world(rng.uniform(-1, grid.shape, (500, 3)))
    points = np.vstack([points, grid.points().reshape(-1, 3)])
    volume = Volume(data, grid.affine)
    np.testing.assert_allclose(sample_linear(volume, points), by_scipy(data, grid, points), atol=1e-4)
    np.testing.assert_array_equal(Sampler(grid, points.T).nearest(data), sample_nearest(volume, points))


def test_no_points_and_points_that_are_not_numbers_are_no_error():
    volume = Volume(np.arange(1, 9, dtype="f4").reshape(2, 2, 2), np.eye(4))
    assert sample_linear(volume, np.zeros((0, 3))).shape == (0,)
    assert sample_linear(volume, np.array([[np.nan, 0, 0], [1, 1, 1], [9, 0, 0]])).tolist() == [0, 8, 0]


@pytest.mark.parametrize("seed", range(6))
def test_a_grid_is_warped_as_its_points_are_whether_or_not_it_is_parallel_to_the_field(seed):
    rng = np.random.default_rng(seed)
    field, grid = grid_of(rng, (9, 12, 7), 0.9), grid_of(rng, (70, 40, 19), 0.17, oblique=seed % 3 == 0)
    vectors = rng.normal(0, 0.4, (*field.shape, 3)).astype("f4")
    turn = Linear(affine_of(rng, 1.05, oblique=True))
    points = grid.points()
    moved = points + np.stack([by_scipy(vectors[..., axis], field, points) for axis in range(3)], axis=-1)
    moved, transform = turn.map_points(moved), Transform((Displacement(field, vectors), turn))
    np.testing.assert_allclose(transform.map_points(points), moved, atol=1e-5)
    for box, block in blocks_of(grid):
        np.testing.assert_allclose(transform.map_grid(block).T, moved[box].reshape(-1, 3, order="F"), atol=1e-5)

    source = grid_of(rng, (30, 30, 30), 0.3)
    spot = np.zeros(source.shape, "f4")
    spot[tuple(rng.integers(10, 20, 3))] = 1
    images = [spot, np.ones(source.shape, "f4"), rng.random(source.shape, "f4")]
    found = sample_onto([Volume(image, source.affine) for image in images], grid, transform)
    for image, result in zip(images, found, strict=True):
        assert np.mean(np.abs(result.data - by_scipy(image, source, moved)) > 1e-4) < 1e-4  # a point may be on a face


@pytest.mark.parametrize("spacing", [0.07, 0.25, 0.39])
def test_a_mask_gives_the_voxels_that_it_half_fills(spacing):
    mask = Volume(np.zeros((40, 40, 40), bool), np.diag([0.1, 0.1, 0.1, 1]))
    mask.data[:13, 11:24, 20:31] = True
    grid = mask.grid.with_spacing(spacing)
    np.testing.assert_array_equal(resample_mask(mask, grid).data, resample(mask, grid).data > 0.4999)


def test_centres_on_the_faces_of_finer_labels_all_take_the_same_side():
    labels = Volume(np.arange(60)[:, None, None] + np.zeros((60, 2, 2), int), np.diag([0.025, 0.025, 0.025, 1]))
    assert resample_labels(labels, labels.grid.with_spacing(0.05)).data.ravel().tolist() == list(range(1, 60, 2))
