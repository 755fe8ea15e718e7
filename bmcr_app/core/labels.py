"""The names, colours and hierarchy of an atlas's regions."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

SUMMARY = "summary"
"""Ends the name of the atlas that an ontology's summary structures make, as in `CCFsummary`."""


@dataclass(frozen=True)
class LabelTable:
    """What is known of each region id. Colours are `#rrggbb`.

    `parents` are ids of the next coarser level: `coarser` if the same file holds it, or else the atlas named `parent`.
    An ontology has `lineages`: the ids from its root down to each region.
    """

    names: dict[int, str] = field(default_factory=dict)
    abbreviations: dict[int, str] = field(default_factory=dict)
    colours: dict[int, str] = field(default_factory=dict)
    parent: str = ""
    parents: dict[int, int] = field(default_factory=dict)
    coarser: LabelTable | None = None
    title: str = ""
    lineages: dict[int, tuple[int, ...]] = field(default_factory=dict)
    citation: str = ""

    def grouped_by(self, structures: Collection[int]) -> dict[int, int]:
        """For each region of an ontology that is or lies in one of the structures, the smallest that holds it."""
        holding = {index: [above for above in line if above in structures] for index, line in self.lineages.items()}
        return {index: found[-1] for index, found in holding.items() if found}

    def only(self, ids: Collection[int]) -> LabelTable:
        kept: dict[str, Any] = {
            key: {index: value for index, value in getattr(self, key).items() if index in ids}
            for key in ("names", "abbreviations", "colours", "parents")
        }
        return replace(self, **kept)
