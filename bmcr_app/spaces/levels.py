"""Nested atlases. Each level is an atlas of its own, whose regions name their parents in the next coarser one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.label_arrays import count_pairs, region_ids, renumber
from bmcr_app.core.labels import SUMMARY, LabelTable
from bmcr_app.core.volume import Volume
from bmcr_app.io.tables.label_tables import own_words
from bmcr_app.spaces.templates import Atlas, Template

NESTED = 0.75
"""The least share of a region that lies in its parent. Published levels were smoothed apart: the NIH's keep 93%."""


def merge_labels(labels: Volume, parents: Mapping[int, int]) -> Volume:
    """Each region under its parent's id, or 0 if it has none."""
    return labels.with_data(renumber(labels.data, parents))


def overlaps(fine: Volume, coarse: Volume) -> dict[int, tuple[int, float]]:
    """For each fine region, the coarse id (or 0) that holds most of it, and that share. They are on one grid."""
    sizes, largest = Counter[int](), dict[int, tuple[int, int]]()
    for (index, other), count in count_pairs(fine.data, coarse.data).items():
        sizes[index] += count
        largest[index] = max(largest.get(index, (0, 0)), (count, other))
    return {index: (other, count / sizes[index]) for index, (count, other) in sorted(largest.items()) if index}


def nest(fine: Atlas, name: str, coarse: Atlas) -> Atlas:
    """The fine atlas with parents in the coarse one, which is called `name`, by where its regions lie."""
    found = overlaps(fine.labels, coarse.labels)
    index, (parent, share) = min(found.items(), key=lambda item: item[1][1])
    if share < NESTED or not any(parent for parent, _ in found.values()):
        where = coarse.name_of(parent) if parent else "no region"
        raise DataError(
            f"The atlas {name} is not a coarser level: {share:.0%} of {fine.name_of(index)} lies in {where} of it. "
            "Choose an atlas whose regions each hold whole regions of the first."
        )
    return replace(fine, parent=name, parents={index: parent for index, (parent, _) in found.items() if parent})


def coarser_levels(template: Template, name: str) -> dict[str, dict[int, int]]:
    """For each level above an atlas, nearest first, the id that each of the atlas's regions has there."""
    levels: dict[str, dict[int, int]] = {}
    table = template.label_table(name)
    ids = {index: index for index in table.names}
    while table.parent in template.atlases and table.parent not in (name, *levels):
        ids = levels[table.parent] = {index: table.parents[at] for index, at in ids.items() if at in table.parents}
        table = template.label_table(table.parent)
    return levels


def _level_name(name: str, table: LabelTable, coarser: LabelTable) -> str:
    """`vM` above `vH`, `NIHvM` above `NIHvH` or `NIH`, and `AreasParent` above `Areas`."""
    if table.lineages:
        return name + SUMMARY
    own, other = ("".join(own_words(one.title, [two.title])) for one, two in ((table, coarser), (coarser, table)))
    stem = name[: -len(own)] if own and name.casefold().endswith(own.casefold()) else name
    return (stem + (other.capitalize() if other.islower() else other or "Parent"))[:64]


def _was_merged(template: Template, name: str) -> bool:
    """Whether an atlas is no more than another one's regions merged, so that nothing is lost by making it again."""
    tables = {child: template.label_table(child) for child in template.atlases}
    return any(
        np.array_equal(merge_labels(template.atlas(child).labels, table.parents).data, template.atlas(name).labels.data)
        for child, table in tables.items()
        if table.parent == name
    )


def with_levels(given: Mapping[str, tuple[Volume, LabelTable]], template: Template) -> dict[str, Atlas]:
    """The given atlases, and the coarser levels of their tables that neither they nor the template have an image of."""
    atlases: dict[str, Atlas] = {}
    waiting = dict(given)
    while len(atlases) < len(waiting):
        name = next(name for name in waiting if name not in atlases)
        labels, table = waiting[name]
        if coarser := table.coarser:
            same = (other for other, (_, its) in waiting.items() if its == coarser and other != name)
            parent = next(same, None) or _level_name(name, table, coarser)
            if parent not in waiting and (parent not in template.atlases or _was_merged(template, parent)):
                waiting[parent] = merge_labels(labels, table.parents), coarser
            table = replace(table, parent=parent)
        if coarser or table.lineages or name not in given:  # a tree also lists the regions that only hold others
            table = table.only(set(region_ids(labels.data)))
        atlases[name] = Atlas.of(labels, table)
    return atlases
