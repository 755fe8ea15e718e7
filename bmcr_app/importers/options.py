"""What every import is told: where its files go, and what the user states about the images."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bmcr_app.core.feedback import Feedback
from bmcr_app.io import units
from bmcr_app.io.bids.names import Names, check_label
from bmcr_app.io.tiles.series import parse_orientation, parse_roles


@dataclass(frozen=True)
class ImportTarget:
    """A subject in a raw dataset. Labels may bear their prefix, as in `sub-01`."""

    bids: Path
    subject: str
    session: str | None = None
    sample: str | None = None
    overwrite: bool = False

    def names(self) -> Names:
        given = (("sub", "subject", self.subject), ("ses", "session", self.session), ("sample", "sample", self.sample))
        entities = {
            key: check_label(label.removeprefix(f"{key}-"), what) for key, what, label in given if label is not None
        }
        return Names(self.bids.absolute(), entities)


@dataclass(frozen=True)
class StatedGeometry:
    """`orientation` names the directions in which the column, the row and the section number increase."""

    orientation: str
    pixel_size_um: Sequence[float] | None = None
    spacing_um: float | None = None
    channel_roles: Sequence[str] | None = None

    def sidecar(self) -> dict[str, Any]:
        """As a sidecar's keys, checked here so that a message names the flag."""
        keys: dict[str, Any] = {"AnatomicalOrientation": parse_orientation(self.orientation, "--orientation")}
        for size in self.pixel_size_um or ():
            units.pixel_mm(size, "--pixel-size")
        if self.spacing_um is not None:
            units.spacing_mm(self.spacing_um, "--spacing")
        if self.pixel_size_um:
            spacing = [self.spacing_um] if self.spacing_um else []
            keys["PixelSize"] = [*self.pixel_size_um, *spacing]
            keys["PixelSizeUnits"] = "um"
        if self.channel_roles:
            keys["ChannelRoles"] = parse_roles(self.channel_roles, "--channel-roles")
        return keys


def announce(what: str, names: Names, warnings: Iterable[str], feedback: Feedback) -> None:
    feedback.warn_all(warnings)
    feedback.say(f"Imported {what} as {names.label} in {names.root}.")
