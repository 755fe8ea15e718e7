"""The outputs of diffusion MRI and fMRI, as the steps hand them to each other and to the reports."""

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


@dataclass(frozen=True)
class ClusterSummary:
    """What thresholding found in the z map of one contrast or seed.

    `kind` is the entity, `contrast` or `seed`, and `label` its value. `tables` list the clusters, by space.
    """

    title: str
    kind: str
    label: str
    threshold: float
    count: int
    tables: dict[str, Path]


@dataclass(frozen=True)
class FunctionalMatrixFiles:
    """The functional connectivity between the regions of one atlas."""

    space: str
    atlas: str
    correlation: Path
    z: Path


@dataclass(frozen=True)
class ConnectomeFiles:
    """The structural connectome of one atlas. `matrices` are by statistic: count, probability and length."""

    matrices: dict[str, Path]
    nodes: Path
    graph: Path
    connectogram: Path


@dataclass(frozen=True)
class AgreementFiles:
    """An injection's streamlines against its tracer, in one space."""

    outcomes: Path
    scores: Path
    curves: Path
