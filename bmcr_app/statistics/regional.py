"""Connectivity matrices: injections × regions, for each measure of a kind of data."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.connectivity import retrograde
from bmcr_app.connectivity.retrograde import Region
from bmcr_app.core.geometry import Array
from bmcr_app.core.injections import Injection, Kind
from bmcr_app.histology.retrograde.areas import CellLocator, find_area
from bmcr_app.statistics.matrices import Matrix, barely_examined, mirrored_matrix

_COVERAGE = {"coverage": "Share of the region that was examined"}
MEASURES: Mapping[Kind, Mapping[str, str]] = {
    "anterograde": {
        "density": "Tracer-positive share of the region",
        "share": "Share of all tracer outside the injection site",
        "intensity": "Mean normalised tracer intensity",
        "projection_volume_mm3": "Tracer-positive volume outside the injection site (mm³)",
        "strength": "Tracer-positive volume outside the injection site, for each mm³ of the site",
        "strength_per_cell": "Tracer-positive volume outside the injection site (mm³), for each infected cell",
        "length_mm": "Length of axon within the planes of the sections (mm)",
        **_COVERAGE,
    },
    "retrograde": {
        "share": "Share of the labelled cells outside the injected area",
        "flne": "Fraction of extrinsic labelled neurons (FLNe)",
        "cells": "Labelled cells",
        "density": "Labelled cells per mm³ examined",
        "supragranular_fraction": "Supragranular share of the labelled cells",
        **_COVERAGE,
    },
    "streamline": {
        "density": "Streamline density (1/mm²)",
        "share": "Share of all streamline length outside the injection site",
        "streamlines": "Streamlines that reach the region",
        **_COVERAGE,
    },
}
"""What each measure of a kind means. The first is the one that is drawn."""

_UNLIKE_SHARES = (
    "An imported injection's share is of the ipsilateral cortex alone, so it is larger than that of your own, which "
    "is of the whole brain. Compare the two by FLNe."
)
PASSING_LABEL = (
    "Axons that only pass through a region count as its tracer, so a bundle that grazes an area's deepest layers can "
    "make it look like a strong target. Where there is a flatmap, each subject's table of layers tells the two apart."
)
_SUMS = ("projection_volume_mm3", "strength", "strength_per_cell", "length_mm")
_PARTIAL_SUMS = "It is a sum over what was imaged of a region, so read the matrix of coverage beside it."


def stat_label(measure: str) -> str:
    """A measure in a file's name, such as `strengthPerCell`. It has no unit there."""
    first, *others = re.sub("_mm3?$", "", measure).split("_")
    return first + "".join(map(str.title, others))


@dataclass(frozen=True)
class RegionValues:
    """One injection's `values` by measure and region, and the id of the `area` that was injected, or 0."""

    values: Mapping[str, Mapping[Region, float]]
    area: int


@dataclass(frozen=True)
class RegionMatrices:
    """The matrices of one kind in one atlas, by measure. `areas` has each injection's injected area, or 0."""

    kind: Kind
    atlas: str
    injections: Sequence[Injection]
    areas: Mapping[str, int]
    names: Mapping[int, str]
    matrices: Mapping[str, Matrix]

    @property
    def drawn(self) -> str:
        """The measure that figures show."""
        return next(iter(self.matrices))

    @property
    def blank(self) -> list[str]:
        """The injections that have no value in any region."""
        matrix = self.matrices[self.drawn]
        return np.compress(np.isnan(matrix.values).all(axis=1), matrix.rows).tolist()

    @property
    def sides_differ(self) -> bool:
        """Whether left and right injections fill other columns, because the atlas numbers its hemispheres apart."""
        if self.kind != "anterograde":  # the tables of the other kinds need not list every region
            return False
        exists = np.isfinite(self.matrices["coverage"].side("ipsi").values)
        left, right = (exists[[one.hemisphere == side for one in self.injections]].any(axis=0) for side in "LR")
        return bool(2 * (left & right).sum() < min(left.sum(), right.sum()))

    def caveat(self, measure: str) -> str:
        mixed = len({one.imported for one in self.injections}) > 1
        applies = {
            _UNLIKE_SHARES: mixed and measure == "share",
            _PARTIAL_SUMS: measure in _SUMS,
            PASSING_LABEL: self.kind == "anterograde" and measure != "coverage",
        }
        return "".join(f" {text}" for text, is_true in applies.items() if is_true)

    def area_name(self, injection: str) -> str:
        return self.names.get(self.areas.get(injection, 0), "")

    def profile(self, injection: str, measure: str) -> dict[Region, float]:
        """An injection's row, by region and side; empty if it has none."""
        if injection not in self.areas:
            return {}
        matrix = self.matrices[measure if measure in self.matrices else self.drawn]
        return dict(zip(matrix.columns, matrix.values[matrix.rows.index(injection)].tolist(), strict=True))


