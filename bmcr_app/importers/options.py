"""What every import is told: where its files go, and what the user states about the images."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import UsageError
from bmcr_app.core.feedback import Feedback
from bmcr_app.io import units
from bmcr_app.io.bids.names import Names, check_label
from bmcr_app.io.images.scene import ImageHeader
from bmcr_app.io.images.stated_sizes import StatedSizes
from bmcr_app.io.tiles.roles import parse_roles
from bmcr_app.io.tiles.series import OVERRULE_KEY, ImagingParameters, parse_orientation

_Headers = Sequence[tuple[Path, ImageHeader]]


@dataclass(frozen=True)
class ImportTarget:
    """A subject in a raw dataset. Labels may bear their prefix, as in `sub-01`."""

    bids: Path
    subject: str
    session: str | None = None
    sample: str | None = None
    overwrite: bool = False
    dry_run: bool = False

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
    overrule_header: bool = False
    tolerance: float = 0.02  # so that 1.4 may be typed for 1.385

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
        if self.overrule_header:
            keys[OVERRULE_KEY] = True
        return keys

    def settle(self, headers: _Headers, sections: int, notes: list[str]) -> ImagingParameters:
        """The sizes of a series: those stated, or else its headers'. Every header must agree with them."""
        orientation = self.sidecar()["AnatomicalOrientation"]
        pixel, pixel_name = self._pixel_mm(headers, notes)
        spacing, spacing_name = self._spacing_mm(headers, sections, notes)
        way_out = "give the right size together with --overrule-header"
        sizes = StatedSizes(pixel, spacing, pixel_name, spacing_name, way_out, self.overrule_header, self.tolerance)
        distinct = {(own.pixel_mm, own.spacing_mm, own.shape[0] > 1): (own, path) for path, own in reversed(headers)}
        notes += next(filter(None, [sizes.check(*one) for one in distinct.values()]), [])
        return ImagingParameters(pixel, spacing, orientation, None)

    def _pixel_mm(self, headers: _Headers, notes: list[str]) -> tuple[tuple[float, float], str]:
        if self.pixel_size_um:
            return (self.pixel_size_um[1] / 1000, self.pixel_size_um[0] / 1000), "--pixel-size"
        if silent := [path for path, header in headers if not header.pixel_mm]:
            raise UsageError(f"{silent[0]} does not state a pixel size. Give --pixel-size X Y, in µm.")
        path, header = headers[0]
        row, column = (units.pixel_mm(size * 1000, f"The header of {path}") for size in header.pixel_mm or ())
        if not header.size_is_sure:
            notes.append(
                f"The pixel size is taken from the resolution tag of {path}. If it is wrong, give --pixel-size."
            )
        return (row, column), f"The header of {path}"

    def _spacing_mm(self, headers: _Headers, sections: int, notes: list[str]) -> tuple[float | None, str]:
        if self.spacing_um:
            return self.spacing_um / 1000, "--spacing"
        for path, header in headers if sections > 1 else ():
            if header.spacing_mm:
                if header.shape[0] == 1:
                    notes.append(f"The spacing is the z size of {path}. If that is only its thickness, give --spacing.")
                return units.spacing_mm(header.spacing_mm * 1000, f"The header of {path}"), f"The header of {path}"
        if sections > 1:
            raise UsageError(f"{headers[0][0]} does not state the distance between sections. Give --spacing Z, in µm.")
        return None, "--spacing"


def announce(what: str, names: Names, warnings: Iterable[str], feedback: Feedback) -> None:
    feedback.warn_all(warnings)
    feedback.say(f"Imported {what} as {names.label} in {names.root}.")
