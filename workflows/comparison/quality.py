"""The quality table and the tables of region volumes, and their correlations with covariates."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.wording import listed, there_are
from bmcr_app.io.bids.processed_tracer import read_recovery_curve
from bmcr_app.report.group.covariates import covariates_part, region_covariates_part
from bmcr_app.report.group.quality import quality_part, recovery_part
from bmcr_app.statistics import covariates, outliers, permutation
from bmcr_app.statistics.morphometry import RegionVolume
from bmcr_app.statistics.quality import (
    INTENSITIES,
    QUALITY_COLUMNS,
    RECOVERY,
    BrainQuality,
    comparable_groups,
    less_sensitive,
    mark_outliers,
)
from bmcr_app.statistics.tracer_totals import TracerTotals
from bmcr_app.workflows.comparison.measuring import BrainVolumes
from bmcr_app.workflows.comparison.step import ComparisonInputs, GroupWriter, unlike_intensities
from bmcr_app.workflows.engine import Record, ResumableInterface, Value, traits
from bmcr_app.workflows.reportlets import DrawnResults, write_reportlet

_KEYS = {
    "brain": "The acquisition, with the stain of a named tracer.",
    "participant_id": "The subject.",
    "modality": "The acquisition's own space.",
}
_QUALITY_COLUMNS = {
    **_KEYS,
    "space": "The template that it is registered to.",
    **{name: column.meaning for name, column in QUALITY_COLUMNS.items() if name not in RECOVERY},
    "tracer_method": "What segmented the tracer: unet or classical.",
    "warnings": "How many the subject's page shows.",
    "outliers": "The columns in which it stands apart from the other brains of its modality and space. It is n/a if "
    f"there are none, and also with fewer than {outliers.FEWEST} such brains, which are not checked.",
    **{name: column.meaning for name, column in RECOVERY.items()},
    "intensity_normalisation": "What its intensity was divided by. Only brains with the commonest have intensities.",
}
_VOLUME_COLUMNS = {
    **_KEYS,
    "index": "The region's id in the atlas.",
    "name": "The region's name.",
    "hemisphere": "L or R, by the template's midline.",
    "volume_mm3": "The region's volume in this brain; n/a if less than 80% of it was imaged.",
}


@dataclass(frozen=True)
class MeasuredBrain:
    """One acquisition in its own space, or one named tracer of the `acquisition` with that label.

    Only a two-photon one has more than a name. `sources` are URIs.
    """

    label: str
    subject: str
    modality: str
    acquisition: str
    totals: TracerTotals = field(default_factory=TracerTotals)
    method: str | None = None
    model: str | None = None
    normalisation: str | None = None
    recovery: Mapping[str, float] = field(default_factory=dict)
    recovery_table: Path | None = None
    sources: Sequence[str] = ()


@dataclass(frozen=True)
class PlacedBrain:
    """One acquisition in a template: the figures of its `registration`, its volumes, and the URI of its warp."""

    label: str
    subject: str
    modality: str
    space: str
    registration: Mapping[str, float]
    volumes: BrainVolumes
    source: str


def _region_volumes(placed: Sequence[PlacedBrain], atlas: str, names: Mapping[int, str]) -> list[RegionVolume]:
    return [
        RegionVolume(brain.label, brain.subject, brain.modality, index, names.get(index, str(index)), side, mm3)
        for brain in placed
        for (index, side), mm3 in brain.volumes.regions[atlas].items()
    ]


def _own_values(brain: MeasuredBrain, normalisation: str) -> dict[str, float]:
    """Intensity is capped at its divisor, so even once multiplied back it depends on which that was."""
    left_out = INTENSITIES if brain.normalisation != normalisation else ()
    totals = {name: value for name, value in asdict(brain.totals).items() if value is not None}
    return {name: value for name, value in {**totals, **brain.recovery}.items() if name not in left_out}


def _rows(brains: Sequence[MeasuredBrain], placed: Sequence[PlacedBrain], normalisation: str) -> list[BrainQuality]:
    """One for each tracer of each brain in each space, and then one for each that is in none."""
    rows = []
    for one in placed:
        extent = {"imaged": one.volumes.imaged, "brain_volume_mm3": one.volumes.brain_volume_mm3}
        for brain in (brain for brain in brains if (brain.acquisition, brain.modality) == (one.label, one.modality)):
            values = {**one.registration, **extent, **_own_values(brain, normalisation)}
            rows.append(BrainQuality(brain.label, one.subject, one.modality, one.space, values))
    registered = {(one.label, one.modality) for one in placed}
    for brain in (brain for brain in brains if (brain.acquisition, brain.modality) not in registered):
        rows.append(BrainQuality(brain.label, brain.subject, brain.modality, None, _own_values(brain, normalisation)))
    return rows


def _keys(row: BrainQuality | RegionVolume) -> dict[str, Any]:
    return {"brain": row.brain, "participant_id": f"sub-{row.subject}", "modality": row.modality}


def _unlike_segmentation(brains: Sequence[MeasuredBrain]) -> list[str]:
    for what, remedy in (("method", "Set one method under [tracer] and run"), ("model", "With one model, run")):
        labels = defaultdict(list)
        for brain in (brain for brain in brains if brain.method):
            labels[getattr(brain, what)].append(brain.label)
        if len(labels) > 1:
            which = "; ".join(f"{name}: {listed(own)}" for name, own in labels.items())
            text = (
                f"Tracer was segmented by different {what}s ({which}), whose volumes and densities are not comparable."
            )
            return [f"{text} {remedy} the participant level again."]
    return []


def _unlike_recovery(brains: Sequence[MeasuredBrain]) -> list[str]:
    tested = [brain for brain in brains if "axons_found" in brain.recovery]
    poor = less_sensitive({brain.label: brain.recovery.get("faintest_axon", np.inf) for brain in tested})
    text = (
        f"Axons must be over twice as bright to be found in {listed(poor)} as in the median brain, so weak projections "
        "look weaker there. See the recovery of synthetic axons."
    )
    return [text] if poor else []


class TabulateQuality(ResumableInterface):
    """Set the brains side by side, mark the outliers, and list every region's volume."""

    version = 2
    title = "Checking the brains"

    class input_spec(ComparisonInputs):
        brains = Value(list[MeasuredBrain])
        placed = Value(list[PlacedBrain])
        region_names = Value(dict[str, dict[str, dict[int, str]]], desc="by space and atlas")
        page_warnings = Value(dict[str, int], desc="how many each subject's page shows")
        normalisation = traits.Str(mandatory=True, desc="of the intensities that are compared")

    class output_spec(DrawnResults):
        rows = Value(list[BrainQuality])

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        writer, brains, limit = (
            GroupWriter(self.workspace, record, inputs),
            inputs.brains,
            inputs.settings.outlier_score,
        )
        rows = mark_outliers(_rows(brains, inputs.placed, inputs.normalisation), limit)
        files = [self._write_quality(writer, inputs, rows), *self._write_volumes(writer, inputs)]
        parts = [quality_part(rows, inputs.page_warnings, limit, files)]
        if curves := {one.label: read_recovery_curve(one.recovery_table) for one in brains if one.recovery_table}:
            parts.append(recovery_part([row for row in rows if row.modality == "2PE"], curves))

        needs, most = [], max(map(len, comparable_groups(rows)))
        if most < outliers.FEWEST:
            needs.append(
                f"Outliers were not checked: marking outliers needs {outliers.FEWEST} brains of one modality, "
                f"and {there_are(most)}."
            )
        unlike = [brain.label for brain in brains if brain.normalisation not in (None, inputs.normalisation)]
        return {
            "rows": rows,
            "reportlet": write_reportlet(record, parts, needs),
            "warnings": [
                *_unlike_segmentation(brains),
                *unlike_intensities(unlike, inputs.normalisation),
                *_unlike_recovery(brains),
            ],
        }

    def _write_quality(self, writer: GroupWriter, inputs: Any, rows: Sequence[BrainQuality]) -> str:
        brains = {(brain.label, brain.modality): brain for brain in inputs.brains}
        cells = [
            {
                **_keys(row),
                **row.values,
                "space": row.space,
                "tracer_method": brains[row.brain, row.modality].method,
                "warnings": inputs.page_warnings[row.subject],
                "outliers": ", ".join(row.outliers),
                "intensity_normalisation": brains[row.brain, row.modality].normalisation,
            }
            for row in rows
        ]
        sources = [*(one.source for one in inputs.placed), *(uri for brain in inputs.brains for uri in brain.sources)]
        return writer.table(writer.path("quality.tsv"), cells, _QUALITY_COLUMNS, "Every brain.", sources)

    def _write_volumes(self, writer: GroupWriter, inputs: Any) -> list[str]:
        links, text = [], "Volumes from the Jacobian of each warp."
        for space, atlases in inputs.region_names.items():
            placed = [one for one in inputs.placed if one.space == space]
            for atlas, names in atlases.items():
                cells = [vars(row) | _keys(row) for row in _region_volumes(placed, atlas, names)]
                path = writer.path("volumes.tsv", space=space, atlas=atlas)
                links.append(writer.table(path, cells, _VOLUME_COLUMNS, text, [one.source for one in placed]))
        return links


