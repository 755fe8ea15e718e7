"""Cells from their profiles in neighbouring planes, and label against autofluorescence."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmcr_app.core.geometry import Grid
from bmcr_app.stpt import scan
from bmcr_app.stpt.cell_merging import merge_profiles, sampling_of
from bmcr_app.stpt.levels import Autofluorescence
from support import planted_cells as planted


def merge(heights, step_um, drift=0.0, contrast=2.0, slots=None):
    """One place, with a height in each plane or 0 where nothing was detected. Returns each cell's plane."""

    def profiles_of(slot):
        return np.array([[20, 20 + drift * slot, 0.9, heights[slot], contrast]])[: int(heights[slot] > 0)]

    spacing = np.array([step_um, 2, 2]) / 1000
    return merge_profiles(slots or range(len(heights)), profiles_of, spacing, 0.015)[:, 0].tolist()


@pytest.mark.parametrize(
    ("heights", "step_um", "planes"),
    [
        ([1, 5, 9, 5, 1], 5, [2]),
        ([5, 9, 0, 9, 5], 5, [2]),  # the detector missed a plane
        ([9, 6, 9, 6, 9], 5, [2]),  # the laser flickers
        ([2, 9, 2, 0, 2, 9, 2], 5, [1, 5]),  # one above the other
        ([9, 0, 0, 0, 9], 5, [0, 4]),
        ([9, 9], 20, [0.5]),
        ([9, 0, 9], 10, [0, 2]),
        ([9, 9, 9], 50, [0, 1, 2]),
    ],
)
def test_which_profiles_are_one_cell(heights, step_um, planes):
    assert merge(heights, step_um) == pytest.approx(planes, abs=0.2)


def test_a_cell_is_followed_as_the_planes_drift():
    assert len(merge([9] * 12, 5, drift=0.8)) == 1
    assert len(merge([9] * 3, 5, drift=5)) == 3


def test_a_faint_profile_must_recur_only_where_any_cell_would():
    lone = [0, 0, 5, 0, 0]
    assert merge(lone, 2, contrast=0.5) == []
    assert merge(lone, 2, contrast=2) == merge(lone, 10, contrast=0.5) == [2]
    assert merge(lone, 2, contrast=0.5, slots=[2]) == [2]


@given(st.integers(0, 2**16), st.sampled_from([2, 5, 10, 50]))
def test_each_profile_belongs_to_one_cell_whatever_their_order(seed, step_um):
    rng, spacing = np.random.default_rng(seed), np.array([step_um, 2, 2]) / 1000
    planes = [np.c_[rng.uniform(0, 20, (n, 2)), rng.uniform(1, 2, (n, 3))] for n in rng.integers(0, 9, 8)]
    cells = merge_profiles(range(8), planes.__getitem__, spacing, 0.015)
    assert cells[:, 5].sum() == sum(map(len, planes))
    assert np.allclose(merge_profiles(range(8), lambda slot: planes[slot][::-1], spacing, 0.015), cells)


@pytest.mark.parametrize(
    ("slots", "step_um"), [(range(400), 5), (range(40), 50), ([n for n in range(393) if n % 10 < 3], 5)]
)
def test_sampling_is_that_of_cells_thrown_at_the_planes(slots, step_um):
    planes = np.array(slots) * step_um
    centres = np.arange(-step_um / 2, planes[-1] + step_um / 2, 0.5) + 0.25  # two in each µm
    seen = (np.abs(centres[:, None] - planes) < 7.5).any(axis=1)
    sampling = sampling_of(slots, step_um / 1000, 0.015)
    assert sampling.share == pytest.approx(seen.mean(), abs=0.01)
    assert seen.sum() / (len(planes) * step_um) * sampling.correction == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("method", [planted.NETWORK, planted.HESSIAN], ids=["unet", "classical"])
def test_counts_do_not_depend_on_the_spacing(method):
    rng, shape = np.random.default_rng(0), (51, 160, 160)
    somata = planted.scattered(rng, shape, 0.002, 12_000, light=900)
    for step_um in (2, 5, 10):
        own = (100 // step_um + 1, *shape[1:])
        tissue = planted.simulated_tissue(rng, own)
        signal, background = rng.poisson([tissue + planted.light_of(somata, own, step_um / 1000), tissue])
        found = planted.merged_mm(planted.profiles_in(signal, background, method), step_um / 1000)
        assert len(found) == pytest.approx(len(somata.centres), rel=0.1)
        assert planted.matched(found, somata.centres) > 0.85 * len(somata.centres)


def test_what_glows_in_the_background_channel_too_is_no_cell():
    rng, shape = np.random.default_rng(1), (8, 200, 200)
    cells, lipofuscin = (planted.scattered(rng, shape, 0.005, 6000, light=900) for _ in range(2))
    label, pigment = (planted.light_of(one, shape, 0.005) for one in (cells, lipofuscin))
    tissue = planted.simulated_tissue(rng, shape)
    signal, background = rng.poisson([tissue + label + pigment, tissue + 0.2 * label + 0.7 * pigment])
    alone, vetted = (planted.merged_mm(planted.profiles_in(signal, background, subtract=s), 0.005) for s in (0, 1))
    assert planted.matched(alone, lipofuscin.centres) > 0.8 * len(lipofuscin.centres)
    assert len(vetted) - planted.matched(vetted, cells.centres) <= 1
    assert planted.matched(vetted, cells.centres) > 0.8 * len(cells.centres)


def test_blocks_give_the_profiles_of_the_whole_plane():
    rng, shape = np.random.default_rng(2), (12, 150, 420)
    tissue = planted.simulated_tissue(rng, (1, *shape[1:]))[0]
    label = planted.scattered(rng, shape, 0.005, 10_000, light=900).in_plane(0.03, shape[1:], planted.PIXEL_MM)
    signal, background = rng.poisson([tissue + label, tissue])
    detector = planted.NETWORK.for_whole_section(Autofluorescence(0, 200, 15, 1), 0, background.__getitem__)
    canvas, box = Grid.of_sections(shape, (0.005, 0.002, 0.002), (0, 0, 0), "RIP"), np.s_[0:150, 0:420]
    whole, blocks = (scan.detect_in_box(signal.__getitem__, canvas, box, detector, size) for size in (4096, 150))
    assert len(whole) > 20
    assert np.allclose(whole[np.argsort(whole[:, 1])], blocks[np.argsort(blocks[:, 1])], atol=0.01)
