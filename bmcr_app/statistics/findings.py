"""The results of permutation tests as they are reported, and what there were too few injections for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from bmcr_app.core.wording import there_are
from bmcr_app.statistics.permutation import FEWEST, PermutationResult
from bmcr_app.statistics.spatial_tests import FEWEST_WITH_DISTANCE

FINDING_COLUMNS = {
    "question": "What is tested.",
    "data": "The kinds of data.",
    "measure": "The similarity, or the measure of a connection.",
    "test": "The design of the test.",
    "statistic": "A correlation; for partners, their mean similarity.",
    "p": "The share of permutations that do as well as the data. Two-sided for BMCR's test, and else one-sided.",
    "n": "How many injections, areas or entries there are.",
    "caveat": "Why the test is for comparison only. Those without one come first, and are the ones to report.",
}
LEAST_FOR_TESTS = {"a permutation test": FEWEST, "a test beyond distance": FEWEST_WITH_DISTANCE}
BEYOND_DISTANCE = "beyond distance"
PASSED_BY_DISTANCE = "Distance alone passes it."


@dataclass(frozen=True)
class Finding:
    """One test. Its fields are explained in `FINDING_COLUMNS`."""

    question: str
    data: str
    measure: str
    test: str
    result: PermutationResult
    caveat: str = ""

    @property
    def row(self) -> dict[str, object]:
        cells = {**vars(self), **vars(self.result)}
        return {name: cells[name] for name in FINDING_COLUMNS}


def unmet_needs(things: str, count: int, least: Mapping[str, int]) -> list[str]:
    """A sentence on those analyses that need more `things` than there are, if any do."""
    unmet = [f"{analysis} needs {needed}" for analysis, needed in least.items() if count < needed]
    return [f"Some analyses need more {things}: {', '.join(unmet)}, and {there_are(count)}."] if unmet else []
