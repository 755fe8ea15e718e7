import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bmcr_app.registration.fields import fade_out, invert, smallest_jacobian
from bmcr_app.registration.lattice import centres, sample_mm
from bmcr_app.registration.metrics import NOISE_VARIANCE, CrossCorrelation, Windows
from bmcr_app.registration.pose import all_turns, turn_degrees

seeds, shapes = st.integers(0, 1000), st.lists(st.integers(2, 12), min_size=2, max_size=3)


@given(seeds, shapes)
def test_interpolation_agrees_with_scipy(seed, shape):
    rng = np.random.default_rng(seed)
    values, extent = rng.random(shape, np.float32), rng.uniform(1, 9, len(shape))
    indices = rng.uniform(-1, 13, (len(shape), 24))
    points = ((indices.T + 0.5) / shape - 0.5) * extent
    found = sample_mm(torch.from_numpy(values)[None], extent, torch.tensor(points.T, dtype=torch.float32))[0]
    assert np.allclose(found, ndimage.map_coordinates(values, indices, order=1, mode="nearest"), atol=1e-4)


@given(seeds, shapes)
def test_even_a_wild_field_leaves_without_folds_or_jumps_and_with_an_inverse(seed, shape):
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(len(shape), *shape)), [0, *[1] * len(shape)]
    )
    field, extent = fade_out(torch.tensor(3 * noise, dtype=torch.float32), np.array(shape, float))
    assert smallest_jacobian(field, extent).min() > 0
    assert all(field.movedim(axis, 0)[[0, -1]].abs().max() == 0 for axis in range(1, field.ndim))
    inverse = invert(field, extent)
    misses = inverse + sample_mm(field, extent, centres(field.shape[1:], extent, field.device) + inverse)
    assert misses.abs().max() < 0.05


def test_the_pull_of_local_correlation_is_its_derivative():
    source, warped, weight = torch.rand(3, 7, 8, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    variable, windows = warped.clone().requires_grad_(), Windows(source.shape, [4, 2, 1])
    total = windows.gather(weight)

    def mean(values):
        return windows.gather(weight * values) / total

    def covariance(a, b):
        return mean(a * b) - mean(a) * mean(b)

    spread = (covariance(source, source) + NOISE_VARIANCE) * (covariance(variable, variable) + NOISE_VARIANCE)
    (-total * torch.log(1 - 0.9 * covariance(source, variable) ** 2 / spread)).sum().backward()
    pull = CrossCorrelation(source, weight, [4, 2, 1])(warped)[0]
    assert torch.allclose(pull / pull.norm(), variable.grad / variable.grad.norm())


def test_no_pose_is_far_from_a_searched_one():
    turns = all_turns(3)
    for pose in Rotation.random(10, random_state=0).as_matrix():
        assert min(turn_degrees(turn.T @ pose) for turn in turns) < 33
