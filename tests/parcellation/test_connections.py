"""`split` and `refine` against planted parcels."""

import numpy as np
import pytest
from parcellation.planted import displaced, poles_for
from sklearn.metrics import adjusted_rand_score

from bmcr_app.core.streamlines import Streamlines
from bmcr_app.parcellation.profiles import profiles_from_peaks, profiles_from_streamlines
from bmcr_app.parcellation.refine import refine
from bmcr_app.parcellation.settings import ProfileSettings, SplitSettings
from bmcr_app.parcellation.split import split
from bmcr_app.parcellation.tracking import Peaks


def counted(columns, *batches):
    return profiles_from_streamlines(batches, columns, ProfileSettings(), np.random.default_rng(0))


def tracked(brain, columns, poles):
    wanted = (columns.feet[:, 2] > 1) & columns.hemispheres["R"]
    peaks = Peaks.of(brain.peaks(poles))
    return profiles_from_peaks(peaks, columns, ProfileSettings(), np.random.default_rng(0), wanted)


def split_cap(brain, columns, profiles, count=None, hemi="R", **settings):
    return split(brain.cap(), columns, profiles, {1: count}, SplitSettings(**settings), hemi=hemi)


def test_a_streamline_counts_for_the_columns_at_its_ends(brain, columns):
    top, bottom, middle = (brain.to_world(np.array([0, 0, z]), 1) for z in (4.5, -4.1, 0.0))
    lines = Streamlines.of([np.array(line) for line in ([top, bottom], [middle, top], [top, top + 0.1], [top])])
    counts = counted(columns, lines, lines, lines).streamlines
    assert sorted(counts[counts > 0]) == [3, 6]
    assert np.linalg.norm(columns.feet[counts.argmax()] - brain.to_world(np.array([0, 0, 4.1]), 1)) < 0.3


@pytest.mark.parametrize(("count", "source"), [(2, "streamlines"), (6, "streamlines"), (4, "peaks")])
def test_planted_parcels_are_recovered(brain, columns, count, source):
    poles = poles_for(count, 20)
    lines = brain.streamlines(poles, 40_000, lowest=0.2)
    result = split_cap(brain, columns, tracked(brain, columns, poles) if source == "peaks" else counted(columns, lines))
    region = (brain.cap().data == 1) & brain.right
    assert result.divisions[1, "R"].count == count
    assert adjusted_rand_score(brain.parcels(poles).data[region], result.labels.data[region]) >= 0.9
    assert np.array_equal(result.labels.data[~region], brain.cap().data[~region])


def test_parcels_are_found_beside_a_target_that_all_of_them_share(brain, columns):
    poles, region = poles_for(4, 104), (brain.cap().data == 1) & brain.right
    result = split_cap(brain, columns, counted(columns, brain.streamlines(poles, 40_000, 104, lowest=0.2, shared=0.7)))
    assert result.divisions[1, "R"].count == 4
    assert adjusted_rand_score(brain.parcels(poles).data[region], result.labels.data[region]) >= 0.9


@pytest.mark.parametrize("topographic", [0, 0.9, None], ids=["one profile", "a gradient", "tracked"])
def test_a_region_without_a_border_is_not_split(brain, columns, topographic):
    poles = poles_for(1, 0)
    if topographic is None:
        profiles = tracked(brain, columns, poles)
    else:
        profiles = counted(columns, brain.streamlines(poles, 40_000, topographic=topographic, lowest=0.2))
    result = split_cap(brain, columns, profiles)
    assert np.array_equal(result.labels.data, brain.cap().data)
    assert {one.objection for one in result.divisions[1, "R"].candidates} >= {"a border has no contrast"}


def test_a_given_count_overrides_the_vote_but_not_the_least_volume(brain, columns):
    profiles = counted(columns, brain.streamlines(poles_for(4, 20), 30_000, lowest=0.2))
    assert split_cap(brain, columns, profiles, 2, max_clusters=4).divisions[1, "R"].count == 2
    for count in (None, 4):
        result = split_cap(brain, columns, profiles, count, min_volume_mm3=25)
        sizes = np.bincount(result.labels.data.ravel())[3:] * brain.grid.voxel_volume
        assert len(sizes) in (2, 3)
        assert sizes.min() >= 25


@pytest.fixture(scope="module")
def areas(brain, columns):
    poles = poles_for(7, 3, -1)
    return poles, brain.parcels(poles), counted(columns, brain.streamlines(poles, 80_000))


def wrong(labels, truth):
    return np.mean((labels.data != truth.data)[truth.data != 0])


def test_displaced_boundaries_move_back(brain, columns, areas):
    poles, truth, profiles = areas
    drawn = brain.parcels(displaced(poles, 0))
    result = refine(drawn, truth, columns, profiles, np.random.default_rng(0))
    assert result.before == pytest.approx(wrong(drawn, truth))
    assert result.after == pytest.approx(wrong(result.labels, truth))
    assert result.after < 0.2 * result.before
    assert result.beats_decoys


def test_right_boundaries_do_not_follow_a_wrong_atlas(brain, columns, areas):
    poles, truth, profiles = areas
    result = refine(truth, brain.parcels(displaced(poles, 0)), columns, profiles, np.random.default_rng(0))
    assert result.after > 0.85 * result.before


def test_of_two_wrong_atlases_the_result_is_better_than_either(brain, columns, areas):
    poles, truth, profiles = areas
    first, second = (brain.parcels(displaced(poles, seed)) for seed in (1, 2))
    result = refine(first, second, columns, profiles, np.random.default_rng(0))
    both = np.mean(((first.data != truth.data) & (second.data != truth.data))[truth.data != 0])
    assert wrong(result.labels, truth) < both + 0.02 < min(wrong(first, truth), wrong(second, truth))


def test_the_controls_show_a_drop_that_comes_from_noise(brain, columns, areas):
    poles, truth, _ = areas
    noise = counted(columns, brain.streamlines(poles, 80_000, shared=1))
    result = refine(brain.parcels(displaced(poles, 0)), truth, columns, noise, np.random.default_rng(0))
    assert result.after < 0.8 * result.before
    assert not result.beats_decoys
