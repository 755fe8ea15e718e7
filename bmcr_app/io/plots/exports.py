"""What every reader of another program's cells gives."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from bmcr_app.core.geometry import Array
from bmcr_app.core.marks import Marks


@dataclass(frozen=True, eq=False)
class ExportedPlot:
    """One file's marks, before their sections and tracers are settled.

    `numbering` says what `marks.section` holds: numbers of sections, planes of a stack counted from 1, or nothing.
    `images` names the image of each mark. If the plot is `classified`, `marks.tracer` holds the program's names for
    classes or markers, which need not be tracers.
    """

    marks: Marks
    numbering: Literal["section", "plane"] | None = None
    images: Array | None = None
    classified: bool = False
    notes: list[str] = field(default_factory=list)
