"""The table of each injection's nearest sites and most similar patterns, and their flat maps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache

from bmcr_app.core.injections import Injection
from bmcr_app.report.flatmaps import backdrop_of
from bmcr_app.report.group.neighbours import FlatInjection, neighbours_part, side_by_side
from bmcr_app.report.page import Part
from bmcr_app.spaces.templates import Template, main_atlas
from bmcr_app.statistics.matrices import pool
from bmcr_app.statistics.neighbours import MOST_LISTED, Neighbour
from bmcr_app.statistics.similarity import flat_places
from bmcr_app.workflows.comparison.stacks import InjectionStacks, MirroredCortex
from bmcr_app.workflows.comparison.step import GroupWriter, Sources

_COLUMNS = {
    "injection": "The injection's id, as in the matrices.",
    "kind": "Anterograde or retrograde.",
    "other": "An injection whose site is near, or whose pattern is similar.",
    "other_kind": "Its kind.",
    "other_area": "Its injected area.",
    "distance_mm": "Between the two centres, both mirrored to one hemisphere.",
    "cosine": "The similarity of the two patterns.",
    "site_rank": f"1 for the nearest site; n/a beyond {MOST_LISTED}.",
    "pattern_rank": f"1 for the most similar pattern; n/a beyond {MOST_LISTED}.",
}


def neighbours_parts(
    writer: GroupWriter,
    template: Template,
    found: Mapping[Injection, Sequence[Neighbour]],
    areas: Mapping[str, str],
    sources: Sources,
    cortex: MirroredCortex | None,
    stacks: Sequence[InjectionStacks],
) -> list[Part]:
    """Write the table. Returns the page's part, if any injection has a neighbour. `stacks` are those on `cortex`."""
    if not found:
        return []
    rows = (
        vars(near)
        | {"injection": one.id, "kind": one.kind}
        | {"other": near.other.id, "other_kind": near.other.kind, "other_area": areas.get(near.other.id)}
        for one, own in found.items()
        for near in own
    )
    path, text = writer.path("neighbours.tsv", space=template.name), "The nearest sites and most similar patterns."
    link, pictures, stacked = (
        writer.table(path, rows, _COLUMNS, text, sources),
        [],
        {one.injection: one for one in stacks},
    )
    if cortex and stacked:

        @cache
        def flat(one: Injection) -> FlatInjection:
            values = cortex.values(stacked.get(one) or InjectionStacks(one, {}, {}, None), "ipsi")
            return pool(values.T)["mean"], flat_places(cortex.flatmap, one.mirrored_position(template.midline)[None])[0]

        backdrop = backdrop_of(template, cortex.flatmap, main_atlas(template))
        pictures = side_by_side(template.name, found, areas, flat, backdrop)
    return [neighbours_part(template.name, found, areas, pictures, link)]