def examined_values(
    regions: Sequence[Region], columns: Mapping[str, Array], injected: Array, least_coverage: float
) -> RegionValues:
    """Blank the regions of which only a sliver was examined, which would pass for the whole with values near 0.

    Parameters
    ----------
    regions : sequence of (int, str)
        The id and hemisphere of each of n regions.
    columns : mapping of str to (n,) arrays
        The measures, with `coverage` among them.
    injected : (n,) array
        Each region's part of the injection site.
    least_coverage : float
        As a part of the coverage of the median region.

    Returns
    -------
    RegionValues
        With NaN in every measure but the coverage where too little was examined.
    """
    slivers = barely_examined(columns["coverage"], least_coverage)
    values = {}
    for measure, column in columns.items():
        examined = column if measure == "coverage" else np.where(slivers, np.nan, column)
        values[measure] = dict(zip(regions, examined.tolist(), strict=True))
    return RegionValues(values, regions[int(injected.argmax())][0] if injected.any() else 0)


def imported_values(
    injection: Injection, points: Array, layers: Array, locator: CellLocator
) -> dict[str, RegionValues]:
    """Count the cells of an injection of the Connectivity Atlas by region.

    The Atlas examined the cortex of the injected hemisphere, and tells no volumes: density and coverage are NaN.

    Parameters
    ----------
    injection : Injection
    points : (n, 3) array
        The cells, in RAS mm.
    layers : (n,) array of str
        Each cell's layer.
    locator : CellLocator
        The template's atlases.

    Returns
    -------
    dict of str to RegionValues
        By atlas.
    """
    cells, site = locator.locate(points, "L"), locator.locate(injection.position, "L")
    found = {}
    for name, atlas in locator.atlases.items():
        cortical = locator.cortical_areas[name].tolist()
        area = find_area(atlas, injection.stated_area) or int(site.areas[name][0])
        counted = np.isin(cells.areas[name], cortical) & (cells.hemisphere == "L")
        labelled = retrograde.LabelledCells("", cells.areas[name] * counted, cells.hemisphere, layers, (area, "L"))
        examined = {(index, "L"): (1.0, 1.0) for index in cortical}
        values: dict[str, dict[Region, float]] = {measure: {} for measure in MEASURES["retrograde"]}
        for cells_of_row in retrograde.connectivity_rows(labelled, atlas, cortical, examined):
            row = dict(zip(retrograde.COLUMNS, cells_of_row, strict=True))
            for measure, by_region in values.items():
                by_region[row["index"], "L"] = np.nan if measure in ("density", "coverage") else row[measure]
        found[name] = RegionValues(values, area)
    return found


def region_matrices(
    atlas: str, tables: Mapping[Injection, RegionValues], names: Mapping[int, str]
) -> list[RegionMatrices]:
    """Stack injections' region values into matrices, with every injection mirrored to one side.

    Parameters
    ----------
    atlas : str
        The atlas's name.
    tables : mapping of Injection to RegionValues
        Of any kinds, in the order that those into one area are to have.
    names : mapping of int to str
        The regions' names.

    Returns
    -------
    list of RegionMatrices
        One for each kind that there is. Rows are in the order of their injected areas' ids, as the columns are.
        Streamlines have the area of the injection that they start from.
    """
    injected = {one.id: table.area for one, table in tables.items() if one.kind != "streamline"}
    found = []
    for kind, measures in MEASURES.items():
        members = [one for one in tables if one.kind == kind]
        if not members:
            continue
        members.sort(key=lambda one: injected.get(one.id, 0))
        sides = {one.id: one.hemisphere for one in members}
        matrices = {
            measure: mirrored_matrix({one.id: tables[one].values[measure] for one in members}, sides)
            for measure in measures
        }
        indices = [index for matrix in matrices.values() for index, _ in matrix.columns]
        areas = {one.id: injected.get(one.id, 0) for one in members}
        named = {index: names.get(index, str(index)) for index in indices}
        found.append(RegionMatrices(kind, atlas, members, areas, named, matrices))
    return found
