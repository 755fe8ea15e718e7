"""What the last run noted beside its results. The records are read directly: their own class would load nipype."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import DataError
from bmcr_app.io.files import read_json
from bmcr_app.io.locks import token_path
from bmcr_app.spaces.of_run import latest_spaces


def _stored(path: Path) -> dict[str, Any]:
    try:
        return read_json(path) if path.is_file() else {}
    except DataError:  # a run takes a damaged record for none, too
        return {}


@dataclass(frozen=True)
class RunState:
    """`folder` is that of a subject or of the group. It is read anew at each call, since a run may come between."""

    folder: Path

    @property
    def report(self) -> Path:
        return self.folder.with_name(f"{self.folder.name}.html")

    @property
    def _record(self) -> Path:
        return self.folder / ".records" / "report.json"

    @property
    def warnings(self) -> list[str]:
        return list(_stored(self._record).get("Results", {}).get("warnings", ()))

    @property
    def output_spaces(self) -> list[str]:
        own = _stored(self._record.with_name("spaces.json")).get("OutputSpaces")
        return list(own or latest_spaces(self.folder.parent))

    @property
    def lists_corrections(self) -> bool:
        """Whether the last run finished, and was of a version that notes which corrections it has applied."""
        return "Results" in (record := _stored(self._record)) and not self._is_unfinished(record)

    def _is_unfinished(self, record: dict[str, Any]) -> bool:
        """A run replaces the report by a short notice when it starts, and records the real one when it ends."""
        if not (self._record.parent.is_dir() and self.report.is_file()):
            return False
        stamp = self._report_stamp(record)
        return not stamp or stamp[0] != self.report.stat().st_size

    def _report_stamp(self, record: dict[str, Any]) -> list[int]:
        """Its size and time when it was written."""
        return record.get("Outputs", {}).get(os.path.relpath(self.report, self._record.parent)) or []

    def changed_since_group(self) -> bool:
        """By the recorded time of the report, which a copy keeps, against the lock that each group run writes."""
        lock, stamp = token_path(self.folder.parent / "logs", "group"), self._report_stamp(_stored(self._record))
        return bool(stamp) and lock.is_file() and stamp[1] > lock.stat().st_mtime_ns

    def doubts_about(self, path: Path) -> list[str]:
        """Why a result may not be that of today's data and settings."""
        record = _stored(self._record)
        if self._is_unfinished(record):
            return [
                f"The last run on {self.folder.name} failed or has not finished, so its results may be outdated. "
                f"See {self.report}."
            ]
        leftovers = record.get("Results", {}).get("leftovers") or record.get("Facts", {}).get("Leftovers") or ()
        if path.relative_to(self.folder.parent).as_posix() in leftovers:
            return [f"{path.name} is left from an earlier run, and may be outdated: the last run did not make it."]
        return []
