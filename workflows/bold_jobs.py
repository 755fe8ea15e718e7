"""What the steps of a BOLD run are told, and where its files lie."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from bmcr_app.core.geometry import Array
from bmcr_app.fmri.design import Contrast
from bmcr_app.fmri.seeds import Seed
from bmcr_app.fmri.settings import FmriSettings
from bmcr_app.io.bids.bold import Timing
from bmcr_app.spaces.routes import follow
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.workflows.jobs import Job, MriJob, Space


@dataclass(frozen=True)
class Task:
    """`events` has rows of onset and duration for each trial type that gets a regressor."""

    file: Path
    events: Mapping[str, Array]
    contrasts: Sequence[Contrast]


@dataclass(frozen=True)
class BoldJob(Job):
    """One run: of rest, unless it has a `task`. With `mri`, it reaches every template through that."""

    source: Path
    timing: Timing
    task: Task | None
    seeds: Sequence[Seed]
    mri: MriJob | None

    own: ClassVar[str] = "bold"

    @property
    def settings(self) -> FmriSettings:
        return self.run.config.fmri

    @property
    def registrations(self) -> list[str]:
        """The spaces that the run itself is fitted to."""
        return [self.mri.own] if self.mri else [template.name for template in self.anchors]

    @property
    def analysis(self) -> str:
        """The name of the record that lists the run's maps."""
        return "task" if self.task else "rest"

    def func(self, ending: str, space: str = "bold", **entities: str | None) -> Path:
        return self.names.path("func", ending, space=space, **entities)

    @property
    def series(self) -> Path:
        return self.func("bold.nii.gz", desc="preproc")

    @property
    def confounds(self) -> Path:
        return self.names.path("func", "timeseries.tsv", desc="confounds")

    def reference(self, space: str = "bold") -> Path:
        return self.func("boldref.nii.gz", space)

    def mask(self, space: str = "bold") -> Path:
        return self.func("mask.nii.gz", space, desc="brain")

    def statmap(self, space: str = "bold", **entities: str) -> Path:
        return self.func("statmap.nii.gz", space, **entities)

    def to_mri(self) -> TransformPair:
        return follow([(self.names.xfm(self.own, MriJob.own), self.names.xfm(MriJob.own, self.own))])

    def transforms(self, space: Space) -> TransformPair:
        return self.to_mri().onward(self.mri.transforms(space)) if self.mri else super().transforms(space)

    def journey(self, space: Space) -> list[Any]:
        if self.mri:
            return [*self.digests(f"register-{self.mri.own}"), self.mri.journey(space)]
        return super().journey(space)


@dataclass(frozen=True)
class CombinedJob(BoldJob):
    """Several `runs` under a name without a run number. The other fields are those of the first."""

    runs: Sequence[BoldJob]
