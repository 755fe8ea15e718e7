"""The names of the outputs of mounted sections and of their retrograde cells."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from bmcr_app.io.bids.histology import STAINS
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.plots.plotted import tracer_label

RECONSTRUCTED = "BF"
"""The native space of a brain that has no two-photon volume."""


@dataclass(frozen=True)
class StainNames:
    """One stain's files. `space` is the native one, 2PE or BF. `leads` says that this stain's sections define it."""

    names: Names
    stain: str
    space: str
    leads: bool

    @property
    def _volume(self) -> Output:
        return Output.FLUORESCENCE_VOLUME if self.stain == "retrograde" else Output.BRIGHTFIELD_VOLUME

    def image(self, space: str | None = None) -> Path:
        return self._volume.path(self.names, space=space or self.space, desc=self.stain)

    def mask(self, space: str | None = None) -> Path:
        return Output.STAIN_MASK.path(self.names, space=space or self.space, desc=self.stain)

    def coverage(self, space: str | None = None) -> Path:
        desc = "coverage" if self.leads else f"{self.stain}Coverage"
        return Output.STAIN_COVERAGE.path(self.names, space=space or self.space, desc=desc)

    def store(self, space: str | None = None) -> Path:
        kind = Output.FLUORESCENCE_SECTIONS if self.stain == "retrograde" else Output.BRIGHTFIELD_SECTIONS
        return kind.path(self.names, space=space or self.space, desc=f"{self.stain}Sections")

    # The rest are for the user to edit. A copy of the same name in `derivatives/annotations` is read back.

    @property
    def table(self) -> Path:
        return Output.SECTION_TABLE.path(self.names, desc=self.stain)

    @property
    def unaligned_image(self) -> Path:
        return self._volume.path(self.names, **STAINS[self.stain][0], desc="unaligned")

    @property
    def unaligned_mask(self) -> Path:
        return Output.STAIN_MASK.path(self.names, **STAINS[self.stain][0], desc="unaligned")

    def sectors(self, space: str) -> Path:
        return Output.SECTORS.path(self.names, **STAINS[self.stain][0], space=space)

    @property
    def sector_labels(self) -> Path:
        return Output.SECTOR_LABELS.path(self.names, **STAINS[self.stain][0], space=self.space)


def tracer_names(names: Names, tracer: str, tracers: int) -> Names:
    """The names of a retrograde tracer's images, which say which it is if the sample has several `tracers`."""
    return Names(names.root, {**names.entities, "stain": tracer_label(tracer)}) if tracers > 1 else names
