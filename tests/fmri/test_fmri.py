"""The methods for BOLD runs, against known truth."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.glm import compute_fixed_effects
from scipy import stats

from bmcr_app.core.errors import UsageError
from bmcr_app.core.geometry import Grid
from bmcr_app.core.labels import LabelTable
from bmcr_app.core.volume import Volume
from bmcr_app.fmri.censoring import count_non_steady_state, volumes_to_keep
from bmcr_app.fmri.clusters import significant_clusters, threshold_map, z_threshold
from bmcr_app.fmri.design import contrasts_of, double_gamma_hrf, labels_for, task_regressors
from bmcr_app.fmri.motion import PARAMETERS, always_imaged, realign
from bmcr_app.fmri.nuisance import nuisance_model
from bmcr_app.fmri.pooling import pool_correlations, pool_effects
from bmcr_app.fmri.rest import Correlator, regress_out
from bmcr_app.fmri.seeds import choose_seeds
from bmcr_app.fmri.settings import FmriSettings
from bmcr_app.fmri.signals import smooth_within
from bmcr_app.fmri.slice_timing import correct_slice_timing
from bmcr_app.simulate.bold import BoldSource, Scanner, areas_of, record
from bmcr_app.simulate.phantom import make_phantom
from bmcr_app.simulate.warp import KnownWarp
from support.bold import block_design, coloured, fit_cube, motion_errors, slow_confounds

PHANTOM = make_phantom()


def recorded(scanner, sources=()):
    rng = np.random.default_rng(0)
    return record(rng, PHANTOM, KnownWarp.random(rng, np.zeros(3), 8), sources, scanner)


@pytest.mark.parametrize("scanner", [Scanner(12, motion=1), Scanner(12, slab=8, tilt_degrees=30)])
def test_motion_is_found_to_a_twentieth_of_a_voxel(scanner):
    recording = recorded(scanner)
    found, voxel = realign(recording.series), recording.series.grid.spacing[0]
    assert motion_errors(np.broadcast_to(np.eye(4), (12, 4, 4)), recording).max() > 0.5 * voxel
    assert motion_errors(found.motions, recording).max() < 0.05 * voxel
    assert set(np.argsort(found.displacement[1:])[-2:] + 1) == {8, 9}
    brain = always_imaged(recording.series.grid, found.motions) & (found.series.data.mean(axis=3) > 400)
    assert found.series.data[brain].std(axis=1).mean() < 0.6 * recording.series.data[brain].std(axis=1).mean()


def test_a_shift_to_the_right_is_a_positive_trans_x_whatever_the_axes():
    still = recorded(Scanner(8, motion=0)).series
    data = still.data.copy()
    data[..., 5] = np.roll(data[..., 5], -1, axis=0)  # the first axis runs to the left
    assert realign(still.with_data(data)).parameters[5] == pytest.approx([still.grid.spacing[0], *[0] * 5], abs=0.01)


def test_strong_activation_does_not_pass_for_motion():
    source = BoldSource(areas_of(PHANTOM, [4, 5, 7], "L"), 0.1 * (np.arange(12) // 3 % 2))
    assert realign(recorded(Scanner(12, motion=0), [source]).series).still == list(PARAMETERS)


def test_voxels_that_leave_a_slab_are_not_analysed():
    up = np.eye(4)
    up[2, 3] = 0.7
    imaged = always_imaged(Grid((5, 5, 8), np.diag([-0.5, 0.5, 0.5, 1])), np.array([np.eye(4), up]))
    assert imaged[:, :, :7].all() and not imaged[:, :, 7].any()


def test_late_slices_are_shifted_back_in_time():
    delays, times = np.array([-0.4, 0.1, 0.4]), np.arange(60)
    data = np.broadcast_to(np.sin(0.5 * (times + delays[:, None]))[None, :, None], (2, 3, 2, 60)).copy()
    correct_slice_timing(data, 1, delays, np.ones(60, bool))
    assert np.abs(data - np.sin(0.5 * times))[..., 3:-3].max() < 0.02


def test_a_volume_that_is_left_out_does_not_leak_into_its_neighbours_by_slice_timing():
    data, kept = np.full((2, 2, 2, 40), 100, "f4"), np.arange(40) != 20
    data[..., 20] = 50
    correct_slice_timing(data, 2, np.array([-0.45, 0.45]), kept)
    assert data[..., kept] == pytest.approx(100, abs=1e-3) and (data[..., 20] == 50).all()


def test_unsteady_and_moved_volumes_are_left_out_but_never_most():
    assert count_non_steady_state(np.r_[130, 108, 100 + np.sin(np.arange(40)) / 3]) == 2
    kept = volumes_to_keep(np.array([np.nan, 0, 0, 0.5, 0.1, 0, 0, 0]), 2, 0.2)
    assert np.flatnonzero(~kept).tolist() == [0, 1, 3]
    assert volumes_to_keep(np.r_[np.nan, 1:10], 0, 0.2).sum() == 6


def test_smoothing_has_its_width_in_mm_and_takes_nothing_from_outside():
    data, mask = np.zeros((41, 21, 5), "f4"), np.ones((41, 21, 5), bool)
    data[20, 10], data[0], mask[0] = 1, 1000, False
    data[mask] = smooth_within(data[mask][None], Volume(mask, np.diag([0.25, -0.5, 1, 1])), 2.0)[0]
    assert data[24, 10, 2] / data[20, 10, 2] == pytest.approx(0.5, abs=0.01) == data[20, 12, 2] / data[20, 10, 2]
    assert not data[1].any()


def test_the_response_peaks_when_told_and_a_long_block_reaches_one():
    times = np.arange(0, 40, 0.01)
    for settings in (FmriSettings(), FmriSettings(response_peak_s=5, undershoot_peak_s=15)):
        assert times[double_gamma_hrf(times, settings).argmax()] == pytest.approx(settings.response_peak_s, abs=0.1)
        found = task_regressors({"a": np.array([[10, 60.0]]), "b": np.array([[10, 0.0]])}, np.arange(100.0), settings)
        assert found["a"][[9, 65]] == pytest.approx([0, 1], abs=0.01)
        assert found["b"].sum() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("repetition_s", "memory", "white"), [(2, 0, 0), (2, 0.5, 0), (1, 0.8, 0.5)])
def test_the_model_has_the_nominal_false_positives_and_an_unbiased_effect(repetition_s, memory, white):
    rng = np.random.default_rng(1)
    design = block_design(rng, 150, repetition_s, kept=rng.random(150) > 0.05)
    noise = coloured(rng, 150, 20**3, memory, white)
    assert (np.abs(fit_cube(noise, design, repetition_s).z) > 1.96).mean() == pytest.approx(0.05, abs=0.012)
    planted = noise + (2 * design[:, :1] + 5 * design[:, -1:]).astype("f4")
    assert fit_cube(planted, design, repetition_s).effect.mean() == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("memory", [0, 0.7])
def test_correlations_of_unrelated_signals_have_the_nominal_false_positives(memory):
    rng = np.random.default_rng(2)
    nuisance = nuisance_model(slow_confounds(rng, 300), ["motion"], rng.random(300) > 0.05, 2, (0.01, 0.1))
    signals = regress_out(coloured(rng, 300, 600, memory), nuisance.matrix)
    r, z = Correlator(nuisance.matrix).correlate(signals[:, :300], signals[:, 300:])
    assert r == pytest.approx(np.corrcoef(signals.T)[:300, 300:], abs=1e-4)
    assert (np.abs(z) > 1.96).mean() == pytest.approx(0.05, abs=0.007)


def test_cleaning_keeps_the_band_and_removes_the_rest():
    rng, times = np.random.default_rng(3), 2.0 * np.arange(400)
    confounds, kept = slow_confounds(rng, 400), np.arange(400) != 77
    slow, wanted, fast = (np.sin(2 * np.pi * hz * times) for hz in (0.003, 0.04, 0.2))
    dirty = 500 + wanted + 3 * (slow + fast + confounds["rot_y"]) + 50 * ~kept
    nuisance = nuisance_model(confounds, ["motion"], kept, 2, (0.01, 0.1)).matrix
    cleaned, surviving = regress_out(np.column_stack([dirty, wanted]), nuisance).T
    assert np.corrcoef(cleaned, surviving)[0, 1] > 0.99 and abs(cleaned[77]) < 1e-4
    # Confounds have power in the band too, so the regression takes a seventh of even a clean signal's variance.
    assert np.corrcoef(cleaned, wanted)[0, 1] > 0.9


def test_a_short_run_gives_up_confounds_before_its_degrees_of_freedom():
    confounds = slow_confounds(np.random.default_rng(0), 15)
    nuisance = nuisance_model(confounds, ["motion"], np.ones(15, bool), 2.16, (0.01, 0.1))
    assert nuisance.unused == ["motion", "low_pass_hz"] and Correlator(nuisance.matrix).freedom >= 10


def test_runs_are_pooled_as_nilearn_pools_them_and_a_gap_in_one_is_no_zero():
    rng = np.random.default_rng(5)
    variances = rng.uniform(0.5, 4, (3, 4, 4, 4))
    effects = np.sqrt(variances) * rng.standard_normal(variances.shape)
    images = [[nib.Nifti1Image(one, np.eye(4)) for one in runs] for runs in (effects, variances, [np.ones((4, 4, 4))])]
    theirs = compute_fixed_effects(images[0], images[1], images[2][0], precision_weighted=True)
    for ours, image in zip(pool_effects(effects, variances, effects / np.sqrt(variances)), theirs, strict=False):
        assert ours == pytest.approx(image.get_fdata())
    r, z = pool_correlations(np.array([[0.5, 0.3, np.nan], [0.5, np.nan, np.nan]]), np.full((2, 3), 2.0), [50, 50])
    assert [*r, *z] == pytest.approx([0.5, 0.3, np.nan, 2 * 2**0.5, 2, np.nan], nan_ok=True)


def test_thresholds_are_two_sided_and_clusters_keep_their_sign():
    z = np.random.default_rng(4).standard_normal((20, 20, 20))
    z[2:6, 2:6, 2:6], z[6:9, 2:6, 2:6], z[3, 4, 5], z[15, 15, 15] = 5, -6, 9, 8
    threshold = z_threshold(z.ravel(), FmriSettings())
    assert (
        (np.abs(z) >= threshold).ravel()
        == (stats.false_discovery_control(2 * stats.norm.sf(np.abs(z).ravel())) <= 0.05)
    ).all()
    up, down = significant_clusters(Volume(z, np.diag([0.5, 0.5, 0.5, 1])), threshold, 1.0)
    assert (up.peak_z, up.voxels[0].tolist(), down.peak_z) == (9, [3, 4, 5], -6)
    assert (up.volume_mm3, down.volume_mm3) == pytest.approx((8, 6), abs=0.3)
    flipped = Volume(z, np.diag([-0.5, 0.5, -0.5, 1]))
    assert significant_clusters(flipped, threshold, 1.0)[0].voxels[0].tolist() == [3, 4, 5]
    assert significant_clusters(flipped, 10, 1.0) == []
    assert z_threshold(z.ravel(), FmriSettings(correction="none")) == pytest.approx(1.96, abs=0.001)


def test_a_thresholded_map_keeps_the_clusters_of_at_least_the_least_extent():
    mask, z = Volume(np.ones((20, 20, 20), bool), np.diag([0.25, 0.25, 0.25, 1])), np.ones((20, 20, 20))
    z[1:5, 1:5, 1:5], z[8:12, 1:5, 1:5] = 7, -6  # 64 voxels, or exactly 1 mm³
    kept = np.where(z == 1, 0, z)
    z[1:4, 8:11, 8:15] = 9  # 63 voxels
    found = threshold_map(z.ravel(), z.ravel() / 10, mask, FmriSettings(min_cluster_mm3=0.999))
    assert np.array_equal(found.in_clusters.data, kept) and np.array_equal(found.z.data, z)


def test_a_contrast_compares_means_and_needs_all_its_trial_types():
    found = contrasts_of(["left-hand", "face", "scrambled face"], ["face + left-hand - scrambled face", "face - house"])
    assert [one.label for one in found] == ["leftHand", "face", "scrambledFace", "faceLeftHandVsScrambledFace"]
    assert found[-1].weights == {"face": 0.5, "left-hand": 0.5, "scrambled face": -1}


@given(st.sets(st.text("aA1 -é触/", min_size=1, max_size=3), max_size=12))
def test_any_names_get_distinct_bids_labels(names):
    labels = labels_for(sorted(names)).values()
    assert len({label.lower() for label in labels}) == len(names)
    assert all(label.isascii() and label.isalnum() for label in labels)


def test_seeds_are_found_by_name_abbreviation_or_id():
    tables = {"A": LabelTable({1: "V1", 2: "MT"}), "B": LabelTable({7: "medial parietal", 8: "MT"}, {7: "PGMa"})}
    seeds = choose_seeds(["v1:left", "MT", "B:MT", "B:7:R"], [], tables)
    assert [(s.label, s.atlas, s.ids, s.hemispheres) for s in seeds] == [
        ("v1L", "A", (1,), "L"),
        ("AMT", "A", (2,), "LR"),
        ("BMT", "B", (8,), "LR"),
        ("7R", "B", (7,), "R"),
    ]
    assert [(seed.label, seed.ids) for seed in choose_seeds([], [], tables)] == [("PGMa", (7,))]
    with pytest.raises(UsageError, match=r"'PGMb'.*Did you mean 'PGMa'"):
        choose_seeds(["PGMb"], [], tables)
