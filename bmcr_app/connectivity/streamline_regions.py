"""An injection's streamlines by region, measured as its tracer is: in the subject's own space."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from bmcr_app.connectivity import regions
from bmcr_app.core.geometry import Array
from bmcr_app.core.streamlines import Streamlines
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.sampling import Samplers
from bmcr_app.spaces.templates import Atlas
from bmcr_app.spaces.transforms import TransformPair

COLUMNS = {
    **{name: regions.COLUMNS[name] for name in ("index", "name", "hemisphere")},
    "density": "Millimetres of the injection's streamlines in each mm³ of the region, over their number.",
    "volume_mm3": "Volume of the region in which streamlines could run.",
    "coverage": "That volume's share of the region.",
    "share": "The region's part of all streamline length outside the injection site.",
    "streamlines": "How many of the injection's streamlines pass through the region or end in it.",
    "endpoints": "How many of their ends lie in it.",
    "acronym": regions.COLUMNS["acronym"],
}


def _codes(atlases: Iterable[Atlas], points: Array, midline: float) -> Iterator[Array]:
    """For each atlas, the region and hemisphere of each point (n, 3) as one number."""
    right, samplers = points[:, 0] >= midline, Samplers(points.T)
    for labels in (atlas.labels for atlas in atlases):
        yield 2 * samplers.on(labels.grid).nearest(labels.data).astype(np.int64) + right


def _visits(codes: Array, owners: Array) -> dict[int, int]:
    """How many streamlines have a point with each code. Only a streamline's first point in a region matters."""
    enters = np.r_[True, (codes[1:] != codes[:-1]) | (owners[1:] != owners[:-1])]
    found, numbers = np.unique(codes[enters], return_inverse=True)
    pairs = np.unique(owners[enters] * len(found) + numbers)
    return dict(zip(found.tolist(), np.bincount(pairs % len(found)).tolist(), strict=True))


def streamline_tables(
    batches: Iterable[Streamlines],
    density: Volume,
    tracked: Volume,
    site: Volume,
    atlases: Mapping[str, Atlas],
    to_template: TransformPair,
    midline: float,
) -> dict[str, list[list[Any]]]:
    """Measure an injection's streamlines by region and hemisphere, with each atlas pulled back.

    Parameters
    ----------
    batches : iterable of Streamlines
        In the subject's own space.
    density : Volume
        Their mm in each mm³, over their number.
    tracked, site : Volume
        On the same grid: the share of each voxel in which streamlines could run, and that in the injection site.
    atlases : mapping of str to Atlas
    to_template : TransformPair
        With the subject as the moving space.
    midline : float
        The template's, as x in mm.

    Returns
    -------
    dict of list
        For each atlas, rows with the `COLUMNS`. A region that tractography did not cover is NaN.
    """
    passing, ending = ({name: Counter[int]() for name in atlases} for _ in range(2))
    for own in batches:
        batch = own.with_points(to_template.transform_points(own.points))
        owners, stops = batch.owners, np.cumsum(batch.sizes)
        for name, codes in zip(atlases, _codes(atlases.values(), batch.points, midline), strict=True):
            passing[name].update(_visits(codes, owners))
            ending[name].update(codes[np.r_[stops - batch.sizes, stops - 1]].tolist())
    # The tables take means over the covered part of each voxel.
    within = density.with_data(density.data / np.maximum(tracked.data, 0.5))
    maps = regions.TracerMaps(tracked, within, within, site.with_data(site.data >= 0.5))
    tables: dict[str, list[list[Any]]] = {name: [] for name in atlases}
    for name, rows in regions.region_tables(maps, atlases, to_template, midline).items():
        for row in (dict(zip(regions.COLUMNS, values, strict=True)) for values in rows):
            code, covered = 2 * row["index"] + (row["hemisphere"] == "R"), np.isfinite(row["density"])
            for column, found in (("streamlines", passing), ("endpoints", ending)):
                row[column] = found[name][code] if covered else np.nan
            tables[name].append([row[column] for column in COLUMNS])
    return tables
