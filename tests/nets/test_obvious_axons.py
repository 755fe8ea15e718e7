"""What must never be missed, and what must not change the result."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from bmcr_app.nets import obvious
from bmcr_app.nets.inference import NetSegmenter
from bmcr_app.nets.levels import Levels, estimate_levels
from bmcr_app.nets.obvious import obvious_tracer
from support import axon_sets, missed
from support.axon_sets import length_found, with_axons
from support.drawn_sections import LEVEL, axons, photograph, tissue

PIXEL = (0.0014, 0.0014)
SHAPE = (256, 256)


@pytest.fixture(scope="module")
def segment(tracer_model):
    return NetSegmenter(tracer_model)


@pytest.mark.parametrize("times", [3, 4, 15, 100])
@pytest.mark.parametrize("sigma", [0.2, 0.5, 1, 3])
@pytest.mark.parametrize("pixel_um", [0.7, 1.4, 4])
def test_axons_of_any_width_and_brightness_are_found_whole(segment, sigma, times, pixel_um, request):
    if (pixel_um, times) == (0.7, 3) and sigma in (0.2, 3):
        request.applymarker(missed("0.92 to 0.94 of the faintest, thinnest and widest axons are found in fine pixels"))
    light, centre_lines = with_axons(tissue(SHAPE), sigma, times)
    mask = segment(photograph(light), None, (pixel_um / 1000,) * 2)
    assert length_found(mask, centre_lines) > 0.95
    assert not mask[ndimage.distance_transform_edt(~centre_lines) > 4 * sigma + 3].any()


@pytest.mark.parametrize("sigma", [0.2, 0.5, 3])
@pytest.mark.parametrize("times", [8, 100])
def test_bright_axons_are_found_in_real_tissue(segment, sigma, times):
    image, centre_lines = with_axons(axon_sets.unseen_cortex(), sigma, times)
    assert length_found(segment(image, None, (0.002, 0.002)), centre_lines) > 0.95


@pytest.mark.parametrize("sigma", [0.5, 1, 2])
def test_a_brighter_axon_is_hardly_wider(segment, sigma):
    dim, bright = (segment(photograph(with_axons(tissue(SHAPE), sigma, n)[0]), None, PIXEL).sum() for n in (4, 40))
    assert bright == pytest.approx(dim, rel=0.2)


@pytest.mark.parametrize("sigma", [0.3, 1, 3])
@pytest.mark.parametrize("offset", [0, 500])
def test_axons_on_a_black_ground_are_found(segment, sigma, offset):
    light, centre_lines = with_axons(np.ones(SHAPE), sigma, 400)
    image = np.minimum(np.rint(light - 1), 255) + offset
    assert length_found(segment(image, None, PIXEL), centre_lines) > 0.95


def test_sparse_photons_on_a_black_ground_are_no_tracer(segment):
    assert not segment(photograph(np.linspace(0.1, 0.8, SHAPE[1]) * np.ones(SHAPE)), None, PIXEL).any()


@given(st.floats(-40000, 40000), st.floats(-8, 3), st.booleans(), st.sampled_from([0.7, 1.4]))
def test_offset_and_gain_change_nothing(segment, offset, log_gain, two_channels, pixel_um):
    tracer, background, _ = axons((160, 200))
    plain = tracer, background if two_channels else None
    changed = [None if one is None else (one + offset) * np.exp(log_gain) for one in plain]
    before, after = (segment(*channels, (pixel_um / 1000,) * 2) for channels in (plain, changed))
    assert before.mean() > 0.02
    assert (before != after).sum() < 0.01 * before.sum()


def test_axons_are_found_up_to_the_edge_of_what_was_imaged(segment):
    tracer, _, distance = axons(SHAPE)
    rows, columns = np.indices(SHAPE)
    imaged = np.hypot(rows - 128, columns - 128) < 100 + 8 * np.sin(rows / 9)
    mask = segment(tracer * imaged, None, PIXEL)
    rim = imaged & (ndimage.distance_transform_edt(imaged) < 12)
    assert length_found(mask, (distance < 0.5) & rim) > 0.95
    assert not mask[~ndimage.binary_dilation(imaged)].any()


@pytest.mark.parametrize("times", [4, 10, 100])
@pytest.mark.parametrize("pixel_um", [1.4, 4])
def test_a_dense_smooth_field_has_no_holes(segment, times, pixel_um):
    ground, field = tissue(SHAPE), np.hypot(*(np.indices(SHAPE) - 128)) < 70
    tracer = photograph(ground * (1 + (times - 1) * ndimage.gaussian_filter(1.0 * field, 3)))
    mask = segment(tracer, photograph(0.8 * ground, 1), (pixel_um / 1000,) * 2)
    assert mask[ndimage.binary_erosion(field, iterations=6)].all()
    assert not mask[~ndimage.binary_dilation(field, iterations=14)].any()


def test_dark_gaps_between_bright_axons_are_no_dense_field(tracer_model):
    light = tissue(SHAPE)
    light[::6] *= 30
    mask = NetSegmenter(tracer_model, levels=Levels(LEVEL))(photograph(light), None, (0.008, 0.008))
    assert mask[::6].mean() > 0.95
    assert not mask[3::6].any()


@given(st.floats(0.3, 3), st.floats(np.log(10), np.log(3000)))
def test_the_rules_alone_find_every_bright_axon(sigma, log_times):
    light, centre_lines = with_axons(tissue(SHAPE), sigma, np.exp(log_times))
    found = obvious_tracer(np.random.default_rng(0).poisson(light)[None].astype(np.float32), Levels(LEVEL), 0.0014)
    assert length_found(found, centre_lines) > 0.95


def test_the_rules_leave_out_what_glows_in_both_channels_and_specks():
    light = with_axons(tissue(SHAPE), 1, 20)[0]
    light[20:90, 20:90] *= 10
    both = np.stack([photograph(light), photograph(0.8 * light, 1)]).astype(np.float32)
    found = obvious_tracer(both, Levels(LEVEL, 0.8 * LEVEL), 0.0014)
    assert found is None or found.mean() < 1e-3
    specks = tissue(SHAPE).astype(np.float32)
    specks[10::30, 10::30] *= 50
    assert not obvious_tracer(specks[None], Levels(LEVEL), 0.0014).any()


def test_the_rules_hold_whatever_the_network_says(tracer_model):
    deaf = replace(tracer_model, threshold=0.99)
    image, centre_lines = with_axons(tissue(SHAPE), 0.3, 30)
    assert length_found(NetSegmenter(deaf)(photograph(image), None, PIXEL), centre_lines) > 0.95


def test_dense_axons_are_not_taken_for_tissue():
    image = axon_sets.axoden()["746_TH-CM"]
    assert estimate_levels(image).tracer < np.median(image[image > 0])


def test_real_axons_on_a_black_ground_are_traced(segment):
    image, tracing = axon_sets.diadem()["OP_1"]
    scores = axon_sets.centre_line_scores([segment(image, None, (0.00033,) * 2)], [tracing], 4)
    assert min(scores.values()) > 0.9


@pytest.mark.parametrize("name", ["746_TH-CM", "746_TH-PL", "745_TH-CM"])
def test_binning_real_axons_keeps_their_area(segment, name):
    image = axon_sets.axoden()[name]
    fine, coarse = segment(image, None, (0.000755,) * 2), segment(axon_sets.binned(image), None, (0.00151,) * 2)
    assert coarse.mean() == pytest.approx(fine.mean(), rel=0.1)


@given(st.integers(0, 999))
def test_sparing_the_blocks_without_a_chain_of_bright_pixels_changes_no_pixel(seed):
    rng, light = np.random.default_rng(seed), np.ones((2, 400, 480), np.float32)
    for _ in range(6):  # about as long and as bright as the rule asks, and some with gaps
        start, angle, length = rng.uniform(0, 400, (2, 1)), rng.uniform(0, 7), rng.uniform(34, 60)
        along = np.arange(0, length, rng.choice([0.5, 2]))
        rows, columns = (start + along * [[np.sin(angle)], [np.cos(angle)]]).clip(0, 399).astype(int)
        light[0, rows, columns] += rng.uniform(4.5, 9)
        light[1, rows, columns] += rng.choice([0, 3])
    light *= rng.normal(LEVEL, 0.03 * LEVEL, light.shape)
    spared = obvious_tracer(light, Levels(LEVEL, LEVEL), 0.0014)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(obvious, "_may_hold_fibres", lambda _: [(np.s_[0:50, 0:60], np.ones((50, 60), bool))])
        np.testing.assert_array_equal(spared, obvious_tracer(light, Levels(LEVEL, LEVEL), 0.0014))
