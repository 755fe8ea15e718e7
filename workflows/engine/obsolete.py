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
    """Removes records with their outputs, and other paths. It takes the warnings of all steps, so it comes last."""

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
        others = (Record(path) for path in self._records.glob("*.json") if path not in self._paths)
        taken_over = {output for record in others for output in record.outputs}
        for path in self._paths:
            if path.parent == self._records and path.suffix == ".json":
                Record(path).discard(but=taken_over)
            else:
                remove(path)
        return self.status().results
