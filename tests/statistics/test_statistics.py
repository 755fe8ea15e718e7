import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bmcr_app.core.errors import DataError
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.participants import read_covariates
from bmcr_app.statistics import permutation, spatial_tests
from bmcr_app.statistics.morphometry import jacobian_determinant, region_weights, warp_lattice
from bmcr_app.statistics.outliers import robust_scores
from bmcr_app.statistics.similarity import nearest_partners, similarities, without_sharing
from support.null_patterns import pattern_tests, studies

SHUFFLER = permutation.Permuter(10_000, 1)


def test_p_values_are_uniform_where_there_is_nothing_to_find():
    found = studies(150, 12, "unrelated")
    assert np.mean(found.pop("entries") <= 0.05) > 0.08  # as the caveat beside BMCR's test says
    for name, p in found.items():
        assert stats.kstest(p, "uniform").pvalue > 0.005, name


def test_distance_alone_convinces_the_plain_tests_but_not_those_beyond_it():
    rejected = {name: np.mean(p <= 0.05) for name, p in studies(60, 16, "distance").items()}
    assert min(rejected["mantel"], rejected["reciprocity"]) > 0.9
    assert max(rejected["matrices beyond distance"], rejected["reciprocity beyond distance"]) < 0.14


@pytest.mark.parametrize(("world", "test"), [("areas", "matrices"), ("sizes", "reciprocity b"), ("smooth", "partners")])
def test_neighbours_borders_and_unequal_areas_make_no_finding(world, test):
    (p,) = studies(300, 16, world, permutations=99, only=test).values()
    assert np.mean(p <= 0.05) < stats.binom.ppf(0.99, len(p), 0.05) / len(p)


def test_an_injection_without_a_centre_or_a_pattern_is_left_out_of_the_spatial_tests():
    rng = np.random.default_rng(0)
    sites, (one, other) = rng.uniform(0, 20, (11, 3)), rng.gamma(0.5, size=(2, 11, 99))
    sites[0], other[1] = np.nan, np.nan
    whole, rest = (pattern_tests(one[own], other[own], sites[own], sites[own], SHUFFLER) for own in np.s_[:, 2:])
    for name in ("partners", "matrices beyond distance"):
        assert vars(whole[name]()) == pytest.approx(vars(rest[name]())) and whole[name]().n == 9
    weights, apart = rng.random((11, 11)), np.linalg.norm(sites[:, None] - sites, axis=2)
    found = spatial_tests.reciprocity_test(weights, apart, SHUFFLER)
    assert found == spatial_tests.reciprocity_test(weights[1:, 1:], apart[1:, 1:], SHUFFLER) and found.n == 10


def test_patterns_that_distance_explains_in_full_get_no_p():
    sites = np.random.default_rng(0).uniform(0, 20, (9, 3))
    both = spatial_tests.Similarities(1 - np.linalg.norm(sites[:, None] - sites, axis=2) / 50, sites)
    assert np.isnan(spatial_tests.matrices_test(both, both, SHUFFLER).p)


def test_planted_effects_are_found_beyond_distance():
    for name, p in studies(10, 24, "distance", planted=0.3).items():
        assert p.max() <= 0.05, name


def test_p_values_are_those_of_all_permutations_and_repeat_with_the_seed():
    rng = np.random.default_rng(3)
    x, y = rng.normal(size=(2, 6))
    orders = [list(order) for order in itertools.permutations(range(6))]
    exact = np.mean([abs(np.corrcoef(x, y[order])[0, 1]) >= abs(np.corrcoef(x, y)[0, 1]) - 1e-12 for order in orders])
    found = permutation.correlation_test(np.r_[x, np.nan], np.r_[y, 5], SHUFFLER)
    assert (found.n, found.p) == (6, pytest.approx(exact, abs=0.015))
    assert found == permutation.correlation_test(x, y, SHUFFLER)
    first, second = (np.corrcoef(rng.normal(size=(6, 9))) for _ in "ab")
    above = np.triu_indices(6, 1)
    drawn = [np.corrcoef(first[order][:, order][above], second[above])[0, 1] for order in orders]
    exact = np.mean(np.array(drawn) >= drawn[0] - 1e-12)
    assert permutation.mantel_test(first, second, SHUFFLER).p == pytest.approx(exact, abs=0.015)


