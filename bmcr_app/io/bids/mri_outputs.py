"""The names of the outputs of diffusion MRI."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from bmcr_app.io.bids.dataset import DEFAULT_SAMPLE
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output


def sample_entities(microscopy: Names) -> dict[str, str]:
    """What tells one two-photon series from a subject's others. The usual lone one needs nothing."""
    return {key: value for key, value in microscopy.entities.items() if (key, value) != ("sample", DEFAULT_SAMPLE)}


@dataclass(frozen=True)
class DwiFiles:
    """The preprocessed files of one diffusion series, in its own space."""

    names: Names

    @property
    def series(self) -> Path:
        return Output.DWI.path(self.names, space="dwi")

    @property
    def baseline(self) -> Path:
        return Output.DWI_REFERENCE.path(self.names, space="dwi")

    @property
    def mask(self) -> Path:
        return Output.DWI_MASK.path(self.names, space="dwi")

    @property
    def motion(self) -> Path:
        return Output.DWI_MOTION.path(self.names)
