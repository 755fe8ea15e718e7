"""The mean connectome, and how well subjects and hemispheres agree."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.connectivity.connectome import agreement, edges_of, mean_of, within_hemispheres
from bmcr_app.core.geometry import Array

AGREEMENT_COLUMNS = {
    "subject": "The subject, or `mean` for the mean connectome.",
    "others_pearson": "Correlation of its probabilities with the mean of the other subjects'.",
    "others_spearman": "The same, of their ranks.",
    "hemispheres_pearson": "Correlation of its probabilities within the left hemisphere with those within the right.",
    "hemispheres_spearman": "The same, of their ranks.",
}


@dataclass(frozen=True)
class SubjectAgreement:
    """Its fields are explained in `AGREEMENT_COLUMNS`."""

    subject: str
    others_pearson: float
    others_spearman: float
    hemispheres_pearson: float
    hemispheres_spearman: float


@dataclass(frozen=True, eq=False)
class GroupConnectome:
    """`matrices` is (subjects, nodes, nodes), and `homologues` (pairs, 2) has the left and right node of each area."""

    subjects: Sequence[str]
    matrices: Array
    homologues: Array

    @property
    def mean(self) -> Array:
        return mean_of(self.matrices)

    def leave_one_out(self, place: int) -> Array:
        """The mean of all subjects but one."""
        return mean_of(np.delete(self.matrices, place, axis=0))

    def pairwise_correlations(self) -> Array:
        edges = [edges_of(matrix) for matrix in self.matrices]
        return np.array([[agreement(one, other)["pearson"] for other in edges] for one in edges])

    def agreements(self) -> list[SubjectAgreement]:
        """Of each subject, and last of the mean."""
        found = [
            self._agreement(subject, self.matrices[place], self.leave_one_out(place))
            for place, subject in enumerate(self.subjects)
        ]
        return [*found, self._agreement("mean", self.mean, np.full_like(self.mean, np.nan))]

    def _agreement(self, subject: str, matrix: Array, others: Array) -> SubjectAgreement:
        between = agreement(edges_of(matrix), edges_of(others))
        within = agreement(*within_hemispheres(matrix, self.homologues))
        return SubjectAgreement(subject, between["pearson"], between["spearman"], within["pearson"], within["spearman"])


def group_connectome(by_subject: Mapping[str, Sequence[Array]], homologues: Array) -> GroupConnectome:
    """Gather subjects' connectomes so that each subject counts once.

    Parameters
    ----------
    by_subject : mapping of str to sequences of (nodes, nodes) arrays
        Connection probabilities, with NaN for what was not imaged. Several of one subject are averaged.
    homologues : (pairs, 2) array of int
        The left and the right node of each area.

    Returns
    -------
    GroupConnectome
    """
    matrices = np.array([mean_of(np.array(own)) for own in by_subject.values()])
    return GroupConnectome(list(by_subject), matrices, homologues)
