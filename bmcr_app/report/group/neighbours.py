"""The part of the group's page that sets each injection beside those that are most like it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.injections import Injection
from bmcr_app.core.ratios import ratio
from bmcr_app.io.files import natural_key
from bmcr_app.report.comparison import row_label
from bmcr_app.report.flatmaps import Backdrop, SiteMark, flat_picture, maps_figure
from bmcr_app.report.group.views import injection_view, injections_in
from bmcr_app.report.links import View
from bmcr_app.report.page import Cell, Part, Picture
from bmcr_app.report.paper import Style
from bmcr_app.statistics.neighbours import Neighbour

_NAMED = 3
_MOST_PICTURES = 4
_FAINTEST = 1e-3

FlatInjection = tuple[Array, Array]
"""A value for each column of the flat map, and the site's place on it."""


def _ranked(neighbours: Sequence[Neighbour], rank: str) -> list[Neighbour]:
    return sorted((one for one in neighbours if getattr(one, rank)), key=lambda one: getattr(one, rank))


def _yours(found: Mapping[Injection, Sequence[Neighbour]]) -> list[Injection]:
    """All, if all are published."""
    own = [one for one in found if not one.is_published] or list(found)
    return sorted(own, key=lambda one: natural_key(one.id))


def side_by_side(
    space: str,
    found: Mapping[Injection, Sequence[Neighbour]],
    areas: Mapping[str, str],
    flat: Callable[[Injection], FlatInjection],
    backdrop: Backdrop,
) -> list[Picture]:
    """For the first few injections, the flat maps of each, of its nearest site and of its most similar pattern."""
    pictures, drawn = [], list[set[Injection]]()
    for one in _yours(found):
        roles: dict[Injection, list[str]] = {one: [one.kind]}
        for near in _ranked(found[one], "site_rank")[:1]:
            roles.setdefault(near.other, []).append(f"nearest, {near.distance_mm:.2f} mm")
        for alike in _ranked(found[one], "pattern_rank")[:1]:
            roles.setdefault(alike.other, []).append(f"most similar, {alike.cosine:.2f}")
        if set(roles) in drawn or len(drawn) == _MOST_PICTURES:
            continue
        drawn.append(set(roles))
        maps, sites = {}, {}
        for shown, said in roles.items():
            title, (values, place) = f"{row_label(shown.id, areas.get(shown.id))} ({'; '.join(said)})", flat(shown)
            relative = ratio(values, np.nanmax(values, initial=0) or 1)
            maps[title], sites[title] = (flat_picture(backdrop.flatmap, relative), backdrop), [SiteMark("", place)]
        figure = maps_figure(
            maps, Style("Density, relative to each map's maximum", limits=(_FAINTEST, 1), log=True), sites=sites
        )
        caption = (
            f"The ipsilateral flatmap of {one.id}, beside those of the nearest injection and the most similar pattern. "
            "Each map is scaled to its own maximum, so compare patterns and not strengths. Grey was not examined."
        )
        views = {shown.id: injection_view(space, shown.id, shown.kind, "flatmap") for shown in roles}
        pictures.append(Picture.of(figure, caption, photo=False).with_places(views))
    return pictures


def neighbours_part(
    space: str,
    found: Mapping[Injection, Sequence[Neighbour]],
    areas: Mapping[str, str],
    pictures: list[Picture],
    file: str,
) -> Part:
    def named(one: Injection) -> str:
        return row_label(one.id, areas.get(one.id))

    table: list[Sequence[str | Cell]] = [["Injection", "Kind", "Nearest sites", "Most similar patterns (cosine)"]]
    for one in _yours(found):
        near = [f"{named(it.other)} ({it.distance_mm:.2f} mm)" for it in _ranked(found[one], "site_rank")[:_NAMED]]
        alike = [f"{named(it.other)} ({it.cosine:.2f})" for it in _ranked(found[one], "pattern_rank")[:_NAMED]]
        own = Cell(named(one), link=injection_view(space, one.id, one.kind, "flatmap"))
        table.append([own, one.kind, ", ".join(near) or "n/a", ", ".join(alike) or "n/a"])
    text = (
        "Distances are measured after mirroring all sites into one hemisphere. Label around the injection site "
        "dominates the similarity of two patterns; to leave it out, set exclusion_mm under [group]. The Explorer can "
        "show the flatmaps of any of these injections side by side."
    )
    part = Part(f"Similar injections in {space}", pictures=pictures, table=table, paragraphs=[text], files=[file])
    part.view, part.group = View(space, "flatmap"), injections_in(space)
    return part
