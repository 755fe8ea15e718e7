"""Permutations of the animals' labels, within exchangeability blocks such as pairs or litters."""

from __future__ import annotations

import math
from itertools import combinations, product

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.statistics.permutation import Permuter


def _members(blocks: Array) -> list[Array]:
    return [np.flatnonzero(blocks == block) for block in np.unique(blocks)]


def count_relabellings(values: Array, blocks: Array) -> int:
    """How many distinct ones there are: 924 for six against six, and 64 for six pairs."""
    count = 1
    for members in _members(blocks):
        repeats = np.unique(values[members], return_counts=True)[1].tolist()
        count *= math.factorial(len(members)) // math.prod(map(math.factorial, repeats))
    return count


def smallest_p(values: Array, blocks: Array, permuter: Permuter) -> float:
    """The smallest p of a two-sided permutation test. Swapping two equal groups gives the observed statistic again."""
    centred = [np.sort(values[members] - values[members].mean()) for members in _members(blocks)]
    alike = 2 if all(np.allclose(own, -own[::-1]) for own in centred) else 1
    return min(1, max(alike / count_relabellings(values, blocks), 1 / (permuter.permutations + 1)))


def _arrangements(values: Array) -> Array:
    """Every distinct order of some values, (orders, values)."""
    others = values[values != values[0]]
    if not len(others):
        return values[None]
    rest, found = _arrangements(others), []
    for places in combinations(range(len(values)), len(others)):
        found.append(np.full((len(rest), len(values)), values[0]))
        found[-1][:, places] = rest
    return np.concatenate(found)


def relabellings(values: Array, blocks: Array, permuter: Permuter) -> Array:
    """All relabellings if they are no more than the permuter draws, and else that many at random, after the true one.

    Parameters
    ----------
    values : (animals,) array
        Each animal's group, or its value in a continuous column.
    blocks : (animals,) array of int
        Values stay within their block.
    permuter : Permuter

    Returns
    -------
    (relabellings, animals) array
        The true labels are among them.
    """
    members = _members(blocks)
    if count_relabellings(values, blocks) <= permuter.permutations:
        choices = product(*(_arrangements(values[own]) for own in members))
        return np.array([np.concatenate(choice) for choice in choices])[:, np.argsort(np.concatenate(members))]
    rng, drawn = np.random.default_rng(permuter.seed), np.tile(values, (permuter.permutations + 1, 1))
    for own in members:
        drawn[1:, own] = rng.permuted(drawn[1:, own], axis=1)
    return drawn
