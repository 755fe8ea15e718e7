"""What goes with the amount of tracer, and with the volumes of brains and regions. Each animal counts once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.statistics.permutation import FEWEST, correlation_test, false_discovery_rates
from bmcr_app.workflows.comparison.measures import TRACER, Measures
from bmcr_app.workflows.comparison.outputs import Outputs, Row

_SITE = ("injection_volume_mm3", "injection_cells")
_RESULTS = {
    "n": "Animals for which both are known.",
    "pearson": "Pearson's correlation.",
    "pearson_p": "Its two-sided p-value, by permutation.",
    "pearson_q": "The false discovery rate among this table's tests (Benjamini and Hochberg).",
    "spearman": "Spearman's correlation.",
    "spearman_p": "Its two-sided p-value, by permutation.",
    "spearman_q": "The false discovery rate among this table's tests.",
}
_COVARIATE = {"covariate": "A column of participants.tsv, or a measure of the injection. A category counts as 1."}
COLUMNS = {**_COVARIATE, "outcome": "A column of the quality table.", **_RESULTS}
REGION_COLUMNS = {
    **_COVARIATE,
    "modality": "The images whose warps gave the volumes.",
    "index": "The region's id in the atlas.",
    "name": "The region's name.",
    "hemisphere": "L or R.",
    **_RESULTS,
}


@dataclass
class Correlations:
    """Beside its columns, each row has the `points` (2, animals) that were correlated."""

    rows: list[Row] = field(default_factory=list)
    regions: list[Row] = field(default_factory=list)
    files: list[str] = field(default_factory=list)


def _by_animal(outputs: Outputs, rows: Iterable[Row], column: str) -> Array:
    """The mean over each subject's acquisitions."""
    values: dict[str, list[float]] = {}
    for row in rows:
        if np.isfinite(value := row.get(column, np.nan)):
            values.setdefault(row["participant_id"], []).append(value)
    return np.array([np.mean(values.get(f"sub-{label}", np.nan)) for label in outputs.plan.subjects])


def _tested(outputs: Outputs, covariates: Mapping[str, Array], outcome: Array, keys: Row) -> Iterator[Row]:
    for name, values in covariates.items():
        plain, ranks = (correlation_test(values, outcome, outputs.plan.shuffler, ranks=r) for r in (False, True))
        if np.isfinite(plain.p):
            results = {"pearson": plain.statistic, "pearson_p": plain.p, "spearman": ranks.statistic}
            points = np.array([values, outcome])
            yield {"covariate": name, **keys, "n": plain.n, **results, "spearman_p": ranks.p, "points": points}


def _with_rates(rows: list[Row]) -> list[Row]:
    for name in ("pearson", "spearman"):
        for row, q in zip(rows, false_discovery_rates(np.array([row[f"{name}_p"] for row in rows])), strict=True):
            row[f"{name}_q"] = float(q)
    return rows


def _region_tests(outputs: Outputs, volumes: Iterable[Row], covariates: Mapping[str, Array]) -> Iterator[Row]:
    keys, groups = ("modality", "index", "name", "hemisphere"), dict[tuple[object, ...], list[Row]]()
    for row in volumes:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    for group, rows in groups.items():
        own = dict(zip(keys, group, strict=True))
        yield from _tested(outputs, covariates, _by_animal(outputs, rows, "volume_mm3"), own)


def correlate(outputs: Outputs, measures: Measures) -> Correlations:
    """Volumes are those of the first space and its main atlas. Modalities shrink differently, and are kept apart."""
    plan, found = outputs.plan, Correlations()
    given = {name: np.array([own.get(s, np.nan) for s in plan.subjects]) for name, own in plan.covariates.items()}
    brains = {(row["brain"], row["modality"]): row for row in measures.rows}.values()
    tracer = {name: _by_animal(outputs, brains, name) for name in TRACER}
    for name, values in tracer.items():
        site = {} if name in _SITE else {key: tracer[key] for key in _SITE}
        found.rows += _tested(outputs, given | site, values, {"outcome": name})
    template = next((scene.template for scene in plan.scenes if scene.brains), None)
    placed = [row for row in measures.rows if template and row["space"] == template.name]
    for modality in dict.fromkeys(row["modality"] for row in placed):
        values = _by_animal(outputs, (row for row in placed if row["modality"] == modality), "brain_volume_mm3")
        found.rows += _tested(outputs, given, values, {"outcome": f"brain_volume_mm3 ({modality})"})
    sources = [outputs.path("quality.tsv"), *[plan.run.bids_dir / "participants.tsv"] * bool(given)]
    if found.rows:
        path, text = outputs.path("covariates.tsv"), "Correlations across animals."
        found.files.append(outputs.table(path, _with_rates(found.rows), COLUMNS, text, sources))
    outputs.require(len(plan.subjects), "Subjects", {"a correlation across animals": FEWEST})
    if len(plan.subjects) >= FEWEST and not given:
        outputs.needs.append("Tests of age, sex and the like need columns in participants.tsv whose values differ.")
    if template and (atlas := main_atlas(template)):
        found.regions = _with_rates(list(_region_tests(outputs, measures.volumes[template.name, atlas], given)))
        if found.regions:
            entities, text = {"space": template.name, "atlas": atlas}, "Region volumes against covariates."
            path, sources = outputs.path("covariates.tsv", **entities), [outputs.path("volumes.tsv", **entities)]
            found.files.append(outputs.table(path, found.regions, REGION_COLUMNS, text, sources))
    return found
