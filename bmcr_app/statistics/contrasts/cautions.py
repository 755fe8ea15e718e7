"""Warnings about a contrast's design: too few animals, confounded covariates, and groups that differ otherwise."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.wording import listed
from bmcr_app.statistics.contrasts.comparisons import INJECTED_SIDE, Animal, Comparison
from bmcr_app.statistics.contrasts.linear_model import Design
from bmcr_app.statistics.contrasts.ratios import ALPHA
from bmcr_app.statistics.contrasts.relabelling import count_relabellings, relabellings, smallest_p
from bmcr_app.statistics.permutation import Permuter

_RELABELLINGS = Permuter(999)
_MOSTLY_EXPLAINED = 0.5
_DIMMEST_TESTED = 32
"""Stands for the brightness of the faintest axon in a brain that found none of those planted."""
# A difference counts if it is at least the first of these and no chance, or at least the second.
_SITES_MM = 0.2, 1.0
_FAINTEST_FACTOR = 1.2, 2.0
_FOUND_SHARE = 0.05, 0.2
_RIGHT_SHARE = 0.5, 0.75


def _difference(design: Design, values: Array, limits: Sequence[float]) -> float:
    """The distance between two groups' mean `values` (animals, n), or along a continuous column; 0 if negligible."""
    known = np.isfinite(values).all(axis=1)
    tested, values = design.tested[known], values[known]
    if len(set(tested)) < 2:
        return 0
    scale = np.ptp(tested) / np.sum((tested - tested.mean()) ** 2)
    labels = np.vstack([tested, relabellings(tested, design.blocks[known], _RELABELLINGS)])
    observed, *drawn = scale * np.linalg.norm((labels - tested.mean()) @ values, axis=1)
    no_chance = np.mean(np.greater_equal(drawn, observed - 1e-9)) <= ALPHA
    return float(observed) if observed >= limits[0 if no_chance else 1] else 0


def _imbalances(one: Comparison, animals: Sequence[Animal]) -> Iterator[str]:
    between = f"between {one.reference} and {one.group}" if one.group else f"along {one.title}"
    sites = np.array([animal.site or [np.nan] * 3 for animal in animals])
    if distance := _difference(one.design, sites, _SITES_MM):
        yield (
            f"The injection sites differ {between}: their mean centres are {distance:.2g} mm apart. Other sites have "
            "other targets, which may be the cause of a result."
        )
    right = np.array([[float(animal.side == "R")] for animal in animals])
    if _difference(one.design, right, _RIGHT_SHARE):
        yield (
            f"The injected side differs {between}, so an asymmetry of the brain could look like an effect. To adjust "
            f"for it, add {INJECTED_SIDE} to covariates under [contrast]."
        )
    found = np.array([[animal.recovery.get("axons_found", np.nan)] for animal in animals])
    faintest = np.array([[animal.recovery.get("faintest_axon", _DIMMEST_TESTED)] for animal in animals])
    fold = _difference(one.design, np.log(faintest) + 0 * found, np.log(_FAINTEST_FACTOR).tolist())
    share = _difference(one.design, found, _FOUND_SHARE)
    if fold or share:
        how = (
            f"must be {np.exp(fold):.2g} times as bright"
            if fold
            else f"are found {100 * share:.0f} percentage points less often"
        )
        yield (
            f"The recovery of synthetic axons differs {between}: in some brains they {how}. Less tracer is then found "
            "there, which may be the cause of a result."
        )


def _confounding(one: Comparison) -> Iterator[str]:
    if one.without_volume:
        yield f"The ratio for {one.name} is not adjusted for injection volume, because {one.without_volume}."
    by_pairs = replace(one.design, covariates=one.design.covariates[:, :0]).explained()
    if one.is_confounded:
        yield (
            f"Nothing is tested for {one.name}: among these animals, {one.title} is fully "
            "explained by the pairs or covariates."
        )
    elif (explained := (one.design.explained() - by_pairs) / (1 - by_pairs)) > _MOSTLY_EXPLAINED:
        yield (
            f"For {one.name}, {one.title} is confounded with {listed(one.adjusted)}, which explain(s) "
            f"{explained:.0%} of its variance. The intervals are {(1 - explained) ** -0.5:.2g} times as wide for "
            "that, and a true effect may be missed."
        )


def cautions(found: Sequence[Comparison], animals: Sequence[Animal], permuter: Permuter) -> list[str]:
    """Warnings: of too few animals, of confounded covariates, and of sites, sides or recovery that differ."""
    warnings = []
    for one in found:
        tested, blocks = one.design.tested, one.design.blocks
        if (least := len(found) * smallest_p(tested, blocks, permuter)) >= ALPHA:
            count = count_relabellings(tested, blocks)
            remedy = "Compare fewer groups, with groups under [contrast]." * (least / len(found) < ALPHA)
            remedy = "Raise permutations under [group]." if count > permuter.permutations else remedy
            warnings.append(
                f"There are too few animals for any result to survive correction for {one.name}: {len(tested)} "
                f"animals allow {count:,} permutations, so q cannot fall below {min(least, 1):.2g}. {remedy}".strip()
            )
        warnings += [*_confounding(one), *_imbalances(one, [animals[row] for row in one.rows])]
    return warnings