@pytest.mark.parametrize("values", [[], [1, 2, 4], [0.1] * 7, [np.nan] * 5])
def test_too_few_or_equal_values_get_no_p(values):
    assert np.isnan(permutation.correlation_test(np.array(values), np.arange(len(values)), SHUFFLER).p)


@given(st.integers(0, 10**6))
def test_similarities_are_those_of_each_pairs_common_voxels(seed):
    rng = np.random.default_rng(seed)
    patterns = np.where(rng.random((3, 50)) < 0.3, np.nan, rng.gamma(0.5, size=(3, 50)))
    found, (x, y) = similarities([*patterns, np.zeros(50)]), patterns[:2, np.isfinite(patterns[:2]).all(axis=0)]
    assert found["cosine"][0, 1] == pytest.approx(x @ y / np.sqrt((x @ x) * (y @ y)))
    assert found["correlation"][1, 0] == pytest.approx(stats.pearsonr(x, y).statistic)
    assert np.isnan(found["cosine"][3]).all()


def test_a_partner_must_be_near_and_have_a_centre():
    sites = np.array([[0, 0, 0], [np.nan] * 3, [9, 0, 0]])
    assert nearest_partners(sites, np.array([[np.nan] * 3, [1.5, 0, 0], [1, 0, 0]]), 2) == [(0, 2)]


def test_a_shared_partner_is_tested_with_its_nearest_injection_only():
    pairs, sites = np.array([[0, 1], [1, 0], [2, 1]]), np.array([[3.0], [0], [4.5]])
    assert without_sharing(pairs, sites, np.array([[0.0], [4]])).tolist() == [[1, 0], [2, 1]]


@given(st.sampled_from([-1, 1]), st.floats(0.02, 0.1))
def test_volumes_under_a_bent_warp_are_its_integral(handedness, bend):
    labels = Volume(np.pad(np.ones((41, 20, 10), np.uint8), 8), np.diag([0.1 * handedness, 0.1, 0.1, 1]))
    labels.affine[:3, 3] = -2.8 * handedness, -0.75, 0
    lattice = warp_lattice(labels.grid)
    points = lattice.points()
    points[..., 1] += bend * points[..., 1] ** 2 + 0.3 * np.sin(points[..., 0])
    jacobian = jacobian_determinant(lattice, points)
    volumes = region_weights(labels, labels.grid, 0).volumes(jacobian, np.ones(lattice.shape))
    assert volumes == pytest.approx({(1, side): 2.05 * (2 + 4 * bend) for side in "LR"}, rel=0.005)


def test_a_trifle_among_equal_values_is_no_outlier():
    scores = robust_scores(np.array([0.99, 0.99, 0.99, 0.989, 0.9, np.nan]), 0.005)
    assert (np.abs(scores) > 3.5).tolist() == [False] * 4 + [True, False]


def test_participants_as_a_spreadsheet_saves_them(tmp_path):
    rows = ["Our animals", "Participant_ID;Age;Sex;Weight;Diet", "sub-01;2,5;M;300 g;a", "02;n/a;female;310;b"]
    (path := tmp_path / "participants.tsv").write_text("\r\n".join([*rows, "sub-03;4;F;320;C", "sub-09;old;M;1;a"]))
    found = read_covariates(path, ["01", "02", "03", "04"], None)
    assert found.values["Age"] == pytest.approx({"01": 2.5, "02": np.nan, "03": 4}, nan_ok=True)
    assert found.values["Sex: male against female"] == {"01": 1, "02": 0, "03": 0}
    assert found.values["Diet: C against the rest"] == {"01": 0, "02": 0, "03": 1}
    assert ("weight is '300 g'" in found.notes[0], "no row for sub-04" in found.notes[1]) == (True, True)
    with pytest.raises(DataError, match="line 3"):
        read_covariates(path, ["01"], ["weight"])
