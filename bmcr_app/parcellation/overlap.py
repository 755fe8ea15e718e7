"""The contingency table of two atlases on one grid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from bmcr_app.core.geometry import Array

MAX_REGIONS = 5000


@dataclass(frozen=True, eq=False)
class Overlap:
    """The voxels that each region of one atlas (rows) shares with each of another (columns), and their ids."""

    rows: Array
    columns: Array
    counts: Array

    @classmethod
    def of(cls, first: Array, second: Array) -> Overlap:
        """Only voxels that both atlases label are counted."""
        both = (first != 0) & (second != 0)
        (rows, i), (columns, j) = (np.unique(labels[both], return_inverse=True) for labels in (first, second))
        counts = sparse.coo_array((np.ones(len(i), np.int64), (i, j)), shape=(len(rows), len(columns)))
        return cls(rows, columns, counts.toarray())

    def pairs(self) -> dict[tuple[int, int], int]:
        """The counts that are not 0, by the two ids."""
        return {(int(self.rows[i]), int(self.columns[j])): int(self.counts[i, j]) for i, j in np.argwhere(self.counts)}

    def largest(self) -> dict[int, int]:
        """For each region of the first, the region of the second that holds most of it."""
        return {
            int(row): int(self.columns[shared.argmax()]) for row, shared in zip(self.rows, self.counts, strict=True)
        }

    def one_to_one(self) -> dict[int, int]:
        """The pairing with the greatest overlap (Hungarian algorithm). An unpaired region has no entry."""
        pairs = zip(*linear_sum_assignment(self.counts, maximize=True), strict=True)
        return {int(self.rows[i]): int(self.columns[j]) for i, j in pairs if self.counts[i, j]}


def sizes_of(labels: Array) -> dict[int, int]:
    """Voxels by region id."""
    ids, counts = np.unique(labels[labels != 0], return_counts=True)
    return dict(zip(ids.tolist(), counts.tolist(), strict=True))


def renumber(labels: Array, new_ids: Mapping[int, int]) -> Array:
    """The labels with new ids. One without an entry becomes 0."""
    labelled = labels != 0
    ids, index = np.unique(labels[labelled], return_inverse=True)
    new = np.array([new_ids.get(old, 0) for old in ids.tolist()], np.int64)
    result = np.zeros(labels.shape, np.int32 if new.max(initial=0) < 2**31 else np.int64)
    result[labelled] = new[index]
    return result


def disagreement(first: Array, second: Array) -> float:
    """Among the voxels that both label, the share that they label differently. NaN if there are none."""
    both = (first != 0) & (second != 0)
    return float(np.mean(first[both] != second[both])) if both.any() else np.nan
