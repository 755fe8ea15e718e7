"""The recovery test, with segmenters whose faults are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmcr_app.core.geometry import ORIENTATIONS, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.stpt.levels import ChannelLevels
from bmcr_app.stpt.planting import axon_blur_mm, draw_axons
from bmcr_app.stpt.recovery import BRIGHTNESSES, TissueCrop, measure_recovery
from bmcr_app.stpt.sums import native_grid
from bmcr_app.stpt.tissue_sample import sample_tissue

PIXEL = (0.0014, 0.0014)
DARK, TISSUE, NOISE = 100, 200, 6


def crops(segment, real_tracer=False, background_noise=15):
    rng = np.random.default_rng(0)
    levels = [ChannelLevels(DARK, DARK + TISSUE, NOISE), ChannelLevels(40, 540, background_noise)]
    for _ in range(3):
        tracer, background = (rng.normal(own.tissue, own.noise, (128, 128)).round().astype(np.uint16) for own in levels)
        tracer[:, ::16] += np.uint16(3000 * real_tracer)
        yield TissueCrop(tracer, background, np.ones(tracer.shape, bool), *levels, segment)


def threshold(times_tissue):
    return lambda tracer, _: tracer > DARK + (1 + times_tissue) * TISSUE


@given(st.integers(0, 1000), st.sampled_from([PIXEL, (0.0003, 0.0003), (0.004, 0.008)]))
def test_planted_axons_hold_the_light_of_their_stated_length(seed, pixel_mm):
    axons = draw_axons(np.random.default_rng(seed), (200, 160), pixel_mm)
    blur_mm = axon_blur_mm(pixel_mm)
    ends = 3 * 2 * np.pi * blur_mm**2
    expected = axons.lengths_mm.sum() * np.sqrt(2 * np.pi) * blur_mm + ends
    assert axons.light.sum() * np.prod(pixel_mm) == pytest.approx(expected, rel=0.02)
    assert axons.light[tuple(axons.pixels.T)].min() > 0.5
    assert axons.light.max() <= 1.001


def test_a_threshold_finds_what_is_brighter_than_it():
    recovery = measure_recovery(crops(threshold(0.7)), PIXEL)
    bright = np.array(BRIGHTNESSES) > 0.7
    assert recovery.shares_found[bright].min() > 0.98
    assert recovery.shares_found[~bright].max() < 0.01
    assert recovery.faintest_found == pytest.approx(0.7, rel=0.05)
    assert recovery.length_ratios[-3:] == pytest.approx(1, abs=0.05)
    assert (recovery.false_area, recovery.marked_area, recovery.warnings()) == (0, 0, [])


def test_real_tracer_counts_neither_as_found_nor_as_false():
    recovery = measure_recovery(crops(threshold(0.7), real_tracer=True), PIXEL)
    assert recovery.shares_found[0] == 0 == recovery.false_area
    assert recovery.shares_found[-1] > 0.98
    assert recovery.marked_area == pytest.approx(1 / 16)


@pytest.mark.parametrize("background_noise", [15, 3])
def test_noise_that_is_marked_is_counted_although_there_is_real_tracer(background_noise):
    recovery = measure_recovery(crops(threshold(2.33 * NOISE / TISSUE), True, background_noise), PIXEL)
    assert recovery.false_area == pytest.approx(0.01, rel=0.3)
    assert "tissue without tracer was marked" in recovery.warnings()[-1]


def test_a_segmenter_that_loses_the_brightest_axons_is_named():
    def segment(tracer, background):
        return threshold(0.7)(tracer, background) & (tracer.max() < 8000)

    (warning,) = measure_recovery(crops(segment), PIXEL).warnings()
    assert "0% of the synthetic axons that are 64 times" in warning


def test_a_blind_or_flooding_segmenter_gives_no_figure_that_looks_good():
    blind, flooding = (measure_recovery(crops(threshold(level)), PIXEL) for level in (1000, -1))
    assert np.isnan(blind.faintest_found)
    assert blind.obvious_share_found == 0
    assert np.isnan([*flooding.shares_found, flooding.faintest_found]).all()
    assert flooding.false_area == 1
    assert len(flooding.warnings()) == 2
    assert "not tested" in measure_recovery([], PIXEL).warnings()[0]


@given(st.sampled_from(ORIENTATIONS), st.sampled_from([0.02, 0.05, 0.2]))
def test_crops_lie_in_tissue_all_over_the_sections_that_count(orientation, spacing_mm):
    canvas = Grid.of_sections((60, 4000, 5000), (spacing_mm, *PIXEL), (1, 2, 3), orientation)
    native = native_grid(canvas)
    tissue = np.zeros(native.shape, bool)
    tissue[:, 10:60, 80:130] = True
    slots = [slot for slot in range(60) if slot % 7]
    places = list(sample_tissue(Volume(tissue, native.affine).canonical(), canvas, slots))
    centres = np.array([[place.slot, *((span.start + span.stop) / 2 for span in place.box)] for place in places])
    assert {place.slot for place in places} <= set(slots)
    assert np.ptp(centres[:, 0]) > 45
    assert (np.ptp(centres[:, 1:], axis=0) * PIXEL > 1.2).all()
    assert tissue[tuple(np.rint(native.to_index(canvas.to_world(centres))).astype(int).T)].all()
    assert np.mean([place.is_tissue.mean() for place in places]) > 0.85
    assert not list(sample_tissue(Volume(tissue & False, native.affine), canvas, slots))
