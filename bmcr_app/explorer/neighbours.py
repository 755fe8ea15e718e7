"""Each injection's nearest sites and most similar patterns, as the group level listed them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.io.tables.measurements import measured
from bmcr_app.io.tables.tabular import read_table

_NUMBERS = {"distance_mm": "distance", "cosine": "cosine", "site_rank": "siteRank", "pattern_rank": "patternRank"}
_ENDS = (("injection", "kind"), ("other", "other_kind"))


def _key(name: str, retrograde: bool) -> tuple[str, bool]:
    """The same for an injection's name here, such as `sub-01 DY`, and for its id, `sub-01_stain-DY`."""
    plain = re.sub(r"_stain-([A-Za-z0-9]+)(.*)", r"\2 \1", name)
    return re.sub(r"^.*/sub-(\w+) ", r"mbca-\1-", plain), retrograde


def neighbours(root: Path, space: str, injections: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Pairs of `injections`, which are a space's entries in the catalogue, by their places in that list.

    There are none without the group's table.
    """
    path = root / "group" / f"space-{space}_neighbours.tsv"
    if not (path.is_file() and path.resolve().is_relative_to(root)):
        return []
    table = read_table(path, (*_ENDS[0], *_ENDS[1], *_NUMBERS))
    numbers = {key: measured(table, column) for column, key in _NUMBERS.items()}
    places, pairs = {_key(one["name"], one["retrograde"]): place for place, one in enumerate(injections)}, []
    for row in range(len(table)):
        ends = [
            places.get(_key(table.columns[name][row], table.columns[kind][row] == "retrograde")) for name, kind in _ENDS
        ]
        if None not in ends:
            known = {key: float(values[row]) for key, values in numbers.items() if np.isfinite(values[row])}
            pairs.append({"of": ends[0], "other": ends[1], **known})
    return pairs
