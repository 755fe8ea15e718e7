"""What planning knows of a two-photon series."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from bmcr_app.core.geometry import Grid
from bmcr_app.io.tiles.stack import SectionStack
from bmcr_app.workflows.acquisition import Acquisition
from bmcr_app.workflows.anat.acquisition import StructuralMri
from bmcr_app.workflows.tracer.raw import StitchingPlan


@dataclass(frozen=True)
class TwoPhotonSeries(Acquisition):
    """`slots` gives each section's place in the stack, by its number. `nominal` is the canvas as the stage gives it."""

    source: Path
    stack: SectionStack
    slots: Mapping[int, int]
    tiles: int
    nominal: Grid
    mri: StructuralMri | None
    stitching: StitchingPlan

    own: ClassVar[str] = "2PE"

    def has(self, role: str) -> bool:
        return role in self.stack.roles

    @property
    def has_site(self) -> bool:
        return self.has("injection") or "injection" in self.annotations.files
