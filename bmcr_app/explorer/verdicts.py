"""Which of the brains that are shown were rejected in their review."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from bmcr_app.core.errors import BmcrError
from bmcr_app.io.bids.last_run import dataset_of
from bmcr_app.io.bids.reviews import is_rejected
from bmcr_app.io.tables.tabular import read_table


def _rejected_by_the_group_level(root: Path, subject: str) -> bool:
    if not (path := root / "group" / "reviews.tsv").is_file():
        return False
    columns = read_table(path, ("participant_id", "verdict")).columns
    return (f"sub-{subject}", "reject") in zip(columns["participant_id"], columns["verdict"], strict=True)


def _is_rejected(root: Path, bids_dir: Path | None, subject: str) -> bool:
    """Results that were copied without their dataset hold only the verdicts that the group level has listed."""
    dataset = bids_dir or dataset_of(root)
    return (
        is_rejected(dataset, subject) if dataset and dataset.is_dir() else _rejected_by_the_group_level(root, subject)
    )


def review_marks(root: Path, bids_dir: Path | None, subjects: Collection[str]) -> dict[str, str]:
    """The words beside a subject's name, if it needs any. Without `bids_dir`, the dataset is that of the last run."""
    marks = {}
    for subject in subjects:
        try:
            if _is_rejected(root, bids_dir, subject):
                marks[f"sub-{subject}"] = "rejected"
        except BmcrError:
            marks[f"sub-{subject}"] = "review unreadable"
    return marks
