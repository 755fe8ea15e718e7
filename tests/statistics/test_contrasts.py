"""Contrasts on arrays, against SciPy, statsmodels and known truth."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from bmcr_app.core.errors import DataError
from bmcr_app.core.participants import Column
from bmcr_app.io.bids.participants import read_column
from bmcr_app.statistics.contrasts.cautions import cautions
from bmcr_app.statistics.contrasts.comparisons import Animal, Question, comparisons
from bmcr_app.statistics.contrasts.linear_model import Design, fit_relabellings
from bmcr_app.statistics.contrasts.ratios import estimate_ratios
from bmcr_app.statistics.contrasts.relabelling import count_relabellings, relabellings, smallest_p
from bmcr_app.statistics.contrasts.tables import RatioTable, by_animal, depth_means, square_means
from bmcr_app.statistics.matrices import well_imaged
from bmcr_app.statistics.permutation import Permuter
from support.contrast_studies import World, outcomes

SIX = np.repeat([0.0, 1], 6)
PERMUTER = Permuter(999)


def amounts(seed, animals=12, regions=5):
    return np.random.default_rng(seed).lognormal(0, 0.3, (animals, regions))


def test_two_groups_get_welchs_interval_and_p():
    values = amounts(0) ** (1 + 2 * SIX[:, None])
    found = estimate_ratios(values, Design.of(SIX), PERMUTER)
    peer = stats.ttest_ind(np.log(values[6:]), np.log(values[:6]), equal_var=False)
    assert found.p == pytest.approx(peer.pvalue)
    assert np.log([found.low, found.high]) == pytest.approx(np.array(peer.confidence_interval()))
    assert found.ratio == pytest.approx(stats.gmean(values[6:]) / stats.gmean(values[:6]))


def test_a_small_group_never_gets_a_smaller_p_than_welchs():
    values, group = amounts(1, regions=40), np.repeat([0.0, 1], (9, 3))
    peer = stats.ttest_ind(np.log(values[9:]), np.log(values[:9]), equal_var=False).pvalue
    excess = estimate_ratios(values, Design.of(group), PERMUTER).p - peer
    assert excess.min() == pytest.approx(0, abs=1e-9) and excess.max() > 1e-3


def test_a_continuous_column_with_covariates_and_gaps_is_ordinary_least_squares():
    values, (age, *covariates) = amounts(2), np.random.default_rng(3).normal(size=(3, 12)) * [[300], [1], [1e-4]]
    values[[0, 5, 5], [1, 1, 2]] = np.nan
    found = estimate_ratios(values, Design.of(age, np.transpose(covariates)), PERMUTER)
    for region, own in enumerate(np.log(values).T):
        peer = sm.OLS(own, np.column_stack([age, np.ones(12), *covariates]), missing="drop").fit()
        assert np.log([found.low[region], found.high[region]]) == pytest.approx(peer.conf_int()[0])
        assert found.p[region] == pytest.approx(peer.pvalues[0])


def test_pairs_get_the_paired_t_test_and_a_pair_with_a_gap_is_left_out():
    values = amounts(4) * np.tile(amounts(5, 6) ** 5, (2, 1))
    values[1, 0] = np.nan
    found = estimate_ratios(values, Design.of(SIX, blocks=np.tile(np.arange(6), 2)), PERMUTER)
    assert found.p == pytest.approx(stats.ttest_rel(np.log(values[6:]), np.log(values[:6]), nan_policy="omit").pvalue)
    assert found.used.sum(axis=0).tolist() == [10, 12, 12, 12, 12]


def test_each_relabelling_is_fitted_as_if_its_labels_were_the_true_ones():
    logs, covariate = np.log(amounts(6)), np.linspace(0, 1, 12)
    logs[:2, 3] = np.nan
    labels = relabellings(SIX, np.zeros(12), Permuter(20))
    fit = fit_relabellings(logs, Design.of(SIX, covariate), labels, 3)
    for number, own in enumerate(labels):
        peer = sm.OLS(logs[:, 3], np.column_stack([own, np.ones(12), covariate]), missing="drop").fit()
        rest, leverage, groups = peer.resid, peer.get_influence().hat_matrix_diag, [own[2:] == 0, own[2:] == 1]
        assert fit.slope[number, 3] == pytest.approx(peer.params[0])
        variances = [np.sum(rest[members] ** 2) / np.sum(1 - leverage[members]) for members in groups]
        assert fit.variance[:, number, 3] == pytest.approx(variances)


@pytest.mark.parametrize(
    ("values", "blocks", "count", "least"),
    [
        (SIX, np.zeros(12), 924, 2 / 924),
        (SIX, np.tile(np.arange(6), 2), 64, 2 / 64),
        (np.repeat([0.0, 1], (3, 4)), np.zeros(7), 35, 1 / 35),
        (np.array([1.0, 2, 2, 7, 9]), np.array([1, 0, 0, 0, 1]), 6, 1 / 6),
    ],
)
def test_few_relabellings_are_all_listed_once_and_stay_within_their_pairs(values, blocks, count, least):
    labels = relabellings(values, blocks, PERMUTER)
    assert len(labels) == len(np.unique(labels, axis=0)) == count_relabellings(values, blocks) == count
    assert (labels == values).all(axis=1).any() and smallest_p(values, blocks, PERMUTER) == pytest.approx(least)
    for block in blocks:
        assert (np.sort(labels[:, blocks == block]) == np.sort(values[blocks == block])).all()


def test_q_is_exact_over_all_the_ways_that_the_groups_could_have_fallen():
    values, group = amounts(7, 8, 30) ** np.linspace(1, 6, 30), np.repeat([0.0, 1], 4)
    values[values < 0.4] = 0
    values[np.random.default_rng(8).random(values.shape) < 0.1] = np.nan
    labels = relabellings(group, np.zeros(8), PERMUTER)[:35]
    least = np.array([np.nanmin(estimate_ratios(values, Design.of(own), PERMUTER).q) for own in labels])
    assert all(np.mean(least <= level + 1e-9) <= level + 1e-9 for level in least) and least.min() < 0.2


def test_a_threefold_loss_is_found_and_little_else():
    found = outcomes(World(regions=30), 1 / 3, 40, seed=9, permutations=199)
    assert found["found"] >= 0.9 and found["any_false"] <= 0.2 and found["covered"] >= 0.85


def test_zeros_gaps_and_constants():
    values = amounts(10, regions=7)
    values[6:, 0] = 0  # lost
    values[6:, 1] *= [0.1, 0, 0.1, 0, 0.1, 0.1]  # at the limit of detection
    values[:, 2] = 0
    values[6:10, 3] = np.nan  # seen in two of one group
    values[:, 4] = np.nan
    values[:, 5] = 0.3
    values[:, 6] = 1 + SIX  # counts that happen not to vary
    found = estimate_ratios(values, Design.of(SIX), PERMUTER)
    assert (found.ratio[0], found.low[0]) == (0, 0) and found.high[0] < 0.1 and (found.q[:2] < 0.05).all()
    assert 0.04 < found.ratio[1] < 0.12
    assert np.isnan([found.ratio[2:5], found.low[2:5], found.p[2:5], found.q[2:5]]).all()
    assert (found.ratio[5], found.p[5], found.q[5]) == pytest.approx((1, 1, 1))
    assert found.p[[0, 6]] == pytest.approx(2 / 924)


def test_neither_units_nor_the_order_of_animals_or_of_groups_changes_a_result():
    values, design = World(regions=60, missing=0.05, zeros=0.2).study(np.random.default_rng(11), 0.5)
    order = np.random.default_rng(12).permutation(12)
    first = estimate_ratios(values, design, PERMUTER)
    second = estimate_ratios(1e6 * values[order], Design.of(1 - SIX[order], design.covariates[order] + 9), PERMUTER)
    assert second.q == pytest.approx(first.q, nan_ok=True) and second.p == pytest.approx(first.p, nan_ok=True)
    assert 1 / second.ratio[0] == pytest.approx(first.ratio[0])


def test_an_animals_injections_are_averaged_over_those_that_were_imaged():
    values = np.array([[1, np.nan], [5, 2], [3, 4]])
    assert by_animal(values, ["a", "b", "a"], ["b", "a"]).tolist() == [[5, 2], [2, 4]]


def test_a_sum_over_half_a_region_does_not_pass_for_a_loss():
    coverage = np.array([[1, 1, 0.6], [1, 0.5, 0.6], [0.2, 0.2, 0.12]])
    assert well_imaged(coverage, 0.9).tolist() == [[True] * 3, [True, False, True], [False] * 3]
    assert well_imaged(coverage, 0.9, sampled=True).tolist() == [[True] * 3, [True, False, True], [True] * 3]


def test_means_over_depth_leave_out_what_was_not_imaged():
    profiles, coverage = np.array([[1, 3, 5, np.nan], [2, 4, 6, 9]]), np.array([[1, 1, 0.2, 0], [1, 1, 1, 0.5]])
    means, edges = depth_means(profiles, coverage, 2)
    assert means == pytest.approx(np.array([[2, np.nan], [3, 7]]), nan_ok=True) and edges.tolist() == [0, 0.5, 1]
    stack = np.array([[1, 3], [5, np.nan], [7, np.nan], [4, 4], [np.nan, 1]])
    assert square_means(stack, np.array([0, 0, 1, 1, 1])) == pytest.approx([2, np.nan], nan_ok=True)


def study(words, volumes=None, sides=None, **asked):
    animals = [Animal(str(n), (sides or "L" * 99)[n], volumes and volumes[n]) for n in range(len(words))]
    question = Question(Column("genotype", {str(n): word for n, word in enumerate(words)}), **asked)
    found = comparisons(question, animals := [one for one in animals if question.includes(one.subject)])
    return found, " ".join(cautions(found, animals, PERMUTER))


def test_three_groups_are_compared_two_by_two_and_q_allows_for_that():
    words = ["wt"] * 6 + ["Het"] * 6 + ["ko"] * 6 + ["typo"]
    found, _ = study(words)
    assert [one.name for one in found] == ["ko over Het", "wt over Het", "wt over ko"]
    assert [one.name for one in study(words, groups=["wt", "ko", "Het"])[0]] == ["ko over wt", "Het over wt"]
    values = amounts(13, 19) * np.where(np.equal(words, "ko"), 0.1, 1)[:, None]
    ratios = RatioTable.of(values, found, PERMUTER).ratios
    assert [np.median(one.ratio) for one in ratios] == pytest.approx([0.1, 1, 10], rel=0.3)
    assert ratios[0].q == pytest.approx(3 * 2 / 924)


@pytest.mark.parametrize(
    ("volumes", "adjusted", "said"),
    [
        ([1, 2, 3, 4] * 2, True, ""),
        ([1, 1.001] * 4, False, ""),
        ([1, 1.1, 1.2, 1.3, 2, 2.1, 2.2, 2.3], True, "genotype is confounded with injection volume"),
        ([1] * 4 + [2] * 4, False, "cannot be told from genotype"),
        ([1, 2, 3, None] * 2, False, "not known for every animal"),
    ],
)
def test_injection_volume_is_a_covariate_where_it_can_be(volumes, adjusted, said):
    (found,), text = study("aaaabbbb", volumes)
    assert bool(found.adjusted) == adjusted and said in text and bool(said) == bool(text)


def test_too_few_animals_and_one_sided_groups_are_said():
    assert "too few animals for any result to survive correction" in study("aaabbb")[1]
    assert study("aaabbbb", sides="LRLRLRL")[1] == ""
    assert "injected side differs between a and b" in study("aaaabbbb", sides="LLLLRRRR")[1]
    assert study("aaaabbbb", sides="LLLRLRRR", by_side=True)[0][0].adjusted == ["the injected side"]


@pytest.mark.parametrize(
    ("cells", "levels", "numeric"),
    [
        (["WT", "5xFAD", "wt ", "5xFAD", "n/a"], ["5xFAD", "WT"], False),
        (["+", "-", "+", "-", ""], ["+", "-"], False),
        (["+/+", "'-/-", "+/-", "-/-", "?"], ["+/+", "+/-", "-/-"], False),
        (["10", "9,5", "10,0", "2", "NA"], ["2", "9.5", "10"], True),
    ],
)
def test_a_column_is_read_as_a_lab_types_it(tmp_path, cells, levels, numeric):
    path = tmp_path / "participants.tsv"
    path.write_text("participant_id\tGroup\n" + "".join(f"sub-{n}\t{cell}\n" for n, cell in enumerate(cells)))
    column, _ = read_column(path, list("01234"), "group")
    assert (column.levels, bool(column.numbers), sorted(column.words)) == (levels, numeric, list("0123"))


@pytest.mark.parametrize("cells", [("wild type", "wild-type", "KO"), ("3", "4", "5 months")])
def test_a_doubtful_cell_is_refused_with_its_line(tmp_path, cells):
    path = tmp_path / "participants.tsv"
    path.write_text("participant_id\tgroup\n" + "".join(f"sub-{n}\t{cell}\n" for n, cell in enumerate(cells)))
    with pytest.raises(DataError, match=r"line [34]: group is"):
        read_column(path, list("012"), "group")