class CorrelateCovariates(ResumableInterface):
    """Correlate the columns of participants.tsv with tracer, brain volume and the volumes of regions."""

    version = 2
    title = "Testing covariates"

    class input_spec(ComparisonInputs):
        subjects = traits.List(traits.Str)
        covariates = Value(list[tuple[str, list[float]]], desc="each name, with a value for each subject")
        rows = Value(list[BrainQuality])
        space = Value(str | None, desc="whose warps give the volumes")
        atlas = Value(str | None)
        placed = Value(list[PlacedBrain], desc="those in that space")
        region_names = Value(dict[int, str])

    output_spec = DrawnResults

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        writer, parts = GroupWriter(self.workspace, record, inputs), []
        permuter = permutation.Permuter(inputs.settings.permutations, inputs.seed)
        given = {name: np.array(values) for name, values in inputs.covariates}
        if tests := covariates.brain_covariate_tests(inputs.rows, inputs.subjects, given, inputs.space, permuter):
            sources = [writer.path("quality.tsv"), *([self.workspace.bids_dir / "participants.tsv"] if given else [])]
            rows, text = [test.row for test in tests], "Correlations across animals."
            link = writer.table(writer.path("covariates.tsv"), rows, covariates.COVARIATE_COLUMNS, text, sources)
            parts.append(covariates_part(tests, permuter.permutations, link))

        volumes = _region_volumes(inputs.placed, inputs.atlas, inputs.region_names) if inputs.atlas else []
        if tests := covariates.region_covariate_tests(volumes, inputs.subjects, given, permuter):
            entities = {"space": inputs.space, "atlas": inputs.atlas}
            path, sources = writer.path("covariates.tsv", **entities), [writer.path("volumes.tsv", **entities)]
            rows, text = [test.row for test in tests], "Region volumes against covariates."
            link = writer.table(path, rows, covariates.REGION_COVARIATE_COLUMNS, text, sources)
            parts.append(region_covariates_part(tests, link))

        needs = []
        if len(inputs.subjects) < permutation.FEWEST:
            needs.append(
                f"Covariates were not tested: a correlation across animals needs {permutation.FEWEST} subjects, "
                f"and {there_are(len(inputs.subjects))}."
            )
        elif not given:
            needs.append("Tests of age, sex and the like need columns in participants.tsv whose values differ.")
        return {"reportlet": write_reportlet(record, parts, needs)}
