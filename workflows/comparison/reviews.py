"""The verdicts of the subjects' reviews, as a table and a part of the group's page."""

from __future__ import annotations

from typing import Any

from bmcr_app.io.bids.reviews import Verdict, review_path
from bmcr_app.report.corrections import verdicts_part
from bmcr_app.workflows.engine import Inputs, Record, ResumableInterface, Value
from bmcr_app.workflows.reportlets import DrawnResults, write_reportlet

_COLUMNS = {
    "participant_id": "The subject.",
    "verdict": "accept or reject; n/a if it was not reviewed. A rejected subject is left out of the group level.",
    "outdated": "Whether the subject's results have changed since the verdict was given.",
    "date": "When it was given.",
    "note": "What the reviewer wrote.",
}


def _cells(verdict: Verdict | None) -> tuple[str | None, ...]:
    if verdict is None:
        return None, None, None, None
    return "accept" if verdict.accepts else "reject", "yes" if verdict.is_outdated else "no", verdict.date, verdict.note


class ListReviews(ResumableInterface):
    """A row for each subject, whether it was accepted, rejected or not reviewed."""

    version = 1
    title = "Writing the report"

    class input_spec(Inputs):
        verdicts = Value(dict[str, Verdict | None], desc="by the subject's label")

    output_spec = DrawnResults

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        path, verdicts = self.workspace.output_dir / "group" / "reviews.tsv", inputs.verdicts
        sources = [review_path(self.workspace.bids_dir, label) for label, one in verdicts.items() if one]
        columns: dict[str, Any] = {name: {"Description": text} for name, text in _COLUMNS.items()}
        rows = ((f"sub-{label}", *_cells(one)) for label, one in verdicts.items())
        record.write_table(path, list(_COLUMNS), rows, self.about("The verdict of each review.", sources, **columns))
        return {"reportlet": write_reportlet(record, [verdicts_part(verdicts, [f"group/{path.name}"])])}
