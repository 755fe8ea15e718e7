"""Cells and injections in a template, and the area that each tracer's FLNe leaves out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.histology.retrograde.areas import CellLocations, CellLocator, find_area
from bmcr_app.histology.retrograde.cell_table import CellTable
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


@dataclass(frozen=True, eq=False)
class MappedCells:
    """The same cells in the `native` space and in a template, with their `locations` there."""

    native: CellTable
    cells: CellTable
    locations: CellLocations
    injections: Mapping[str, MappedInjection]
    to_template: TransformPair
    locator: CellLocator

    def injected_area(self, tracer: str) -> str:
        """Its name in the main atlas, which is empty if there is none."""
        return self.locator.area_name(self.injections[tracer].areas.get(self.locator.main or ""))


def map_cells(
    native: CellTable,
    injections: Mapping[str, NativeInjection],
    to_template: TransformPair,
    locator: CellLocator,
    sectioned: str = "both",
) -> MappedCells:
    """Transform cells and injections into a template, and assign them to its areas (Majka et al. 2016).

    An injected area is the expert's if the atlas has that, or else the one at the injection's centre.

    Parameters
    ----------
    native : CellTable
    injections : mapping of str to NativeInjection
        By tracer.
    to_template : TransformPair
        The native space is the moving one.
    locator : CellLocator
    sectioned : {"L", "R", "both"}
        What the sections show. Points near the midline keep to that side, or an injection to the expert's.

    Returns
    -------
    MappedCells
    """
    cells = CellTable(to_template.transform_points(native.points), native.columns)
    mapped = {tracer: _map_injection(one, to_template, locator, sectioned) for tracer, one in injections.items()}
    return MappedCells(native, cells, locator.locate(cells.points, sectioned), mapped, to_template, locator)


def _map_injection(
    injection: NativeInjection, to_template: TransformPair, locator: CellLocator, sectioned: str
) -> MappedInjection:
    named = {name: find_area(atlas, injection.area) for name, atlas in locator.atlases.items() if injection.area}
    experts = {name: index for name, index in named.items() if index is not None}
    if injection.centre is None:
        return MappedInjection(injection, None, None, injection.hemisphere, experts)
    centre = to_template.transform_points(np.array(injection.centre))
    location = locator.locate(centre, injection.hemisphere or sectioned)
    at_centre = {name: int(ids[0]) for name, ids in location.areas.items()}
    return MappedInjection(injection, centre, location, str(location.hemisphere[0]), at_centre | experts)
