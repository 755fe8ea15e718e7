"""What a subject's annotations say of its results: corrections that no run has applied, and a rejection."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path

from bmcr_app.core.errors import BmcrError
from bmcr_app.core.wording import listed
from bmcr_app.io.bids.annotations import annotations_folder, kind_of_file
from bmcr_app.io.bids.corrections import AppliedCorrections, read_corrections
from bmcr_app.io.bids.histology_annotations import is_edit_table
from bmcr_app.io.bids.last_run import dataset_of, records_folder
from bmcr_app.io.bids.processed import files_of
from bmcr_app.io.bids.reviews import is_rejected


@lru_cache(maxsize=256)
def _digests(path: Path, *_identity: int) -> list[str]:
    try:
        return [one.digest for one in read_corrections(path)]
    except BmcrError:  # the next run says what is wrong with it
        return ["unreadable"]


def _pending_files(bids_dir: Path, root: Path, subject: str) -> list[str]:
    top, now = annotations_folder(bids_dir), {}
    for path in files_of(top, subject, "*/sub-*"):
        if path.suffix != ".json" and path.is_file() and (kind_of_file(path.name) or is_edit_table(path)):
            status = path.stat()
            now[path.relative_to(top).as_posix()] = _digests(path, status.st_ino, status.st_size, status.st_ctime_ns)
    applied = AppliedCorrections.read(records_folder(root, subject)).digests
    gone = [name for name, digests in applied.items() if digests and not (top / name).exists()]
    changed = [name for name, digests in now.items() if digests != list(applied.get(name, ()))]
    return [Path(name).name for name in (*changed, *gone)]


def doubts_from_annotations(root: Path, subject: str, *, knows_applied: bool) -> list[str]:
    """Nothing can be said once the raw dataset has moved. bmcr-app 0.1.0 kept no list of the corrections it applied."""
    if not (bids_dir := dataset_of(root)) or not bids_dir.is_dir():
        return []
    doubts = [f"sub-{subject} was rejected in its review."] * is_rejected(bids_dir, subject)
    if knows_applied and (names := _pending_files(bids_dir, root, subject)):
        doubts.append(
            f"The results of sub-{subject} do not hold the latest corrections in {listed(names)}. "
            "Run the participant level again to apply them."
        )
    return doubts
