"""The regions at and around a point, in every atlas of a space and of the spaces linked to it.

`bmcr whereami` has a second to answer in, so nothing here imports scipy or nibabel.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.labels import LabelTable
from bmcr_app.core.volume import Volume
from bmcr_app.io.tables.label_tables import read_label_table
from bmcr_app.spaces.itk import map_through
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.spaces.routes import reachable, route_files
from bmcr_app.spaces.stereotaxic import stereotaxic_columns
from bmcr_app.spaces.templates import Atlas, Template, TemplateLibrary, read_label_image


class RegionMatch(NamedTuple):
    """`distance` is 0 inside the region, and else the mm to the centre of its nearest voxel."""

    region: int
    hemisphere: str
    distance: float


def values_at(volume: Volume, points: Array) -> Array:
    """A point on the face between two voxels takes the right, front or upper one, however the axes are stored."""
    return sample_nearest(volume, points + 1e-4 * volume.grid.spacing.min())


def _around(labels: Volume, point: Array, midline: float, radius_mm: float) -> list[RegionMatch]:
    inverse = np.linalg.inv(labels.affine)
    centre = inverse[:3] @ [*point, 1]
    reach = radius_mm * np.linalg.norm(inverse[:3, :3], axis=1)
    low, high = (np.clip(edge, 0, labels.data.shape).astype(int) for edge in (centre - reach, centre + reach + 2))
    box = labels.data[tuple(map(slice, low, high))]
    places = labels.grid.to_world(np.argwhere(box) + low)
    distances = np.linalg.norm(places - point, axis=1).round(4)
    order = np.argsort(distances)[: np.count_nonzero(distances <= radius_mm)]
    codes, first = np.unique((2 * box[box != 0].astype(np.int64) + (places[:, 0] >= midline))[order], return_index=True)
    found = zip(distances[order][first].tolist(), codes.tolist(), strict=True)
    return [RegionMatch(code // 2, "LR"[code % 2], distance) for distance, code in sorted(found)]


def regions_at(labels: Volume, points: Array, midline: float, radius_mm: float = 0) -> list[list[RegionMatch]]:
    """Look up the atlas regions at and near points.

    Parameters
    ----------
    labels
        The atlas's label image.
    points
        Shape (n, 3), in RAS mm.
    midline
        The x of the midsagittal plane, in mm. A point on it counts as right.
    radius_mm
        Regions with a voxel centre this near are listed too.

    Returns
    -------
    For each point, the region that holds it, if any, and then the others, nearest first.
    """
    found = []
    for point, index in zip(points, values_at(labels, points).tolist(), strict=True):
        own = [RegionMatch(index, "LR"[int(point[0] >= midline)], 0.0)] if index else []
        near = _around(labels, point, midline, radius_mm) if radius_mm else []
        found.append(own + [one for one in near if one.distance and not (own and one[:2] == own[0][:2])])
    return found


def shares_of(labels: Volume, points: Array, midline: float) -> list[tuple[RegionMatch, float]]:
    """The regions that hold some of the points (n, 3), each with its share of them all, largest first."""
    codes = 2 * values_at(labels, points).astype(np.int64) + (points[:, 0] >= midline)
    found = zip(*(column.tolist() for column in np.unique(codes, return_counts=True)), strict=True)
    shares = [(RegionMatch(code // 2, "LR"[code % 2], 0.0), count / len(points)) for code, count in found if code // 2]
    return sorted(shares, key=lambda item: -item[1])


@dataclass(frozen=True, eq=False)
class PointsInSpace:
    """Where the points that were asked about lie in one space."""

    template: Template
    points: Array

    def atlases(self, wanted: Sequence[str], reach_mm: float) -> Iterator[tuple[str, Atlas]]:
        """Around the points, one at a time, with the levels of a nested atlas together, from coarse to fine."""
        files = self.template.atlases
        tables = {name: read_label_table(table) if table else LabelTable() for name, (_, table) in files.items()}

        def line(name: str) -> list[str]:
            names = [name]
            while (parent := tables[names[0]].parent) in tables and parent not in names:
                names.insert(0, parent)
            return [one.casefold() for one in names]

        for name in sorted(tables, key=line):
            if name in wanted or not wanted:
                yield name, Atlas.of(read_label_image(files[name][0], self.points, reach_mm), tables[name])

    def row(self, number: int, name: str, atlas: Atlas, match: RegionMatch) -> dict[str, Any]:
        return {
            "space": self.template.name,
            **dict(zip("xyz", (self.points[number].round(4) + 0.0).tolist(), strict=True)),
            "atlas": name,
            "index": match.region,
            "name": atlas.name_of(match.region),
            "abbreviation": atlas.abbreviations.get(match.region),
            "acronym": atlas.abbreviations.get(match.region),
            "hemisphere": match.hemisphere,
            "distance": match.distance,
        }


def points_in_spaces(library: TemplateLibrary, template: Template, points: Array) -> list[PointsInSpace]:
    """The points (n, 3) in their own space, and then in each that is linked to it, nearest first."""
    visits = {template.name: PointsInSpace(template, points)}
    for name, stops in list(reachable(library, template).items())[1:]:
        [(_, back)] = route_files(stops[-2:])
        visits[name] = PointsInSpace(stops[-1], map_through(back, visits[stops[-2].name].points))
    return list(visits.values())


def stereotaxic_places(visits: Sequence[PointsInSpace]) -> dict[str, Array]:
    """By the first of the spaces that has stereotaxic coordinates."""
    return next(filter(None, (stereotaxic_columns(visit.template, visit.points) for visit in visits)), {})


def name_points(
    visits: Sequence[PointsInSpace], radius_mm: float, wanted: Sequence[str] = ()
) -> list[list[dict[str, Any]]]:
    """For each point, a row for each region at or near it. `wanted` restricts the atlases."""
    rows: list[list[dict[str, Any]]] = [[] for _ in visits[0].points]
    for visit in visits:
        for name, atlas in visit.atlases(wanted, radius_mm):
            for number, found in enumerate(regions_at(atlas.labels, visit.points, visit.template.midline, radius_mm)):
                rows[number] += [visit.row(number, name, atlas, match) for match in found]
    return rows


def name_clusters(
    visits: Sequence[PointsInSpace], starts: Array, radius_mm: float, wanted: Sequence[str] = ()
) -> list[list[dict[str, Any]]]:
    """For each cluster, a row for each region that holds a share of it; or for the nearest, if an atlas has none.

    A cluster's voxels are the points from one of the `starts` to the next, and the first of them is its peak.
    """
    rows: list[list[dict[str, Any]]] = [[] for _ in starts]
    for visit in visits:
        midline = visit.template.midline
        for name, atlas in visit.atlases(wanted, radius_mm):
            for own, start, points in zip(rows, starts, np.split(visit.points, starts[1:]), strict=True):
                shares = shares_of(atlas.labels, points, midline) or [
                    (match, 0.0) for match in regions_at(atlas.labels, points[:1], midline, radius_mm)[0][:1]
                ]
                own += [{**visit.row(start, name, atlas, match), "share": round(share, 4)} for match, share in shares]
    return rows
