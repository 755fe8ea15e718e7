"""The injection of a retrograde tracer, and the area that its FLNe leaves out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.histology.retrograde.areas import CellLocations, CellLocator, find_area
from bmcr_app.spaces.transforms import TransformPair


@dataclass(frozen=True)
class NativeInjection:
    """`centre` is in native RAS mm, or None if it has no place. The expert's `hemisphere` and `area` may be empty."""

    centre: tuple[float, ...] | None
    hemisphere: str = ""
    area: str = ""


@dataclass(frozen=True, eq=False)
class MappedInjection:
    """An injection in a template. Without a centre, `location` is None. `areas` are the injected ones, by atlas."""

    native: NativeInjection
    centre: Array | None
    location: CellLocations | None
    hemisphere: str
    areas: Mapping[str, int]

    def region(self, atlas: str) -> tuple[int, str] | None:
        return (self.areas[atlas], self.hemisphere) if atlas in self.areas else None


def map_injection(
    injection: NativeInjection, to_template: TransformPair, locator: CellLocator, sectioned: str = "both"
) -> MappedInjection:
    """Find the injected area in each atlas: the expert's if the atlas has that, or else the one at the centre.

    Parameters
    ----------
    injection : NativeInjection
    to_template : TransformPair
        The native space is the moving one.
    locator : CellLocator
    sectioned : {"L", "R", "both"}
        What the sections show. A centre near the midline keeps to that side, unless the expert names one.

    Returns
    -------
    MappedInjection
    """
    named = {name: find_area(atlas, injection.area) for name, atlas in locator.atlases.items() if injection.area}
    experts = {name: index for name, index in named.items() if index is not None}
    if injection.centre is None:
        return MappedInjection(injection, None, None, injection.hemisphere, experts)
    centre = to_template.transform_points(np.array(injection.centre))
    location = locator.locate(centre, injection.hemisphere or sectioned)
    at_centre = {name: int(ids[0]) for name, ids in location.areas.items()}
    return MappedInjection(injection, centre, location, str(location.hemisphere[0]), at_centre | experts)
