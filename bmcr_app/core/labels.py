"""The names, colours and hierarchy of an atlas's regions."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class LabelTable:
    """What is known of each region id. Colours are `#rrggbb`.

    `parents` are ids of the next coarser level: `coarser` if the same file holds it, or else the atlas named `parent`.
    """

    names: dict[int, str] = field(default_factory=dict)
    abbreviations: dict[int, str] = field(default_factory=dict)
    colours: dict[int, str] = field(default_factory=dict)
    parent: str = ""
    parents: dict[int, int] = field(default_factory=dict)
    coarser: LabelTable | None = None
    title: str = ""

    def only(self, ids: Collection[int]) -> LabelTable:
        kept: dict[str, Any] = {
            key: {index: value for index, value in getattr(self, key).items() if index in ids}
            for key in ("names", "abbreviations", "colours", "parents")
        }
        return replace(self, **kept)
