"""The jobs of diffusion MRI, and where their files lie."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from bmcr_app.diffusion.voxelwise import MrtrixWorkdir
from bmcr_app.io.bids.dataset import DEFAULT_SAMPLE
from bmcr_app.io.bids.dwi import DwiSeries
from bmcr_app.io.bids.names import Names
from bmcr_app.io.files import remove, split_extension
from bmcr_app.io.images.volume_series import series_shape
from bmcr_app.io.tables.gradients import Gradients, read_gradients
from bmcr_app.spaces.routes import follow
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.workflows.jobs import Job, Run, Space, TracerJob


@contextmanager
def workdir_for(run: Run, label: str, step: str) -> Iterator[MrtrixWorkdir]:
    """An empty folder in the work folder, which is gone again after the block."""
    folder = run.work_dir / label / step
    remove(folder)
    folder.mkdir(parents=True)
    try:
        yield MrtrixWorkdir(folder, run.nprocs, run.seed)
    finally:
        remove(folder)


def gradient_files(dwi: Path) -> tuple[Path, Path]:
    stem = split_extension(dwi.name)[0]
    return dwi.with_name(f"{stem}.bval"), dwi.with_name(f"{stem}.bvec")


def stored_gradients(dwi: Path) -> Gradients:
    grid, count = series_shape(dwi)
    return read_gradients(*gradient_files(dwi), count, grid.affine)


def sample_entities(tracer: TracerJob) -> dict[str, str]:
    """What tells one two-photon series from a subject's others. The usual lone one needs nothing."""
    return {key: value for key, value in tracer.names.entities.items() if (key, value) != ("sample", DEFAULT_SAMPLE)}


@dataclass(frozen=True)
class DwiFiles:
    """The outputs of one diffusion series in its own space."""

    names: Names

    @property
    def series(self) -> Path:
        return self.names.path("dwi", "dwi.nii.gz", space="dwi", desc="preproc")

    @property
    def baseline(self) -> Path:
        return self.names.path("dwi", "dwiref.nii.gz", space="dwi", desc="brain")

    @property
    def mask(self) -> Path:
        return self.names.path("dwi", "mask.nii.gz", space="dwi", desc="brain")

    @property
    def motion(self) -> Path:
        return self.names.path("dwi", "motion.tsv", desc="preproc")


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
        return Names(self.names.root, sample_entities(self.tracer)).path("dwi", ending, **entities)

    @property
    def selected(self) -> Path:
        return self.dwi_path("tractogram.tck", space=self.own, desc="injection")

    def density(self, space: Space, desc: str = "streamline") -> Path:
        return self.dwi_path("density.nii.gz", space=space.name, desc=desc)

    def region_table(self, space: Space, atlas: str) -> Path:
        return self.names.micr("connectivity.tsv", space=space.name, atlas=atlas, desc="streamline")

    def agreement(self, space: Space, ending: str) -> Path:
        return self.dwi_path(ending, space=space.name, desc="tracer")
