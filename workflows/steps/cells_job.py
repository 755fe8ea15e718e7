"""What the steps for retrogradely labelled cells are told."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from bmcr_app.histology.retrograde.settings import RetrogradeSettings
from bmcr_app.io.bids.names import Names
from bmcr_app.io.plots.plotted import PlotFiles, tracer_label
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.workflows.histology_jobs import HistologyJob
from bmcr_app.workflows.jobs import Job, Space


@dataclass(frozen=True)
class CellsJob(Job):
    """The cells of one sample. `tracers` tells each tracer's origin, plotted or detected.

    The plots and the injections refer to the images of the series `stain`.
    """

    histology: HistologyJob
    files: PlotFiles
    stain: str
    tracers: Mapping[str, str]
    settings: RetrogradeSettings

    own: ClassVar[str] = "cells"

    def transforms(self, space: Space) -> TransformPair:
        return self.histology.transforms(space)

    def journey(self, space: Space) -> list[Any]:
        return self.histology.journey(space)

    def stain_of(self, origin: str) -> str:
        return self.stain if origin == "plotted" else "retrograde"

    def names_of(self, tracer: str) -> Names:
        """The names of a tracer's images, which say which it is if there are several."""
        several = {"stain": tracer_label(tracer)} if len(self.tracers) > 1 else {}
        return Names(self.names.root, {**self.names.entities, **several})

    def table(self, suffix: str, space: str | None = None, atlas: str | None = None) -> Path:
        """The `cells`, `injections` or `connectivity` of all tracers, by default in the native space."""
        space = space or self.histology.space_name
        return self.names.micr(f"{suffix}.tsv", space=space, atlas=atlas, desc="retrograde")

    def image(self, what: str, tracer: str, space: str | None = None) -> Path:
        """A tracer's `examined` tissue, or its density of `retrograde`, `supragranular` or `infragranular` cells."""
        ending, desc = ("probseg.nii.gz", "examined") if what == "examined" else ("density.nii.gz", what)
        return self.names_of(tracer).micr(ending, space=space or self.histology.space_name, desc=desc)

    @property
    def unplaced(self) -> Path:
        return self.names.micr("cells.tsv", desc="unplaced")
