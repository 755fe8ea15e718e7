"""The group level's tests on made-up studies, and on the Marmoset Brain Connectivity Atlas's real counts."""

import re
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from bmcr_app.io.plots.mbca import read_injections
from bmcr_app.statistics import permutation, spatial_tests
from bmcr_app.statistics.matrices import between_areas, mirrored_matrix, reciprocal_share
from bmcr_app.statistics.similarity import similarities
from support import public_data
from support.null_patterns import WORLDS, pattern_tests, studies


def summary(found):
    """By test: how often p is at most 0.05, and the p of Kolmogorov and Smirnov's test of uniformity."""
    return {name: f"{np.mean(p <= 0.05):.1%}, KS {stats.kstest(p, 'uniform').pvalue:.2g}" for name, p in found.items()}


@pytest.mark.parametrize("count", [10, 30])
def test_rejection_rates(record, count):
    worlds = {world: studies(600, count, world) for world in WORLDS}
    planted = studies(200, count, "distance", planted=0.3)
    record(**{world: summary(found) for world, found in worlds.items()}, planted=summary(planted))
    for name in ("matrices beyond distance", "reciprocity beyond distance"):
        assert np.mean([found[name] <= 0.05 for found in worlds.values()]) < 0.065, name


def plain(name):
    """The two files add letters to some cases' numbers."""
    return re.sub(r"[A-Z]-", "-", name)


@pytest.fixture(scope="module")
def atlas():
    """The matrix of FLNe, and each injection's area and centre."""
    folder = public_data("marmoset-retrograde")
    counts = pd.read_csv(folder / "margulies" / "marmoset_brain_architecture_all_injections.txt")
    listed = read_injections(folder / "margulies" / "injection_locations_on_flatmap.txt")
    centres = {plain(one.id): one.centre for one in listed}
    ids = {name: index for index, name in enumerate(sorted({*counts.source, *counts.target}), 1)}
    cases = {f"{case}-{tracer}": own for (case, tracer), own in counts.groupby(["case_id", "tracer_id"])}
    tables = {name: {(ids[row.source], "L"): row.flne for row in own.itertuples()} for name, own in cases.items()}
    injected, sites = [ids[own.target.iloc[0]] for own in cases.values()], [centres[plain(name)] for name in cases]
    return mirrored_matrix(tables, dict.fromkeys(cases, "L")), ids, injected, np.array(sites)


def neighbours(rng, sites, count):
    """Pairs of injections within 2 mm of each other. None is used twice."""
    pairs, used = [], set()
    for pair in rng.permutation(np.argwhere(cdist(sites, sites) + 9 * np.eye(len(sites)) <= 2)).tolist():
        if len(pairs) < count and used.isdisjoint(pair):
            pairs.append(pair)
            used.update(pair)
    return np.transpose(pairs)


def by_chance(count):
    """The most of so many studies that an exact test rejects at 5%, 99 times in 100."""
    return stats.binom.ppf(0.99, count, 0.05)


@pytest.mark.parametrize("count", [10, 30])
def test_rejection_rates_on_real_patterns(atlas, record, count):
    """Real patterns against made-up ones that only fade from the same sites; and against their real neighbours'."""
    patterns, sites, found = np.nan_to_num(atlas[0].side("ipsi").values), atlas[3], {"null": [], "neighbours": []}
    for seed in range(600):
        rng, shuffler = np.random.default_rng([count, seed]), permutation.Permuter(199, seed)
        own, beside = neighbours(rng, sites, count)
        targets = sites[rng.choice(len(sites), patterns.shape[1], replace=False)]
        faded = np.exp(-cdist(sites[own], targets) / 2) * rng.gamma(2, size=patterns[own].shape)
        cases = {"null": (faded, sites[own]), "neighbours": (patterns[beside], sites[beside])}
        for case, (other, at) in list(cases.items())[: 1 + (seed < 200)]:
            tests = pattern_tests(patterns[own], other, sites[own], at, shuffler)
            found[case].append({name: test().p for name, test in tests.items()})
    null, near = pd.DataFrame(found["null"]), pd.DataFrame(found["neighbours"])
    record(null=summary(null), neighbours=summary(near))
    assert (null["matrices beyond distance"] <= 0.05).sum() <= by_chance(len(null))
    assert (near["matrices beyond distance"] <= 0.05).sum() > by_chance(len(near))
    assert (near["partners"] <= 0.05).mean() > 0.9


def test_real_retrograde_injections(atlas, record):
    folder, shuffler, (matrix, ids, injected, sites) = public_data("marmoset-retrograde"), permutation.Permuter(), atlas
    areas, weights = between_areas(matrix, injected)

    def published(name):
        rows = pd.read_csv(folder / "cfd" / f"marmoset_brain_connectivity_1_0_{name}_matrix.txt", sep=" ", header=None)
        return (
            rows.pivot(index=0, columns=1, values=2)
            .rename(index=ids, columns=ids)
            .reindex(index=areas, columns=areas)
            .to_numpy()
        )

    cosine = similarities(list(matrix.side("ipsi").values))["cosine"]
    started = time.process_time()
    nearness = permutation.mantel_test(cosine, -cdist(sites, sites), shuffler)
    seconds = time.process_time() - started
    tests = {
        "nearness": nearness,
        "reciprocity": permutation.reciprocity_test(weights, shuffler),
        "beyond_distance": spatial_tests.reciprocity_test(weights, published("interareal_distance"), shuffler),
    }
    as_published = int((np.nanmax(np.abs(weights - published("fln")), axis=1) < 1e-6).sum())
    share = reciprocal_share(weights, weights.T, 0)
    record(
        injections=len(sites),
        areas=len(areas),
        nearness_cpu_seconds=seconds,
        areas_with_the_published_fln=as_published,
        reciprocal_share=share,
        **{name: vars(test) for name, test in tests.items()},
    )
    assert (len(sites), len(areas)) == (143, 55)
    assert as_published >= 48  # the counts and the published matrix are of different origin, and differ in seven areas
    assert nearness.statistic > 0 and all(test.p < 0.001 for test in tests.values())
    assert 0 < tests["beyond_distance"].statistic < tests["reciprocity"].statistic
    connected = (np.nan_to_num(published("fln")) > 0) & ~np.eye(len(areas), dtype=bool)
    assert share == pytest.approx((connected & connected.T).sum() / (connected | connected.T).sum(), abs=0.02)


def test_speed_against_scipy(record):
    x, y = np.random.default_rng(0).lognormal(size=(2, 52))
    started = time.process_time()
    ours = permutation.correlation_test(x, y, permutation.Permuter())
    middle = time.process_time()
    theirs = stats.pearsonr(x, y, method=stats.PermutationMethod(n_resamples=10_000, rng=0))
    our_seconds, their_seconds = middle - started, time.process_time() - middle
    record(cpu_seconds=our_seconds, scipy_cpu_seconds=their_seconds, r=[ours.statistic, theirs.statistic])
    assert ours.statistic == pytest.approx(theirs.statistic)
    assert our_seconds < their_seconds
