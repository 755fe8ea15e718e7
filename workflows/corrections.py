"""Once a subject's results hold its corrections: note which they are, and report them with the review's verdict."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.io.bids.annotations import annotations_folder
from bmcr_app.io.bids.corrections import APPLIED, AppliedCorrections, UserCorrection, read_corrections
from bmcr_app.io.bids.processed import sidecar_keys
from bmcr_app.io.bids.reviews import Verdict, read_verdict, read_verdicts, review_path
from bmcr_app.io.files import FORMAT_VERSION, write_json
from bmcr_app.report import corrections as parts
from bmcr_app.report.corrections import PlacedLandmark, Tally
from bmcr_app.spaces.itk import read_transform
from bmcr_app.workflows.acquisition import Acquisition
from bmcr_app.workflows.engine import Cost, Flow, Inputs, Record, ResumableInterface, Value, call
from bmcr_app.workflows.reportlets import DrawnResults, write_reportlet
from bmcr_app.workflows.run import Run

_STEP = Path(APPLIED).stem


@dataclass(frozen=True)
class LandmarkFile:
    """Those of one `file`. The `transform` takes the brain's points from its `own` space to the `template`."""

    file: str
    pairs: Sequence[UserCorrection]
    brain: str
    own: str
    template: str
    transform: Path

    def placed(self) -> list[PlacedLandmark]:
        here, there = (np.array([one.values[key] for one in self.pairs]) for key in ("point", "template_point"))
        errors = np.linalg.norm(read_transform(self.transform).map_points(here) - there, axis=1)
        rows = zip(here.tolist(), there.tolist(), errors.tolist(), strict=True)
        return [PlacedLandmark(self.brain, self.own, self.template, *row) for row in rows]


class ReportCorrections(ResumableInterface):
    """Count the corrections, measure what is left of each landmark's error, and keep the list for the Explorer."""

    version = 1
    title = "Writing the report"

    class input_spec(Inputs):
        digests = Value(dict[str, list[str]], desc="of each file's corrections, by its path among the annotations")
        tallies = Value(list[Tally])
        landmarks = Value(list[LandmarkFile])
        verdict = Value(Verdict | None)

    output_spec = DrawnResults

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        # Landmarks guide no transform that is only a chain of others, and such a one has no quality of its own.
        used = [one for one in inputs.landmarks if "Quality" in sidecar_keys(one.transform)]
        placed = {one.file: one.placed() for one in used}
        errors = {
            one.file: {pair.digest: own.error_mm for pair, own in zip(one.pairs, placed[one.file], strict=True)}
            for one in used
        }
        path = record.own_file(Path(APPLIED).suffix)
        write_json(path, {**AppliedCorrections(inputs.digests, errors).to_json(), "FormatVersion": FORMAT_VERSION})
        record.keep(path)

        idle = {Path(one.file).name for one in inputs.landmarks if one.file not in placed}
        tallies, drawn = [one for one in inputs.tallies if one.file not in idle], []
        if inputs.verdict:
            drawn.append(parts.verdict_part(inputs.verdict))
        if tallies:
            drawn.append(parts.corrections_part(tallies))
        if placed:
            drawn.append(parts.landmarks_part([one for own in placed.values() for one in own]))
        for part in drawn:
            part.group = parts.GROUP
        reportlet = write_reportlet(record, drawn, methods=parts.corrections_methods(tallies, inputs.verdict))
        return {"reportlet": reportlet, "warnings": parts.verdict_warnings(inputs.verdict)}


def _files_of(acquisition: Acquisition) -> Iterator[tuple[str, Path]]:
    """With their kinds. A repaired image belongs to the row that names it, and may lie anywhere."""
    files = (pair for own in acquisition.all_annotations for pair in own.files.items())
    return ((kind, path) for kind, path in files if not kind.startswith("image-"))


def _once_all_is_done(read: partial[Verdict | None], _warnings: Any) -> Verdict | None:
    return read()


def _landmarks(
    acquisitions: Sequence[Acquisition], found: Mapping[Path, list[UserCorrection]]
) -> Iterator[LandmarkFile]:
    for one in acquisitions:
        top, names = annotations_folder(one.run.bids_dir), one.names
        for kind, path in dict(_files_of(one)).items():
            if (template := kind.removeprefix("landmarks-")) != kind:
                file, transform = path.relative_to(top).as_posix(), names.xfm(template, one.own)
                yield LandmarkFile(file, found[path], names.brain_name, one.own, template, transform)


def add_corrections(flow: Flow, run: Run, subject: str, acquisitions: Sequence[Acquisition]) -> Any:
    """Add the step after all that are in the flow. Returns its outputs, or None if the subject needs none."""
    paths = dict.fromkeys(path for one in acquisitions for _, path in _files_of(one))
    found = {path: read_corrections(path) for path in paths}
    review = review_path(run.bids_dir, subject)
    if not (review.is_file() and read_verdicts(review)) and not any(found.values()):
        flow.drop(_STEP)
        return None
    top = annotations_folder(run.bids_dir)
    return flow.add(
        ReportCorrections,
        _STEP,
        Cost(3, 1),
        digests={path.relative_to(top).as_posix(): [one.digest for one in own] for path, own in found.items()},
        tallies=[one for path, own in found.items() for one in parts.tally(path.name, own)],
        landmarks=list(_landmarks(acquisitions, found)),
        verdict=call(_once_all_is_done, partial(read_verdict, run.bids_dir, run.output_dir, subject), flow.warnings()),
    )
