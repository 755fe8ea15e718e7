"""Made-up studies whose two tracers share nothing, or no more than the places of their injections."""

import numpy as np
from scipy.spatial.distance import cdist

from bmcr_app.statistics import permutation, spatial_tests

WORLDS = {
    "unrelated": "noise alone",
    "distance": "label fades from the site",
    "sizes": "the same, but injections and areas differ in size, and weak connections are 0",
    "smooth": "patterns change smoothly over the cortex, each tracer's in its own way",
    "areas": "patterns change at borders, of which each tracer has its own",
    "dome": "a curved cortex, whose patterns are log-normal fields; sites are up to 2 mm from their partners",
}
_TARGETS = np.indices((18, 18)).reshape(2, -1).T * 2.0 - 7


def _sites(rng, count, clustered):
    if clustered:
        return rng.uniform(2, 18, (4, 2))[rng.integers(0, 4, count)] + rng.normal(0, 1.5, (count, 2))
    return rng.uniform(0, 20, (count, 2))


def _lifted(points, world):
    return np.column_stack([points, (world == "dome") * ((points - 10) ** 2).sum(axis=1) / -25])


def _patches(rng, sites, width):
    return np.exp(-(cdist(sites, rng.uniform(-5, 25, (60, 2))) ** 2) / width)


def _area_of(rng, sites):
    return cdist(sites, rng.uniform(0, 20, (14, 2))).argmin(axis=1)


def _waves(rng, sites, targets):
    """A Gaussian field over both the site and the target."""
    one, other = sites @ rng.standard_t(3, (2, 80)) / 5 + rng.uniform(0, 7, 80), targets @ rng.normal(0, 0.4, (2, 80))
    return (np.cos(one) @ np.cos(other).T - np.sin(one) @ np.sin(other).T) / np.sqrt(40)


def _patterns(rng, sites, world):
    apart = cdist(_lifted(sites, world), _lifted(_TARGETS, world))
    noise = rng.gamma(2, size=apart.shape)
    if world == "unrelated":
        return noise**2
    if world == "smooth":
        return _patches(rng, sites, 18) @ rng.random((60, len(_TARGETS))) ** 20 * noise
    if world == "areas":
        return (rng.gamma(0.15, size=(14, len(_TARGETS)))[_area_of(rng, sites)] + 0.05) * np.exp(-apart / 6) * noise
    if world == "dome":
        return np.exp(_waves(rng, sites, _TARGETS)) / (3 + apart) ** 2 * noise
    return np.exp(-apart / (3 * rng.lognormal(0, 0.3 * (world == "sizes"), (len(sites), 1)))) * noise


def _connections(rng, sites, world):
    apart = cdist(_lifted(sites, world), _lifted(sites, world))
    reach = 3 * rng.lognormal(0, 0.3 * (world == "sizes"), (len(sites), 1))
    weights = rng.gamma(1, size=apart.shape) * np.exp(-apart / reach * (world != "unrelated"))
    if world == "sizes":
        return rng.poisson(300 * weights * rng.lognormal(0, 1, len(sites))) + 0.0
    if world == "areas":
        own = _area_of(rng, sites)
        fields = [rng.normal(0, 1.5, (14, 14))[np.ix_(own, own)] for _ in "tb"]
    elif world == "smooth":
        own = _patches(rng, sites, 30)
        own /= np.linalg.norm(own, axis=1, keepdims=True)
        fields = [own @ rng.normal(0, 1.5, (60, 60)) @ own.T for _ in "tb"]
    else:
        fields = [_waves(rng, sites, sites) * (world == "dome") for _ in "tb"]
    # One smooth field for both directions would make neighbours' connections reciprocal.
    return weights * np.exp(np.where(sites[:, 0] > sites[:, :1], *fields))


def cosines(one, other):
    return one @ other.T / np.outer(*(np.linalg.norm(own, axis=1) for own in (one, other)))


def pattern_tests(one, other, sites, other_sites, shuffler):
    """Each test as a function, so that only those wanted are run."""
    first, second = cosines(one, one), cosines(other, other)
    placed = spatial_tests.Similarities(first, sites), spatial_tests.Similarities(second, other_sites)
    return {
        "partners": lambda: spatial_tests.partners_test(cosines(one, other), *placed, shuffler),
        "entries": lambda: permutation.entries_test(first, second, shuffler),
        "mantel": lambda: permutation.mantel_test(first, second, shuffler),
        "matrices beyond distance": lambda: spatial_tests.matrices_test(*placed, shuffler),
    }


def p_values(seed, count, world, planted=0.0, permutations=199, only=""):
    """Of the tests in one study whose names hold `only`. Every other study has its sites in four clusters.

    What is `planted` is shared by both tracers, and by both directions of a connection.
    """
    rng, shuffler = np.random.default_rng([count, seed, 1]), permutation.Permuter(permutations, seed)
    flat = _sites(rng, count, seed % 2)
    beside = flat + (world == "dome") * rng.uniform(-1.4, 1.4, flat.shape)
    shared = planted * rng.gamma(0.2, size=(3, len(_TARGETS)))[rng.integers(0, 3, count)]
    one, other = (_patterns(rng, own, world) + shared for own in (flat, beside))
    sites, mutual = _lifted(flat, world), rng.normal(0, 3 * planted, (count, count))
    weights = _connections(rng, flat, world) * np.exp(mutual + mutual.T) * (1 - np.eye(count))
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)
    x, y = rng.lognormal(size=(2, count))
    tests = {
        "pearson": lambda: permutation.correlation_test(x, y + 10 * planted * x, shuffler),
        "spearman": lambda: permutation.correlation_test(x, y + 10 * planted * x, shuffler, ranks=True),
        **pattern_tests(one, other, sites, _lifted(beside, world), shuffler),
        "reciprocity": lambda: permutation.reciprocity_test(weights, shuffler),
        "reciprocity beyond distance": lambda: spatial_tests.reciprocity_test(weights, cdist(sites, sites), shuffler),
    }
    return {name: test().p for name, test in tests.items() if only in name}


def studies(repeats, *words, **options):
    """The p-values of many studies, by test."""
    found = [p_values(seed, *words, **options) for seed in range(repeats)]
    return {name: np.array([own[name] for own in found]) for name in found[0]}
