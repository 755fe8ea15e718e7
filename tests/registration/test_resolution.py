"""A blur that only one image has, and tissue that only one has, must not be imitated by the warp."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from registration.phantoms import Subject, box, template
from scipy import ndimage

from bmcr_app.registration.fields import jacobian, limit_volume_change
from bmcr_app.registration.lattice import centres
from bmcr_app.registration.pyramid import Image
from bmcr_app.registration.quality import assess
from bmcr_app.registration.register import register
from bmcr_app.registration.resolution import edge_variance, match_resolution
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.transforms import Displacement, Linear, Transform, TransformPair
from bmcr_app.spaces.volume_change import jacobian_map

QUICK = RegistrationSettings(search_poses=False)
FIXED = template()


def cube(sigma, noise=0.0):
    values = ndimage.gaussian_filter(np.pad(np.ones((24, 24, 24), np.float32), 12), sigma)
    values += np.random.default_rng(0).normal(0, noise, values.shape)
    return Image(torch.from_numpy(values)[None], None, np.full(3, 48.0))


def variances(image):
    return edge_variance(image.channels[0], image.full_weight())


@pytest.mark.parametrize("noise", [0, 0.05])
def test_the_blur_along_each_axis_is_measured(noise):
    sigmas = np.array([0.8, 1.2, 2.0])
    assert np.sqrt(variances(cube(sigmas, noise)) - variances(cube(0))) == pytest.approx(sigmas, rel=0.2)


def test_each_image_is_blurred_along_the_axes_where_it_is_sharper_even_when_turned():
    quarter_turn = np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    source, target = match_resolution(cube([1.8, 0.5, 0.5]), cube([1.8, 0.5, 0.5]), quarter_turn, 1)
    for image in (source, target):
        sigmas = np.sqrt(variances(image) - variances(cube(0)))
        assert sigmas == pytest.approx([1.8, 1.8, 0.5], rel=0.3)


def test_images_of_one_resolution_are_left_alone():
    assert match_resolution(cube(0.8), cube(1.0, 0.02), np.eye(4), 1) is None


@pytest.mark.parametrize(("sigma", "stride"), [(0.9, 1), (1.2, 2)], ids=["upsampled", "on its own voxels"])
def test_a_blurred_scan_is_fitted_better_by_the_warp_than_without(sigma, stride):
    subject = Subject(bend_mm=0.7, grid=box(0.7, (30, 36, 26)))
    scan = subject.scan()
    scan = scan.with_data(ndimage.gaussian_filter(scan.data, sigma)).crop((slice(None, None, stride),) * 3)
    warp, affine = (register(FIXED, scan, replace(QUICK, transform=last)) for last in ("deformable", "affine"))
    assert subject.error_mm(warp) < 0.9 * subject.error_mm(affine)


def test_an_implausible_swelling_is_limited_and_the_rest_is_left():
    extent = np.full(3, 40.0)
    points = centres((40, 40, 40), extent, torch.device("cpu"))
    field = points * torch.exp(-points.square().sum(dim=0) / 18) + 0.2 * torch.sin(points)
    limited = limit_volume_change(field, extent, 3)
    assert jacobian(field, extent).max() > 7
    assert 1 / 3 <= jacobian(limited, extent).min() <= jacobian(limited, extent).max() <= 3
    assert torch.equal(limited[:, :4], field[:, :4])


def test_the_map_of_the_jacobian_is_the_moving_volume_for_each_unit_of_the_fixed():
    points = FIXED.grid.points()
    warp = Transform((Displacement(FIXED.grid, 2 * np.sin(points / 4) * [1, 0, 0]), Linear(np.diag([1, 2, 1, 1]))))
    inner = FIXED.grid.crop(np.s_[2:-2, 5:6, 2:-2])
    assert jacobian_map(warp, inner).data == pytest.approx(2 + np.cos(inner.points()[..., 0] / 4), abs=0.02)


def test_a_distortion_is_reported_with_its_place():
    offsets = FIXED.grid.points() - (3, -4, 1)
    dent = Displacement(FIXED.grid, -0.75 * offsets * np.exp(-(offsets**2).sum(axis=-1, keepdims=True) / 18))
    warnings = assess(FIXED, FIXED, TransformPair(Transform((dent,)), Transform())).warnings
    (warning,) = (text for text in warnings if "distorts" in text)
    place = warning.partition("most at (")[2].partition(")")[0].split(",")
    assert np.array(place, float) == pytest.approx([3, -4, 1], abs=1)
