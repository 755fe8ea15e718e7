"""What planning finds out about the mounted sections of one sample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import ClassVar

from bmcr_app.histology.series import Correction, ImageGeometry, MountedSeries
from bmcr_app.io.bids.histology import StainSeries
from bmcr_app.io.bids.histology_outputs import RECONSTRUCTED, StainNames
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.section_edits import Edit
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.acquisition import Acquisition
from bmcr_app.workflows.histology.archive import SeriesInventory
from bmcr_app.workflows.tracer.acquisition import TwoPhotonSeries

_COARSEST_FOR_CELLS_MM = 0.025


@dataclass(frozen=True)
class Stain:
    """One series. `files` has the user's `edits` applied, and `inventory` is what the dataset held before them."""

    files: StainSeries
    edits: Mapping[int, Edit]
    inventory: SeriesInventory

    @property
    def example(self) -> Path:
        """One of its images, for messages."""
        return next(iter(self.files.sections.values())).path

    @cached_property
    def series(self) -> MountedSeries:
        sections = self.files.sections
        corrections = {}
        for number, edit in self.edits.items():
            lost = edit.substitute is not None and sections[number].path == sections[edit.substitute].path
            corrections[number] = Correction(edit.flip, edit.rotate, edit.exclude, edit.substitute, lost)
        return MountedSeries(
            images={number: ImageGeometry(one.shape, one.pixel_mm) for number, one in sections.items()},
            depths_mm={number: one.depth_mm for number, one in sections.items()},
            orientation=self.files.orientation,
            spacing_mm=self.files.spacing_mm,
            roles=self.inventory.channels if self.files.stain == "retrograde" else (),
            corrections=corrections,
        )


@dataclass(frozen=True)
class HistologyAcquisition(Acquisition):
    """The mounted sections of one sample. `stains` has those that exist of nissl, backlit and retrograde, in order.

    With a two-photon series, `tracer`, they are placed in its space and share its transforms. Without one they are
    reconstructed. `annotations.files` may hold edits-STAIN, image-STAIN-N, mask-STAIN and sectors-SPACE.
    """

    stains: Mapping[str, Stain]
    hemisphere: str = "both"
    tracer: TwoPhotonSeries | None = None

    own: ClassVar[str] = RECONSTRUCTED

    @property
    def native_space(self) -> str:
        return self.tracer.own if self.tracer else self.own

    @property
    def lead(self) -> str:
        """The stain that is meant where none is named: Nissl, if there is one."""
        return next(iter(self.stains))

    @property
    def orientation(self) -> str:
        """That of the stage on which all series are placed."""
        return self.tracer.stack.orientation if self.tracer else self.stains[self.lead].files.orientation

    @property
    def detects_cells(self) -> bool:
        """Whether there are retrograde sections whose pixels are fine enough to show cells."""
        retrograde = self.stains.get("retrograde")
        return retrograde is not None and max(retrograde.series.pixel_mm) <= _COARSEST_FOR_CELLS_MM

    @property
    def reference(self) -> Path:
        """The image that defines the native space."""
        if self.tracer:
            return Output.BACKGROUND_CHANNEL.path(self.tracer.names, space=self.native_space)
        return self.names_of(self.lead).image()

    def follows_backlit(self, stain: str) -> bool:
        return stain == "nissl" and "backlit" in self.stains and self.tracer is not None

    def names_of(self, stain: str) -> StainNames:
        return StainNames(self.names, stain, self.native_space, leads=stain == self.lead and not self.tracer)

    def xfm_to(self, space: str) -> Path:
        return (self.tracer or self).names.xfm(self.native_space, space)

    def sector_files(self, template: Template) -> tuple[Path | None, Path | None]:
        """Those drawn in the reconstruction, and in the template. For the latter, its atlas `sectors` may serve."""
        own, drawn = (self.annotations.files.get(f"sectors-{space}") for space in (self.own, template.name))
        return own, drawn or template.atlases.get("sectors", [None])[0]
