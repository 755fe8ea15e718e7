"""What planning knows of a session's structural MRI."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from bmcr_app.io.bids.scans import Scan
from bmcr_app.workflows.acquisition import Acquisition


@dataclass(frozen=True)
class StructuralMri(Acquisition):
    """The structural scans of one session. The first defines the space, which is called T2w whatever its contrast."""

    scans: Sequence[Scan]

    own: ClassVar[str] = "T2w"
