"""Full-resolution planes against SciPy's interpolation, however the brain was cut."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import Grid
from bmcr_app.spaces import sections
from bmcr_app.spaces.transforms import Linear, Transform

CANVAS = Grid.of_sections((12, 70, 90), (0.05, 0.01, 0.01), (-0.3, -0.35, -0.45), "RIP")
GRID = sections.coronal_grid(CANVAS, 0.008, 0.07)
PIXELS = np.random.default_rng(0).integers(1, 1000, (5, *CANVAS.shape), np.uint16)


def resampled(pixels, degrees, *, labels=False):
    """Ours and SciPy's as (channel, plane, row, column), without pixels that lie on the canvas's very edge."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    transform = Transform((Linear(matrix),))
    layer = sections.Layer(lambda slot, rows, columns: pixels[:, slot, rows, columns], len(pixels), labels=labels)
    bands = sections.resample_sections([layer], CANVAS, GRID, transform, range(GRID.shape[0]), 50)
    ours = np.concatenate([band for (band,) in bands], axis=2).swapaxes(0, 1)
    indices = CANVAS.to_index(transform.map_points(GRID.points()))
    inward = np.minimum(indices + 0.5, np.array(CANVAS.shape) - 0.5 - indices).min(axis=-1)
    places, order = np.moveaxis(indices, -1, 0), 0 if labels else 1
    exact = np.array([ndimage.map_coordinates(one, places, float, order, mode="nearest") for one in pixels])
    assert 0.3 < np.mean(inward > 0) < 1
    return (one[:, np.abs(inward) > 1e-3] for one in (ours, exact * (inward > 0)))


@pytest.mark.parametrize("channels", [1, 3, 5])
@pytest.mark.parametrize("degrees", [(1, 3, 1), (0, 180, 0), (20, 90, 35), (0, 0, 90)])
def test_planes_are_interpolated_between_sections_and_are_blank_beyond_them(channels, degrees):
    ours, exact = resampled(PIXELS[:channels], degrees)
    np.testing.assert_allclose(ours, exact, atol=1.2)  # rounded twice


@pytest.mark.parametrize("tallest", [100, 300])
def test_more_sections_than_opencv_takes_at_once_give_the_same(monkeypatch, tallest):
    monkeypatch.setattr(sections, "_TALLEST", tallest)
    np.testing.assert_allclose(*resampled(PIXELS[:2], (20, 5, 35)), atol=1.2)


@pytest.mark.parametrize("degrees", [(1, 3, 1), (20, 87, 35)])
def test_a_mask_takes_the_nearest_pixel_of_the_nearest_section(degrees):
    ours, exact = resampled((PIXELS[:1] > 500).view(np.uint8), degrees, labels=True)
    assert np.mean(ours != exact) < 1e-3
