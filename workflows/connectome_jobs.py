"""The job of a diffusion series' connectomes, and where its files lie."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from bmcr_app.io.bids.names import Names
from bmcr_app.workflows.diffusion_jobs import DwiJob
from bmcr_app.workflows.jobs import Job, Space


@dataclass(frozen=True)
class ConnectomeJob(Job):
    """`spaces` are those of `source` that have an atlas."""

    source: DwiJob

    own: ClassVar[str] = DwiJob.own

    @staticmethod
    def label_of(names: Names) -> str:
        return f"{names.label}_connectome"

    @property
    def label(self) -> str:
        return self.label_of(self.names)

    def file(self, space: Space, atlas: str, ending: str, stat: str | None = None) -> Path:
        return self.names.path("dwi", ending, space=space.name, atlas=atlas, stat=stat)
