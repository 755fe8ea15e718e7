"""From injections' values to one row for each animal, and from those to a contrast's table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.ratios import ratio
from bmcr_app.statistics.contrasts.comparisons import Comparison
from bmcr_app.statistics.contrasts.ratios import Ratios, estimate_ratios
from bmcr_app.statistics.matrices import pool
from bmcr_app.statistics.permutation import Permuter
from bmcr_app.statistics.similarity import where_examined

RESULT_COLUMNS = {
    "ratio": "The geometric mean of `group` over that of `reference`, at equal covariates; for a continuous column, "
    "the factor for each unit more. It is 0 or inf if one group has no label.",
    "low": "The lower end of its 95% interval, which is not corrected for the number of tests.",
    "high": "The upper end.",
    "p": "Two-sided and uncorrected, from the t distribution. With zeros it is at least the p of the relabellings.",
    "q": "p corrected over all rows of this table: the family-wise error rate.",
    "reference": "The first group.",
    "group": "The second group.",
    "n": "Animals in which it was imaged.",
    "n_reference": "Those of the first group.",
    "n_group": "Those of the second.",
    "zeros": "Those without label. They enter as a small value, on which the ratio then depends.",
    "note": "Why there is no test.",
}
METHOD = (
    "A linear model of the logarithms, with each animal counted once. Two groups that are not paired each have their "
    "own variance (Welch and Satterthwaite). A zero counts as half of the smallest positive value in that place, or a "
    "twentieth of the mean positive value if that is less."
)
CORRECTION = (
    "Family-wise error rate, by permutation of the maximum statistic (single-step maxT; Westfall and Young 1993) "
    "over all rows. The statistic is the normal score of a moderated t. Several comparisons of groups are then "
    "corrected by Bonferroni."
)
_WHOLE_COLUMN = 0.8


def depth_means(profiles: Array, coverage: Array, parts: int) -> tuple[Array, Array]:
    """Means (areas, parts) of `profiles` (areas, layers) over what was imaged, and the parts' edges from 0 to 1.

    A part is NaN if less than half as much of it was imaged as of the best. There are no more parts than layers.
    """
    layers = profiles.shape[1]
    edges = np.unique(np.linspace(0, layers, parts + 1).round().astype(int))
    weights = np.where(np.isfinite(profiles), coverage, 0)
    imaged, sums = (np.add.reduceat(own, edges[:-1], axis=1) for own in (weights, weights * np.nan_to_num(profiles)))
    return where_examined(ratio(sums, imaged), imaged / np.diff(edges)), edges / layers


def square_means(stack: Array, square: Array) -> Array:
    """From (columns, layers) to the mean of each square. It is NaN unless most of the square was examined.

    Label differs between layers, so a column counts only if nearly its whole depth was.
    """
    examined = np.isfinite(stack).sum(axis=1)
    whole = examined >= _WHOLE_COLUMN * stack.shape[1]
    means = np.where(whole, np.nansum(stack, axis=1, dtype=float) / np.maximum(examined, 1), 0)
    count = np.bincount(square, whole)
    return ratio(np.bincount(square, means), np.where(2 * count >= np.bincount(square), count, 0))


def by_animal(values: Array, owners: Sequence[str], subjects: Sequence[str]) -> Array:
    """The mean of each subject's rows of `values` (injections, places), over those that were imaged."""
    return np.array([pool(values[np.equal(owners, subject)])["mean"] for subject in subjects])


@dataclass(frozen=True, eq=False)
class RatioTable:
    """`values` is (animals, places), and there are `ratios` for each of the `comparisons`."""

    values: Array
    comparisons: Sequence[Comparison]
    ratios: Sequence[Ratios]

    @classmethod
    def of(cls, values: Array, comparisons: Sequence[Comparison], permuter: Permuter) -> RatioTable:
        count = len(comparisons)
        ratios = [estimate_ratios(values[one.rows], one.design, permuter, comparisons=count) for one in comparisons]
        return cls(values, comparisons, ratios)

    def rows(self, places: Sequence[dict[str, Any]]) -> Iterator[dict[str, Any]]:
        """For each comparison and place, the cells that name the place and the `RESULT_COLUMNS`."""
        for one, found in zip(self.comparisons, self.ratios, strict=True):
            counts = found.used.sum(axis=0)
            zeros = (found.used & (self.values[one.rows] == 0)).sum(axis=0)
            numbers = {name: getattr(found, name) for name in ("ratio", "low", "high", "p", "q")}
            numbers |= {"n": counts, "zeros": zeros}
            if one.group:
                second = found.used[one.design.tested == 1].sum(axis=0)
                numbers |= {"n_reference": counts - second, "n_group": second}
            notes = np.select(
                [np.isfinite(found.p), counts == 0, zeros == counts, np.full(len(counts), one.is_confounded)],
                ["", "not imaged", "no label in any animal", "confounded"],
                "too few animals",
            )
            columns = {name: values.tolist() for name, values in (numbers | {"note": notes}).items()}
            for number, place in enumerate(places):
                cells = {name: values[number] for name, values in columns.items()}
                yield {**place, "reference": one.reference, "group": one.group, **cells}

    def strongest(self, count: int) -> list[int]:
        """The places with the smallest q, and then p, in any comparison."""
        q, p = (np.fmin.reduce([getattr(one, name) for one in self.ratios]) for name in "qp")
        return [place for place in np.lexsort((p, q))[:count].tolist() if np.isfinite(p[place])]
