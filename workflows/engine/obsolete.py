"""Results of steps that no longer exist must not pass for this run's."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from bmcr_app.io.files import remove
from bmcr_app.workflows.engine.records import Record
from bmcr_app.workflows.engine.specs import Inputs, Results
from bmcr_app.workflows.engine.step import Status, Step


class RemoveObsolete(Step):
    """Removes records, or folders of them, with their outputs; and other paths. Its input makes it come last."""

    class input_spec(Inputs):
        warnings = traits.List(traits.Str)

    output_spec = Results

    def __init__(self, paths: Sequence[Path], records: Path) -> None:
        super().__init__()
        self._paths, self._records = paths, records

    def status(self) -> Status:
        if any(path.exists() for path in self._paths):
            return Status("results of an earlier run no longer apply")
        return Status(results={"warnings": self.given().warnings})

    def execute(self) -> dict[str, Any]:
        found = (record for path in self._paths if self._holds_records(path) for record in (path, *path.glob("*.json")))
        obsolete = {path for path in found if path.suffix == ".json"}
        others = {path for pattern in ("*.json", "sub-*/*.json") for path in self._top().glob(pattern)} - obsolete
        taken_over = {output for path in others for output in Record(path).outputs}
        for path in obsolete:
            Record(path).discard(but=taken_over)
        for path in self._paths:
            remove(path)
        return self.status().results

    def _top(self) -> Path:
        """The subject's folder of records, since an output may have passed to another of its acquisitions."""
        return self._records.parent if self._records.name.startswith("sub-") else self._records

    def _holds_records(self, path: Path) -> bool:
        return path.is_relative_to(self._records)
