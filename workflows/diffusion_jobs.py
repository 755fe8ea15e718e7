"""The jobs of diffusion MRI, and where their files lie."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from bmcr_app.diffusion.mrtrix_workdir import MrtrixWorkdir, temporary_workdir
from bmcr_app.io.bids.dwi import DwiSeries
from bmcr_app.io.bids.mri_outputs import DwiFiles, sample_entities
from bmcr_app.io.bids.names import Names
from bmcr_app.spaces.routes import follow
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.workflows.jobs import Job, Run, Space, TracerJob


def workdir_for(run: Run, label: str, step: str) -> AbstractContextManager[MrtrixWorkdir]:
    return temporary_workdir(run.work_dir / label / step, run.nprocs, run.seed)


@dataclass(frozen=True)
class DwiJob(Job):
    """A diffusion series. `microscopy` are the two-photon series that are registered to it."""

    source: DwiSeries
    given_mask: Path | None = None
    microscopy: Sequence[TracerJob] = ()

    own: ClassVar[str] = "dwi"

    @property
    def files(self) -> DwiFiles:
        return DwiFiles(self.names)

    def map(self, model: str, parameter: str, space: str = "dwi", **entities: str) -> Path:
        return self.names.path("dwi", "dwimap.nii.gz", space=space, model=model, param=parameter, **entities)

    @property
    def has_tractogram(self) -> bool:
        return self.run.config.tractography.method != "none"

    @property
    def tractogram(self) -> Path:
        return self.names.path("dwi", "tractogram.tck", space="dwi", desc=self.run.config.tractography.method)

    def registration_of(self, tracer: TracerJob) -> str:
        """The name of the record."""
        return f"register-{tracer.label}"

    def from_microscopy(self, tracer: TracerJob) -> TransformPair:
        """With the microscopy as the moving space."""
        return follow([(tracer.names.xfm(tracer.own, self.own), tracer.names.xfm(self.own, tracer.own))])


@dataclass(frozen=True)
class StreamlineJob(Job):
    """The streamlines of one injection: from the subject's own diffusion series, or else from a template."""

    tracer: TracerJob
    source: DwiJob | Space
    tractogram: Path
    tracked_mask: Path

    own: ClassVar[str] = "2PE"

    @staticmethod
    def label_of(names: Names) -> str:
        return f"{names.label}_streamlines"

    @property
    def label(self) -> str:
        return self.label_of(self.names)

    def to_source(self) -> TransformPair:
        """Between the microscopy, as the moving space, and the tractogram."""
        if isinstance(self.source, DwiJob):
            return self.source.from_microscopy(self.tracer)
        return self.tracer.transforms(self.source)

    def dwi_path(self, ending: str, **entities: str) -> Path:
        return Names(self.names.root, sample_entities(self.tracer.names)).path("dwi", ending, **entities)

    @property
    def selected(self) -> Path:
        return self.dwi_path("tractogram.tck", space=self.own, desc="injection")

    def density(self, space: Space, desc: str = "streamline") -> Path:
        return self.dwi_path("density.nii.gz", space=space.name, desc=desc)

    def region_table(self, space: Space, atlas: str) -> Path:
        return self.names.micr("connectivity.tsv", space=space.name, atlas=atlas, desc="streamline")

    def agreement(self, space: Space, ending: str) -> Path:
        return self.dwi_path(ending, space=space.name, desc="tracer")
