"""Where the outputs of diffusion MRI, streamlines and fMRI lie. The steps write them, and the reports read them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from bmcr_app.io.bids.dataset import DEFAULT_SAMPLE
from bmcr_app.io.bids.names import Names


def sample_entities(microscopy: Names) -> dict[str, str]:
    """What tells one two-photon series from a subject's others. The usual lone one needs nothing."""
    return {key: value for key, value in microscopy.entities.items() if (key, value) != ("sample", DEFAULT_SAMPLE)}


@dataclass(frozen=True)
class DwiFiles:
    """The outputs of one diffusion series."""

    names: Names

    @property
    def series(self) -> Path:
        return self.names.path("dwi", "dwi.nii.gz", space="dwi", desc="preproc")

    @property
    def baseline(self) -> Path:
        return self.baseline_in("dwi")

    @property
    def mask(self) -> Path:
        return self.names.path("dwi", "mask.nii.gz", space="dwi", desc="brain")

    @property
    def motion(self) -> Path:
        return self.names.path("dwi", "motion.tsv", desc="preproc")

    def baseline_in(self, space: str, **entities: str) -> Path:
        return self.names.path("dwi", "dwiref.nii.gz", space=space, desc="brain", **entities)

    def map(self, model: str, parameter: str, space: str = "dwi", **entities: str) -> Path:
        return self.names.path("dwi", "dwimap.nii.gz", space=space, model=model, param=parameter, **entities)

    def tractogram(self, method: str) -> Path:
        return self.names.path("dwi", "tractogram.tck", space="dwi", desc=method)

    def connectome(self, space: str, atlas: str, ending: str, stat: str | None = None) -> Path:
        return self.names.path("dwi", ending, space=space, atlas=atlas, stat=stat)
