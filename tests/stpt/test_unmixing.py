"""The bleed between two channels, on arrays."""

import numpy as np
import pytest

from bmcr_app.stpt.levels import Autofluorescence
from bmcr_app.stpt.unmixing import Unmixing, estimate_bleed

FIT = Autofluorescence(dark=0, tissue=300, noise=17, offset=300)


def pairs(ratios, seed=0):
    rng = np.random.default_rng(seed)
    source = rng.uniform(500, 5000, len(ratios))
    return np.stack([source, rng.poisson(300 + ratios * source) - 300])


def test_the_other_tracer_in_a_third_of_the_pixels_does_not_raise_the_estimate():
    ratios = 0.2 + np.random.default_rng(1).uniform(0, 0.7, 6000) * (np.arange(6000) % 3 == 0)
    assert estimate_bleed(pairs(ratios), FIT.noise).removed == pytest.approx(0.2, abs=0.005)


def test_two_labels_in_the_same_neurons_are_no_bleed():
    estimate = estimate_bleed(pairs(np.random.default_rng(1).uniform(0.02, 0.9, 6000)), FIT.noise)
    assert estimate.share > 0.2 and estimate.removed == 0


def test_a_channel_that_holds_only_bleed_gives_none_back():
    estimate = estimate_bleed(pairs(np.full(6000, 0.2))[::-1], FIT.noise)
    assert np.isnan(estimate.share) and estimate.removed == 0


@pytest.mark.parametrize(("share", "left"), [(0.2, 0), (0.003, 2000)])
def test_under_a_saturated_channel_only_what_no_bleed_explains_is_kept(share, left):
    first, second = np.array([[0, 2000, 2000, 12000, 12000], [2000, 0, 2000, 0, 2000]])
    channels = {0: np.minimum(300 + first, 4095).astype("u2"), 1: (300 + second + share * first).astype("u2")}
    unmixed = Unmixing({1: {0: share}}, {0: FIT, 1: FIT}, {0: 4095})(1, channels, None)
    assert unmixed - 300.0 == pytest.approx([2000, 0, 2000, 0, left], rel=0.12, abs=1)


@pytest.mark.parametrize("co_injected", [False, True])
def test_a_core_that_saturates_both_channels_is_the_seconds_only_if_its_rim_is(co_injected):
    first = 60_000 * np.exp(-((np.hypot(*np.indices((80, 80)) - 40.0) / 16) ** 2))
    second = first * co_injected
    mixed = first + 0.05 * second, second + 0.2 * first
    channels = {place: np.minimum(300 + light, 4095).astype("u2") for place, light in enumerate(mixed)}
    unmixing = Unmixing({0: {1: 0.05}, 1: {0: 0.2}}, {0: FIT, 1: FIT}, {0: 4095, 1: 4095})
    core = (channels[0] == 4095) & (channels[1] == 4095)
    assert core.sum() > 500 and (unmixing(0, channels, None)[core] == 4095).all()
    assert (unmixing(1, channels, None)[core] == (4095 if co_injected else 300)).all()
