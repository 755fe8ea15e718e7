"""The table of a tracer's injection sites, and their list in the sidecar of its mask."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.stpt import injection
from bmcr_app.workflows.engine import Record

_COLUMNS = {
    **dict.fromkeys("xyz", "The site's centre in RAS mm."),
    "volume_mm3": "Its volume in the subject's own space.",
    "cells": "The infected cells that are nearer to it than to any other site. It is n/a where none were sought.",
}


def list_sites(sites: Volume, points: Array | None) -> list[dict[str, Any]]:
    """For the sidecar. `points` are the infected cells, if they were counted."""
    nearest = None if points is None else injection.nearest_site(sites, points)
    return [
        {
            "Centre": injection.centre_of(site),
            "VolumeMm3": float(site.data.sum() * site.grid.voxel_volume),
            "Cells": None if nearest is None else int((nearest == number).sum()),
        }
        for number, site in enumerate(injection.each_site(sites), start=1)
        if site.data.any()
    ]


def write_sites(record: Record, path: Path, sites: Sequence[Mapping[str, Any]], about: Mapping[str, Any]) -> Path:
    """`sites` are as the sidecar has them, each with its `Centre`, `VolumeMm3` and `Cells`."""
    keys = {key: about[key] for key in ("Sources", "SpatialReference")}
    keys |= {"Description": "The injection sites, the main one first. A brain without one has no row."}
    keys |= {name: {"Description": text} for name, text in _COLUMNS.items()}
    rows = ((*site["Centre"], site["VolumeMm3"], site["Cells"]) for site in sites)
    return record.write_table(path, list(_COLUMNS), rows, keys)


def bilateral_warnings(sites: Sequence[Mapping[str, Any]], midline: float) -> list[str]:
    sides = {site["Centre"][0] >= midline for site in sites}
    text = "There are injection sites in both hemispheres. At the group level, ipsilateral is the main site's side."
    return [text] if len(sides) > 1 else []
