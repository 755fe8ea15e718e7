"""What a user may choose about mounted sections."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bmcr_app.core.limits import check_ranges


@dataclass(frozen=True)
class AlignmentSettings:
    """Those of the `HistologySettings` that decide where a section goes."""

    pixels_across: int
    smoothing_rounds: int
    stiffness: float
    plane_search_mm: float


@dataclass(frozen=True)
class HistologySettings:
    hemisphere: Literal["auto", "L", "R", "both"] = "auto"
    """The hemisphere that the sections show. `auto` takes the one given at the import, or else both."""

    pixels_across: int = 192
    """The resolution of alignment, in pixels across the largest section. Sections are never upsampled."""

    smoothing_rounds: int = 8
    """The number of rounds of deformable registration between neighbouring sections. 0 leaves them rigid."""

    stiffness: float = 1.0
    """Scales the regularisation of the 2D and 3D warps: 5 gives stiff ones, and 0.2 flexible ones."""

    plane_search_mm: float = 0.5
    """How far from its expected position a section is searched for in the two-photon volume."""

    retrograde_model: Path | None = None
    """A network of your own for retrograde cells, from `bmcr train cells`."""

    def __post_init__(self) -> None:
        check_ranges(
            self, pixels_across=(48, 512), smoothing_rounds=(0, 50), stiffness=(0.01, 100), plane_search_mm=(0, 5)
        )

    @property
    def alignment(self) -> AlignmentSettings:
        return AlignmentSettings(self.pixels_across, self.smoothing_rounds, self.stiffness, self.plane_search_mm)
