"""The verdict of a review, in `derivatives/annotations/sub-01/sub-01_review.tsv`, and the results that it is about."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from bmcr_app.io.bids.annotations import annotations_folder
from bmcr_app.io.bids.corrections import UserCorrection
from bmcr_app.io.bids.names import RESERVED, parse_name
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.processed import files_of
from bmcr_app.io.files import file_digest, read_json
from bmcr_app.io.tables import tabular

COLUMNS = ("verdict", "note", "date", "results")
_VERDICTS = {"accept": "accept", "accepted": "accept", "reject": "reject", "rejected": "reject"}
_REVIEWED = (
    *(Output.TRACER_DENSITY, Output.COVERAGE, Output.INJECTION_MASK, Output.INJECTION_CELLS, Output.LABELLED_CELLS),
    *(Output.SECTION_TABLE, Output.RETROGRADE_CELLS, Output.ANAT_MASK, Output.DWI_MASK),
)
"""In a subject's own spaces. All that it has in a template follows from these and its registrations."""


@dataclass(frozen=True)
class Verdict:
    """`is_outdated` says that the subject's results have changed since it was given."""

    accepts: bool
    note: str = ""
    date: str = ""
    is_outdated: bool = False


def review_path(bids_dir: Path, subject: str) -> Path:
    return annotations_folder(bids_dir) / f"sub-{subject}" / f"sub-{subject}_review.tsv"


@lru_cache(maxsize=1024)
def _remembered_digest(path: Path, *_identity: int) -> str:
    return file_digest(path)


def results_digest(output_dir: Path, subject: str) -> str:
    """Of the results that a review looks at. It is the same in a copy, and after a run that changes nothing."""
    found: list[object] = []
    for path in files_of(output_dir, subject, "*/sub-*"):
        entities, suffix, extension = parse_name(path.name)
        if Output.of(path) in _REVIEWED and entities.get("space") in (None, *RESERVED):
            status = path.stat()
            found.append([path.name, _remembered_digest(path, status.st_ino, status.st_size, status.st_ctime_ns)])
        elif (suffix, extension) == ("xfm", ".json") and (quality := read_json(path).get("Quality")):
            found.append([path.name, quality])
    # Without a letter in front, it could pass for a number in a spreadsheet, which would then round it.
    return "r" + hashlib.sha256(json.dumps(found, sort_keys=True).encode()).hexdigest()[:16]


def read_verdicts(path: Path) -> list[UserCorrection]:
    """Every row, with the `COLUMNS` as its values. The last one counts."""
    table, found = tabular.read_table(path, COLUMNS[:1]), []
    for row, line in enumerate(table.lines):
        cells = {name: table.columns[name][row] if name in table.columns else "" for name in COLUMNS}
        values = {name: "" if cell == tabular.MISSING else tabular.as_written(cell) for name, cell in cells.items()}
        if (verdict := _VERDICTS.get(values["verdict"].casefold())) is None:
            raise table.complain(row, "verdict", "accept or reject")
        found.append(UserCorrection("verdict", values | {"verdict": verdict}, line))
    return found


def is_rejected(bids_dir: Path, subject: str) -> bool:
    path = review_path(bids_dir, subject)
    return path.is_file() and [one.values["verdict"] for one in read_verdicts(path)[-1:]] == ["reject"]


def read_verdict(bids_dir: Path, output_dir: Path, subject: str) -> Verdict | None:
    """None if the subject has not been reviewed. A verdict that names no results is never outdated."""
    path = review_path(bids_dir, subject)
    if not (rows := read_verdicts(path) if path.is_file() else []):
        return None
    last = rows[-1].values
    is_outdated = bool(last["results"]) and last["results"] != results_digest(output_dir, subject)
    return Verdict(last["verdict"] == "accept", last["note"], last["date"], is_outdated)
