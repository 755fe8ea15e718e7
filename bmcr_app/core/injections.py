"""An injection as it is compared with others: in one space, and with one kind of data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from bmcr_app.core.geometry import Array

Kind = Literal["anterograde", "retrograde", "streamline"]
KINDS: tuple[Kind, ...] = get_args(Kind)


@dataclass(frozen=True)
class Injection:
    """The streamlines of an injection share its id. An `imported` one is from the Connectivity Atlas.

    An anterograde one whose map was made elsewhere has an `origin`, and perhaps `citations`.
    """

    id: str
    kind: Kind
    subject: str
    hemisphere: str
    centre: tuple[float, ...] | None = None
    tracer: str = ""
    stated_area: str = ""
    imported: bool = False
    origin: str = ""
    citations: tuple[str, ...] = ()

    @property
    def is_published(self) -> bool:
        """Whether it is from a public resource, and not the user's own."""
        return self.imported or bool(self.citations)

    @property
    def position(self) -> Array:
        """The centre in RAS mm, or NaN if it is not known."""
        return np.array(self.centre) if self.centre else np.full(3, np.nan)

    def mirrored_position(self, midline: float) -> Array:
        """The same, in the left hemisphere."""
        x, y, z = self.position
        return np.array([midline - abs(x - midline), y, z])
