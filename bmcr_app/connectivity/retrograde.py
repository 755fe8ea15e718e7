"""Retrograde connectivity: counts, the fraction of extrinsic labelled neurons (FLNe) and their layers, by area."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bmcr_app.connectivity import regions
from bmcr_app.core.geometry import Array
from bmcr_app.core.ratios import ratio
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.templates import Atlas
from bmcr_app.spaces.transforms import TransformPair

COLUMNS = {
    "index": "The region's id in the atlas.",
    "name": "The region's name.",
    "hemisphere": "L or R, by the template's midline.",
    "density": "Counted cells per mm³ examined, with no correction for the tissue between sections.",
    "tracer": "The tracer that labelled the cells.",
    "cells": "Labelled cells in the region.",
    "flne": "The area's part of the cells in the injected hemisphere's cortical areas, less the injected area.",
    "share": "The region's part of the cells in all regions of both hemispheres, less the injected area.",
    "supragranular_fraction": "Supragranular cells, as a part of the supragranular and infragranular ones.",
    "supragranular_cells": "Cells labelled as lying above layer 4.",
    "infragranular_cells": "Cells labelled as lying below layer 4.",
    "injected": "Whether this is the injected area.",
    "volume_mm3": "Examined volume of the region.",
    "coverage": "Share of the region that was examined.",
    "acronym": regions.COLUMNS["acronym"],
}

Region = tuple[int, str]
"""A region's id and hemisphere."""

Examined = Mapping[Region, tuple[float, float]]
"""The examined volume in mm³, NaN if there is none, and the examined share of each region."""


@dataclass(frozen=True, eq=False)
class LabelledCells:
    """One tracer's cells in one atlas: each one's region id (0 for none), hemisphere and layer.

    `injected` is None if the injection is unknown. Its id is 0 if it lies in no region of this atlas.
    """

    tracer: str
    areas: Array
    hemispheres: Array
    layers: Array
    injected: Region | None

    def counts(self, layer: str | None = None) -> Counter[Region]:
        chosen = (self.areas != 0) & (True if layer is None else self.layers == layer)
        return Counter(zip(self.areas[chosen].tolist(), self.hemispheres[chosen].tolist(), strict=True))


def examined_regions(
    coverage: Volume, atlases: Mapping[str, Atlas], to_template: TransformPair, midline: float, sectioned: str = "both"
) -> dict[str, Examined]:
    """For each atlas, measured in the space of `coverage` as the anterograde tables are.

    If only the hemisphere L or R was `sectioned`, nothing of the other counts, though the margin around the tissue
    reaches across the midline.
    """
    volume, share = (list(regions.COLUMNS).index(column) for column in ("volume_mm3", "coverage"))
    tables = regions.region_tables(regions.TracerMaps(coverage, coverage, coverage), atlases, to_template, midline)
    uncut = {"L": "R", "R": "L"}.get(sectioned)
    return {
        name: {(row[0], row[2]): (np.nan, 0.0) if row[2] == uncut else (row[volume], row[share]) for row in rows}
        for name, rows in tables.items()
    }


def connectivity_rows(
    cells: LabelledCells, atlas: Atlas, cortical: Collection[int], examined: Examined
) -> list[list[Any]]:
    """Count one tracer's labelled cells by region, and compute the fraction of extrinsic labelled neurons (FLNe).

    An area's FLNe is its count divided by that of all cortical areas in the injected hemisphere, without the injected
    area. That is the definition of Markov et al., which the Marmoset Brain Connectivity Atlas uses.

    Parameters
    ----------
    cells : LabelledCells
        Each cell's region, hemisphere and layer.
    atlas : Atlas
        For the regions' names.
    cortical : collection of int
        The ids of the cortical areas.
    examined : mapping
        For each region and hemisphere, the examined volume in mm³ and the examined fraction, from `examined_regions`.

    Returns
    -------
    list of list
        Rows with the `COLUMNS`. What was not examined, or does not apply, is NaN.
    """
    counts, above, below = (cells.counts(layer) for layer in (None, "supragranular", "infragranular"))
    layered, injected, cortical = bool(above or below), cells.injected, set(cortical)
    every = sorted({*examined, *counts})
    outside = {region for region in every if injected and region != injected}
    extrinsic = {region for region in outside if injected and region[1] == injected[1] and region[0] in cortical}
    outside_total, extrinsic_total = (sum(counts[region] for region in group) for group in (outside, extrinsic))
    rows = []
    for region in every:
        volume, coverage = examined.get(region, (np.nan, 0.0))
        seen = volume > 0 or counts[region] > 0
        count = counts[region] if seen else np.nan
        row = {
            "index": region[0],
            "name": atlas.name_of(region[0]),
            "hemisphere": region[1],
            "density": ratio(count, volume),
            "tracer": cells.tracer,
            "cells": count,
            "flne": ratio(count, extrinsic_total) if region in extrinsic else np.nan,
            "share": ratio(count, outside_total) if region in outside else np.nan,
            "supragranular_fraction": ratio(above[region], above[region] + below[region]),
            "supragranular_cells": above[region] if seen and layered else np.nan,
            "infragranular_cells": below[region] if seen and layered else np.nan,
            "injected": None if injected is None else "yes" if region == injected else "no",
            "volume_mm3": volume,
            "coverage": coverage,
            "acronym": atlas.abbreviations.get(region[0]),
        }
        rows.append([row[column] for column in COLUMNS])
    return rows
