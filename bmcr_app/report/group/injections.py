"""The parts of the group's page that show injections: their sites, their matrices and their pools."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array
from bmcr_app.core.wording import listed
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.report.comparison import matrix_figure, row_label
from bmcr_app.report.flatmaps import Backdrop, flat_picture, maps_figure, sites_figure
from bmcr_app.report.group.views import injection_view, injections_in
from bmcr_app.report.links import View
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.paper import Style
from bmcr_app.report.tables import table_of
from bmcr_app.statistics.matrices import pool
from bmcr_app.statistics.pools import InjectionPool
from bmcr_app.statistics.regional import MEASURES, RegionMatrices

Rows = Sequence[Mapping[str, Any]]
_COLOURS = "Black is zero or below the logarithmic scale, and grey is n/a."
_MAP_INCHES = 4.7


def sites_on_flatmap(rows: Rows, backdrop: Backdrop) -> tuple[Figure, Picture]:
    """From the rows of the table of injections."""
    places = np.array([(row["flat_x"], row["flat_y"]) for row in rows])
    ids, kinds = [row["injection"] for row in rows], [row["kind"] for row in rows]
    figure = sites_figure(ids, kinds, places, backdrop, Style(width_inches=8))
    caption = "The centre of every injection, mirrored onto one hemisphere of the cortical flatmap."
    if absent := [name for name, place in zip(ids, places, strict=True) if np.isnan(place[0])]:
        caption += f" Injections without a centre in the cortex are not shown: {listed(absent)}."
    return figure, Picture.of(figure, caption, photo=False)


def sites_part(space: str, rows: Rows, pictures: Sequence[Picture], files: Sequence[str]) -> Part:
    columns = [name for name in rows[0] if not name.startswith(("flat", "mirrored", "participant"))]
    filled = [name for name in columns if any(row[name] not in ("", None) for row in rows)]

    def views(row: Mapping[str, Any]) -> dict[str, View]:
        view, centre = injection_view(space, row["injection"], row["kind"]), [row[axis] for axis in "xyz"]
        return {"injection": view.centred(centre) if np.isfinite(centre).all() else view}

    part = Part(f"Injection sites in {space}", pictures=list(pictures), files=files, group=injections_in(space))
    part.table, part.view = table_of(rows, filled, views=views), View(space, "flatmap")
    return part


def regional_figure(regional: RegionMatrices) -> Figure:
    matrix = regional.matrices[regional.drawn]
    rows = [row_label(name, regional.area_name(name)) for name in matrix.rows]
    style = Style(MEASURES[regional.kind][regional.drawn], log=True)
    return matrix_figure(rows, matrix.headings(regional.names), matrix.values, style)


def regional_picture(regional: RegionMatrices, figure: Figure, table: str) -> Picture:
    caption = (
        f"{regional.kind.title()} data: each row is an injection with its injected area, and each column a region of "
        f"the atlas {regional.atlas}. {_COLOURS}"
    )
    return Picture.of(figure, caption + regional.caveat(regional.drawn), photo=False).leading_to(table)


def matrices_part(space: str, pictures: list[Picture], files: Sequence[str]) -> Part:
    """There are no `pictures` of an atlas that is drawn for another space."""
    text = ["This atlas is drawn for another template. The files hold the values in this one."] * (not pictures)
    title = f"Connectivity matrices in {space}"
    return Part(title, pictures=pictures, paragraphs=text, files=files, group=injections_in(space))


def pool_picture(one: InjectionPool, stacks: Mapping[str, Array], flatmap: Flatmap, backdrop: Backdrop) -> Picture:
    """`stacks` has the pool's mean (columns, layers) for each side."""
    maps = {
        f"{side.title()}lateral": (flat_picture(flatmap, pool(values.T)["mean"]), backdrop)
        for side, values in stacks.items()
    }
    figure = maps_figure(maps, Style("Density, mean over depth", 1 + _MAP_INCHES * len(maps), log=True))
    caption = f"The mean of the {one.kind} injections in the pool {one.name}, on one scale for all panels."
    return Picture.of(figure, caption, photo=False)


def pools_part(space: str, pools: Sequence[InjectionPool], pictures: Sequence[Picture], files: Sequence[str]) -> Part:
    facts = {f"{one.name}, {one.kind}": ", ".join(one.ids) for one in pools}
    return Part(f"Pools in {space}", facts, list(pictures), files=files, group=injections_in(space))
