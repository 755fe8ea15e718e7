"""The options of one call."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from bmcr_app.io.bids.last_run import records_folder
from bmcr_app.workflows.config import Config
from bmcr_app.workflows.engine import Workspace


@dataclass(frozen=True)
class Run(Workspace):
    """Planning and wiring read this. A step is given the tables of `config` that it uses, and never the whole."""

    config: Config
    seed: int = 0

    def records_of(self, subject: str) -> Path:
        """Records lie with the outputs, so the work folder can be thrown away."""
        return records_folder(self.output_dir, subject)

    def is_simulated(self, subject: str) -> bool:
        """The simulator leaves the truth about each of its subjects in the dataset."""
        return (self.bids_dir / "derivatives" / "truth" / f"sub-{subject}").is_dir()
