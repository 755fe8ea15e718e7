"""The cells of a whole brain by region: the retrograde table, with what a site and a series of planes add to it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from bmcr_app.connectivity import retrograde
from bmcr_app.core.geometry import Array
from bmcr_app.spaces.templates import Atlas
from bmcr_app.stpt.cell_merging import Sampling

COLUMNS = {
    **retrograde.COLUMNS,
    "density": "Counted cells per mm³ of imaged tissue, each plane standing for the distance between planes.",
    "tracer": "The channel's name.",
    "flne": f"{retrograde.COLUMNS['flne']} Cells in the injection site are left out. It is n/a without a site.",
    "share": f"{retrograde.COLUMNS['share']} Cells in the injection site are left out. Without a site, none are.",
    "cells_in_site": "Those of the cells that lie in the injection site.",
    "sampled_share": "The share of all cells that the planes show, if cells are [cells] depth_um deep.",
    "corrected_density": "Cells per mm³ by Abercrombie's correction, which compares between spacings of the planes.",
}


def count_rows(
    cells: retrograde.LabelledCells,
    in_site: Array,
    atlas: Atlas,
    cortical: Collection[int],
    examined: retrograde.Examined,
    sampling: Sampling,
) -> list[list[Any]]:
    """Count a channel's cells in each region and hemisphere.

    Parameters
    ----------
    cells : LabelledCells
    in_site : ndarray of bool
        Which of them lie in an injection site. They are counted, but do not project to it, and may spill from the
        injected area into its neighbours.
    atlas, cortical, examined
        As for `retrograde.connectivity_rows`.
    sampling : Sampling
        Of the planes.

    Returns
    -------
    list of list
        Rows with the `COLUMNS`. What was not examined, or does not apply, is NaN.
    """
    examined = dict.fromkeys(cells.counts(), (np.nan, 0.0)) | dict(examined)  # so that both tables have the same rows
    beyond = replace(cells, areas=np.where(in_site, 0, cells.areas))
    every, extrinsic = (
        [dict(zip(retrograde.COLUMNS, row, strict=True)) for row in table]
        for table in (retrograde.connectivity_rows(one, atlas, cortical, examined) for one in (cells, beyond))
    )
    total = np.count_nonzero(cells.areas) or np.nan
    for row, outside in zip(every, extrinsic, strict=True):
        row["flne"] = outside["flne"]
        row["share"] = outside["share"] if cells.injected else row["cells"] / total
        row["cells_in_site"] = row["cells"] - np.nan_to_num(outside["cells"]) if cells.injected else np.nan
        row["sampled_share"] = sampling.share
        row["corrected_density"] = row["density"] * sampling.correction
    return [[row[column] for column in COLUMNS] for row in every]
