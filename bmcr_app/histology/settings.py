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
    """What the sections show of the brain. `auto` takes what was said at the import, or else both."""

    pixels_across: int = 192
    """Sections are aligned at so many pixels across the largest of them, or at their own if those are fewer."""

    smoothing_rounds: int = 8
    """How often each section is bent towards its neighbours. 0 leaves sections rigid."""

    stiffness: float = 1.0
    """Scales a section's resistance to bending: 5 is stiff, 0.2 supple."""

    plane_search_mm: float = 0.5
    """How far from the place that its number gives a section is sought in the two-photon volume."""

    retrograde_model: Path | None = None
    """A network of your own for retrograde cells, from `bmcr train cells`."""

    def __post_init__(self) -> None:
        check_ranges(
            self, pixels_across=(48, 512), smoothing_rounds=(0, 50), stiffness=(0.01, 100), plane_search_mm=(0, 5)
        )

    @property
    def alignment(self) -> AlignmentSettings:
        return AlignmentSettings(self.pixels_across, self.smoothing_rounds, self.stiffness, self.plane_search_mm)
