"""Levels, gaps and flags of a series that is held in memory."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from bmcr_app.stpt.calibration import calibrate
from bmcr_app.stpt.classical import DoubleThreshold
from bmcr_app.stpt.gaps import BinnedSeries, find_gaps
from bmcr_app.stpt.ground import BinnedSection, find_ground, median
from bmcr_app.stpt.levels import tracer_levels
from bmcr_app.stpt.quality import assess_sections
from bmcr_app.stpt.settings import TracerSettings
from bmcr_app.stpt.windows import Bins
from support.axon_brains import AGAR, TISSUE, imaged, light_of, tissue_mask, with_pia, with_power

ROLES, PIXEL = ("background", "tracer", "injection"), (0.005, 0.005)
LIGHT = light_of()
BRAIN = imaged(LIGHT)


def examine(brain, excluded=()):
    _, count, rows, columns = brain.shape
    means = brain.reshape(3, count, rows // 10, 10, columns // 10, 10).mean(axis=(3, 5)).astype(np.float32)
    usable = np.ones(means.shape[2:], bool)
    series = BinnedSeries(
        lambda n: BinnedSection(dict(zip(ROLES, means[:, n], strict=True)), usable),
        {number: 0.05 * number for number in range(count)},
        excluded,
    )
    layouts, bins = find_gaps(series), Bins.centred((rows, columns), usable.shape, (10, 10))
    found = calibrate(series, layouts, lambda n: lambda role, box: brain[ROLES.index(role), n, *box], bins, PIXEL)
    masks = np.zeros(brain.shape[1:], bool)
    for n, levels in found.levels.items():
        if levels.tracer:
            segment = DoubleThreshold(tracer_levels(levels.tracer, TracerSettings()), levels)
            masks[n] = segment(brain[1, n], brain[0, n], PIXEL) & bins.enlarge(layouts[n].live("tracer"), np.s_[:, :])
    quality = assess_sections(series, layouts, found, 0.0025)
    return SimpleNamespace(
        areas=masks.sum(axis=(1, 2)),
        live=np.stack([layout.live("tracer") for layout in layouts.values()]),
        flags={number: set(one.flags) for number, one in quality.items() if one.flags},
        quality=quality,
        calibration=found,
    )


PLAIN = examine(BRAIN)


def read_noise(brain, offset, seed=0):
    return np.rint(brain + offset + np.random.default_rng(seed).normal(0, 2, brain.shape))


@pytest.mark.parametrize("offset", [0, 2000, 32768])
def test_levels_are_the_true_ones(offset):
    power = np.linspace(1, 1.4, 10)
    found = examine(imaged(with_power(LIGHT, power)) + offset)
    assert found.flags == {}
    assert found.live.all()
    for number, row in found.quality.items():
        assert row.dark_level == pytest.approx(offset + AGAR, abs=1)
        assert row.brightness == pytest.approx(TISSUE[1] * power[number], rel=0.05)
        # Shot noise of the tracer channel, and of the background that is subtracted from it.
        assert row.noise == pytest.approx(np.sqrt((300 + 0.75**2 * 400) * power[number]), rel=0.15)
    assert list(found.calibration.gains["tracer"].values()) == pytest.approx(power / np.median(power), rel=0.04)


def test_anatomy_is_not_counted_as_the_background_channels_noise():
    found = examine(imaged(LIGHT * np.linspace(0.5, 1.5, 200))).calibration.levels[2]
    assert found.background.noise == pytest.approx(PLAIN.calibration.levels[2].background.noise, rel=0.1)


def test_an_offset_that_changes_between_sections_is_followed():
    found = examine(BRAIN + np.where(np.arange(10) % 3, 0, 700)[:, None, None])
    assert found.areas == pytest.approx(PLAIN.areas, rel=0.01)


FILLS = {
    "zeros": lambda *_: 0,
    "the offset": lambda _, offset: offset,
    "noise": lambda b, offset: read_noise(0 * b, offset + 8),
}


@pytest.mark.parametrize(("fill", "offset"), [("zeros", 0), ("zeros", 2000), ("the offset", 2000), ("noise", 2000)])
@pytest.mark.parametrize("channels", [slice(None), slice(1, 2), slice(0, 1)], ids=["all", "tracer", "background"])
def test_dead_sections_and_patches_are_gaps_and_change_no_other_section(fill, offset, channels):
    brain, patch = BRAIN + float(offset), np.s_[7, 60:120, 100:160]
    for part in (np.s_[2:5, :, :], patch):
        brain[channels, *part] = FILLS[fill](brain[channels, *part], offset)
    found = examine(brain)
    assert found.flags == {2: {"dead"}, 3: {"dead"}, 4: {"dead"}, 7: {"gap"}}
    assert not found.live[7, 7:11, 11:15].any()
    assert (~found.live[7]).sum() == pytest.approx(36, abs=6)
    good = [0, 1, 5, 6, 8, 9]
    assert found.areas[good] == pytest.approx(PLAIN.areas[good], rel=0.005)
    assert found.quality[7].noise == pytest.approx(PLAIN.quality[7].noise, rel=0.1)


@pytest.mark.parametrize("fill", FILLS)
def test_a_channel_that_is_dead_throughout(fill):
    for channel, flag in ((1, "dead"), (2, "dead_injection")):
        brain = BRAIN + 500.0
        brain[channel] = FILLS[fill](brain[channel], 500)
        found = examine(brain)
        assert found.flags == {number: {flag} for number in range(10)}
        assert found.live.all() if channel == 2 else not found.live.any()


@pytest.mark.parametrize("shape", [(4, 5), (5, 6), (8, 8)])
def test_a_small_picture_of_even_tissue_shows_no_ground(shape):
    """Its darkest bins would give a dark level as high as the tissue, and every channel would seem dead."""
    pictures = np.random.default_rng(0).normal(200, 1, (300, *shape))
    everywhere = np.ones(shape, bool)
    assert not any(find_ground(BinnedSection({"background": one}, everywhere), everywhere) for one in pictures)


def test_excluded_sections_enter_no_estimate():
    brain = BRAIN.astype(float)
    brain[:, :6] = np.random.default_rng(0).uniform(0, 20_000, brain[:, :6].shape)
    found, alone = examine(brain, range(6)), examine(BRAIN[:, 6:])
    assert [found.calibration.levels[n] for n in range(6, 10)] == list(alone.calibration.levels.values())
    assert [found.calibration.gains["tracer"][n] for n in range(6, 10)] == list(
        alone.calibration.gains["tracer"].values()
    )


def agar_only():
    return imaged(np.pad(LIGHT, ((0, 0), (12, 3), (0, 0), (0, 0))))


def dark_edge():
    return imaged(LIGHT * np.clip(np.arange(200) / 70, 0.15, 1))


def filled_by_the_injection():
    light = LIGHT.copy()
    light[:, 4:6] += np.array([60, 3000, 1000])[:, None, None, None] * tissue_mask()[4:6]
    return imaged(light)


def cut_out():
    return BRAIN * tissue_mask()


def no_autofluorescence_in_the_tracer_channel():
    brain = BRAIN.copy()
    brain[1] = imaged(np.maximum(LIGHT[1] - 0.7501 * LIGHT[0], 0) - AGAR)
    brain[1, 2] = 0
    return brain


def no_agar():
    return BRAIN[:, :, 40:110, 50:150]


@pytest.mark.parametrize("offset", [0, 3000])
@pytest.mark.parametrize(
    "make", [agar_only, dark_edge, filled_by_the_injection, cut_out, no_autofluorescence_in_the_tracer_channel, no_agar]
)
def test_what_only_looks_dead_or_dim_is_neither(make, offset):
    brain = make()
    found = examine(brain + offset)
    assert found.live.all()
    assert not any(flags & {"dim", "blurred"} for flags in found.flags.values()), found.flags
    assert found.areas.sum() == pytest.approx(examine(brain).areas.sum(), rel=0.01)
    if make is filled_by_the_injection:
        assert found.areas[4:6] == pytest.approx(tissue_mask()[4:6].sum(axis=(1, 2)), rel=0.02)
    elif make is no_agar:
        assert found.areas.sum() > 0.6 * PLAIN.areas.sum()
    else:
        assert found.areas.sum() == pytest.approx(PLAIN.areas.sum(), rel=0.5 if "auto" in make.__name__ else 0.15)


@pytest.mark.parametrize("power", [0.15, 0.4])
def test_a_dim_section_is_flagged_and_keeps_its_tracer(power):
    found = examine(imaged(with_power(LIGHT, np.where(np.arange(10) == 2, power, 1))) + 5000)
    assert found.flags == {2: {"dim"}}
    assert found.areas[2] == pytest.approx(PLAIN.areas[2], rel=0.3)


def test_a_higher_gain_of_the_tracer_channel_alone_is_not_taken_for_label():
    brain = BRAIN.astype(float)
    brain[1, 7:] *= 3
    assert examine(brain).areas == pytest.approx(PLAIN.areas, rel=0.01)


def test_blurred_and_stray_sections_are_flagged():
    light = LIGHT.copy()
    light[:, 3] = ndimage.gaussian_filter(light[:, 3], (0, 2, 2))
    light[:, 7] = np.roll(light[:, 7], 60, axis=2)
    flags = examine(imaged(light)).flags
    assert flags.pop(3) == {"blurred"}
    assert "unlike_neighbours" in flags.pop(7)
    assert flags == {}


@pytest.mark.parametrize(("tracer", "background"), [(2.5, 1), (4, 2), (10, 3)])
def test_a_bright_pia_is_no_tracer_but_an_axon_that_crosses_it_is(tracer, background):
    light = with_pia(LIGHT, tracer, background)
    assert examine(imaged(light)).areas.sum() == pytest.approx(PLAIN.areas.sum(), rel=0.05)
    blank = with_pia(light_of(axons=0, site=False), tracer, background)
    assert not examine(imaged(blank)).areas.any()
    blank[1, 5, 75] += 10_000 * tissue_mask()[5, 75]
    assert examine(imaged(blank)).areas[5] >= tissue_mask()[5, 75].sum()


@pytest.mark.parametrize("count", [1, 2, 7, 1000, 1001])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_fast_median_is_numpys(count, dtype):
    values = np.random.default_rng(count).normal(300, 20, count).astype(dtype)
    assert median(values) == np.median(values)
