"""Correlations of covariates with tracer volume, and with the volumes of brains and regions, across animals."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.statistics.morphometry import RegionVolume
from bmcr_app.statistics.permutation import PermutationResult, Permuter, correlation_test, false_discovery_rates
from bmcr_app.statistics.quality import TRACER, BrainQuality

_SITE = ("injection_volume_mm3", "injection_cells")
_COVARIATE = {"covariate": "A column of participants.tsv, or a measure of the injection. A category counts as 1."}
_RESULTS = {
    "n": "Animals for which both are known.",
    "pearson": "Pearson's correlation.",
    "pearson_p": "Its two-sided p-value, by permutation.",
    "pearson_q": "The false discovery rate among this table's tests (Benjamini and Hochberg).",
    "spearman": "Spearman's correlation.",
    "spearman_p": "Its two-sided p-value, by permutation.",
    "spearman_q": "The false discovery rate among this table's tests.",
}
COVARIATE_COLUMNS = {**_COVARIATE, "outcome": "A column of the quality table.", **_RESULTS}
REGION_COVARIATE_COLUMNS = {
    **_COVARIATE,
    "modality": "The images whose warps gave the volumes.",
    "index": "The region's id in the atlas.",
    "name": "The region's name.",
    "hemisphere": "L or R.",
    **_RESULTS,
}


@dataclass(frozen=True, eq=False)
class CovariateTest:
    """`outcome` has the cells that name what was tested, and `points` (2, animals) the values."""

    covariate: str
    outcome: Mapping[str, str | int]
    points: Array
    pearson: PermutationResult
    spearman: PermutationResult
    pearson_q: float = np.nan
    spearman_q: float = np.nan

    @property
    def row(self) -> dict[str, object]:
        return {
            "covariate": self.covariate,
            **self.outcome,
            "n": self.pearson.n,
            "pearson": self.pearson.statistic,
            "pearson_p": self.pearson.p,
            "pearson_q": self.pearson_q,
            "spearman": self.spearman.statistic,
            "spearman_p": self.spearman.p,
            "spearman_q": self.spearman_q,
        }


def mean_by_animal(measurements: Iterable[tuple[str, float]], subjects: Sequence[str]) -> Array:
    """The mean of each subject's known values, or NaN."""
    known = defaultdict(list)
    for subject, value in measurements:
        if np.isfinite(value):
            known[subject].append(value)
    return np.array([np.mean(known.get(subject, np.nan)) for subject in subjects])


def _tests(
    covariates: Mapping[str, Array], values: Array, outcome: Mapping[str, str | int], permuter: Permuter
) -> list[CovariateTest]:
    tests = []
    for name, covariate in covariates.items():
        pearson = correlation_test(covariate, values, permuter)
        if np.isfinite(pearson.p):
            spearman = correlation_test(covariate, values, permuter, ranks=True)
            tests.append(CovariateTest(name, outcome, np.array([covariate, values]), pearson, spearman))
    return tests


def _with_q_values(tests: Sequence[CovariateTest]) -> list[CovariateTest]:
    pearson = false_discovery_rates(np.array([test.pearson.p for test in tests])).tolist()
    spearman = false_discovery_rates(np.array([test.spearman.p for test in tests])).tolist()
    return [replace(test, pearson_q=pearson[i], spearman_q=spearman[i]) for i, test in enumerate(tests)]


def brain_covariate_tests(
    rows: Sequence[BrainQuality],
    subjects: Sequence[str],
    covariates: Mapping[str, Array],
    space: str | None,
    permuter: Permuter,
) -> list[CovariateTest]:
    """Correlate covariates with each animal's tracer and brain volume, by permutation.

    The volume and cell count of the injection site are covariates of the tracer too. Modalities shrink differently,
    so their brain volumes are tested apart.

    Parameters
    ----------
    rows : sequence of BrainQuality
    subjects : sequence of str
    covariates : mapping of str to (subjects,) arrays
        With NaN for what is not known.
    space : str or None
        The template whose warps give the brain volumes.
    permuter : Permuter

    Returns
    -------
    list of CovariateTest
        Those that could be made, with the false discovery rate among them.

    References
    ----------
    Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate. J R Stat Soc B 57: 289-300.
    """
    brains = {(row.brain, row.modality): row for row in rows}.values()
    tracer = {name: mean_by_animal(((row.subject, row.value(name)) for row in brains), subjects) for name in TRACER}
    with_site = {**covariates, **{name: tracer[name] for name in _SITE}}
    tests = []
    for name, values in tracer.items():
        tests += _tests(covariates if name in _SITE else with_site, values, {"outcome": name}, permuter)
    placed = [row for row in rows if space and row.space == space]
    for modality in dict.fromkeys(row.modality for row in placed):
        volumes = [(row.subject, row.value("brain_volume_mm3")) for row in placed if row.modality == modality]
        outcome = {"outcome": f"brain_volume_mm3 ({modality})"}
        tests += _tests(covariates, mean_by_animal(volumes, subjects), outcome, permuter)
    return _with_q_values(tests)


def region_covariate_tests(
    volumes: Iterable[RegionVolume], subjects: Sequence[str], covariates: Mapping[str, Array], permuter: Permuter
) -> list[CovariateTest]:
    """The same of the volume of each region of one atlas, by modality and hemisphere. Brain size is not taken out."""
    by_region = defaultdict(list)
    for one in volumes:
        by_region[one.modality, one.index, one.name, one.hemisphere].append((one.subject, one.volume_mm3))
    tests = []
    for (modality, index, name, hemisphere), measurements in by_region.items():
        outcome: dict[str, str | int] = {"modality": modality, "index": index, "name": name, "hemisphere": hemisphere}
        tests += _tests(covariates, mean_by_animal(measurements, subjects), outcome, permuter)
    return _with_q_values(tests)
