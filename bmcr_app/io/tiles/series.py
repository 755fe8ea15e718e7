"""A microscopy series as every reader describes it: sections, their tiles, and what the sidecar says."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, orientation_matrix
from bmcr_app.io import units
from bmcr_app.io.images.stated_sizes import StatedSizes
from bmcr_app.io.tiles.roles import parse_roles

DEFAULT_ORIENTATION = "RIP"
OVERRULE_KEY = "OverruleHeaders"
_OPTIONAL_KEYS = {"AnatomicalOrientation", "ChannelRoles", "StageAxes", "Hemisphere", OVERRULE_KEY}


@dataclass(frozen=True, eq=False)
class Section:
    """The tiles of one plane. A whole section is a single tile.

    A tile has one file with every channel, or one file a channel. `positions_mm` holds the (row, column) stage
    position of each tile's first pixel. `parts` lists the files inside a store that hold this plane.
    """

    number: int
    z_mm: float
    names: Sequence[str]
    files: Sequence[Sequence[str]]
    positions_mm: Array
    plane: int = 0
    parts: Sequence[str] = ()

    @classmethod
    def whole(cls, number: int, z_mm: float, path: Path, **more: Any) -> Section:
        return cls(number, z_mm, [path.name], [[str(path)]], np.zeros((1, 2)), **more)

    @property
    def sources(self) -> Sequence[str]:
        """Every file that this section's pixels come from."""
        return self.parts or [file for files in self.files for file in files]


@dataclass(frozen=True)
class ImagingParameters:
    """What a sidecar says. `pixel_mm` is (row, column). `stage_known` is false if the stage's axes must be found."""

    pixel_mm: tuple[float, float]
    spacing_mm: float | None
    orientation: str
    roles: tuple[str, ...] | None
    stage_known: bool = True
    pixel_source: Literal["stated", "nominal", "doubtful"] = "stated"
    """Whether the user stated the pixel size, it is a microscope's nominal one, or it may be either."""
    overrules_headers: bool = False
    turned_stacks: str | None = None
    """Why files with several planes must be refused: a chunk's matrix flips or scales z."""


@dataclass(frozen=True, eq=False)
class Series:
    """One acquisition, indexed without opening an image. `notes` are warnings for the report."""

    entities: Mapping[str, str]
    source: Path
    acquisition: ImagingParameters
    sections: Sequence[Section]
    notes: list[str] = field(default_factory=list)
    evenly_layered: Series | None = None
    """The same with optical layers that divide each cut evenly, for a brain that has been stitched so."""


def parse_orientation(value: object, where: object) -> str:
    code = str(value).strip().upper()
    try:
        orientation_matrix(code)
    except DataError as error:
        raise DataError(f"{where}: {error}") from None
    return code


def _sizes_um(sidecar: Mapping[str, Any], where: object) -> list[float]:
    example = '"PixelSize": [1.385, 1.339, 50], "PixelSizeUnits": "um"'
    for key in ("PixelSize", "PixelSizeUnits"):
        if key not in sidecar:
            raise DataError(f"{where}: {key} is missing. Add the pixel size and section spacing, as in {example}.")
    sizes = sidecar["PixelSize"]
    if not (isinstance(sizes, list) and len(sizes) in (2, 3) and all(type(size) in (int, float) for size in sizes)):
        raise DataError(f"{where}: PixelSize is {sizes!r}. Write two or three numbers, as in {example}.")
    return [size * (units.mm_per(sidecar["PixelSizeUnits"], where) * 1000) for size in sizes]


def parse_acquisition(sidecar: Mapping[str, Any], where: object, notes: list[str]) -> ImagingParameters:
    """Check a sidecar's keys. Warnings are added to `notes`."""
    spellings = {key.casefold(): key for key in _OPTIONAL_KEYS}
    for key in sidecar.keys() - _OPTIONAL_KEYS:  # or the default would be taken in silence
        for ours in difflib.get_close_matches(key.casefold(), spellings, n=1, cutoff=0.85):
            raise DataError(f"{where} has the key {key!r}. Spell it {spellings[ours]}.")
    x, y, *z = _sizes_um(sidecar, where)
    if "AnatomicalOrientation" not in sidecar:
        notes.append(
            f"{where} has no AnatomicalOrientation, so {DEFAULT_ORIENTATION} is assumed. "
            "If that is wrong, left and right may be swapped: add the key."
        )
    if not isinstance(missing := sidecar.get("MissingSections", {}), dict):
        raise DataError(f'{where}: MissingSections is {missing!r}. Give each with its reason, as in {{"7": "torn"}}.')
    notes.extend(f"Section {n} was not imported: {why}" for n, why in missing.items())
    pixel_x, pixel_y = (units.pixel_mm(size, f"{where}, PixelSize") for size in (x, y))
    return ImagingParameters(
        pixel_mm=(pixel_y, pixel_x),
        spacing_mm=units.spacing_mm(z[0], f"{where}, PixelSize") if z else None,
        orientation=parse_orientation(sidecar.get("AnatomicalOrientation", DEFAULT_ORIENTATION), where),
        roles=parse_roles(sidecar["ChannelRoles"], where) if "ChannelRoles" in sidecar else None,
        overrules_headers=sidecar.get(OVERRULE_KEY) is True,
    )


def sizes_in_sidecar(acquisition: ImagingParameters) -> StatedSizes:
    """For comparing with the images' own headers."""
    way_out = f'add "{OVERRULE_KEY}": true to the sidecar (to an import, --overrule-header)'
    pixel, spacing = acquisition.pixel_mm, acquisition.spacing_mm
    overrules = acquisition.overrules_headers or acquisition.pixel_source != "stated"  # those are measured later
    return StatedSizes(pixel, spacing, "PixelSize", "PixelSize", way_out, overrules)


def describe_acquisition(acquisition: ImagingParameters) -> dict[str, Any]:
    """The sidecar keys that `parse_acquisition` reads."""
    sizes = [*acquisition.pixel_mm[::-1], *([acquisition.spacing_mm] if acquisition.spacing_mm else [])]
    return {
        "PixelSize": [round(size * 1000, 6) for size in sizes],
        "PixelSizeUnits": "um",
        "AnatomicalOrientation": acquisition.orientation,
        **({"ChannelRoles": list(acquisition.roles)} if acquisition.roles else {}),
        **({OVERRULE_KEY: True} if acquisition.overrules_headers else {}),
    }


def number_ranges(numbers: Sequence[int], step: int = 1) -> str:
    """Such as `3, 7–9`, for messages."""
    runs = np.split(np.asarray(numbers), np.flatnonzero(np.diff(numbers) != step) + 1)
    return ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
