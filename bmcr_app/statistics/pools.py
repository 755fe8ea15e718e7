"""Pools: injections that the user names, by id, subject or injected area, to be taken together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.injections import KINDS, Injection, Kind
from bmcr_app.histology.retrograde.areas import find_area
from bmcr_app.spaces.templates import Atlas
from bmcr_app.statistics.matrices import POOLINGS, Matrix, pool


@dataclass(frozen=True)
class InjectionPool:
    """The members of a pool that have one kind of data."""

    name: str
    kind: Kind
    members: Sequence[Injection]

    @property
    def ids(self) -> list[str]:
        return [member.id for member in self.members]


def is_named(injection: Injection, word: str) -> bool:
    """Whether a pool's member is this injection's id or subject."""
    return injection.id in (word, f"sub-{word}") or injection.subject == word.removeprefix("sub-")


def choose_pool(
    name: str, words: Sequence[str], injections: Sequence[Injection], areas: Mapping[str, int], atlas: Atlas | None
) -> list[InjectionPool]:
    """Find the members of a pool.

    Parameters
    ----------
    name : str
    words : sequence of str
        Each is an injection's id, a subject, or an area, which stands for the injections into it.
    injections : sequence of Injection
    areas : mapping of str to int
        The injected area, by injection id.
    atlas : Atlas or None
        The one that those areas belong to.

    Returns
    -------
    list of InjectionPool
        One for each kind of data among the members.
    """
    indices = {word: find_area(atlas, word) if atlas else None for word in words}
    wanted_areas = {index for index in indices.values() if index}
    labels = [word for word, index in indices.items() if not index]
    members = [
        one for one in injections if areas.get(one.id) in wanted_areas or any(is_named(one, word) for word in labels)
    ]
    pools = [InjectionPool(name, kind, [one for one in members if one.kind == kind]) for kind in KINDS]
    return [one for one in pools if one.members]


def pooled_matrix(matrix: Matrix, pools: Sequence[InjectionPool]) -> Matrix | None:
    """Two rows for each pool that has members in the matrix: their maximum and their mean."""
    rows: dict[str, Array] = {}
    for one in pools:
        members = np.isin(matrix.rows, one.ids)
        if members.any():
            pooled = pool(matrix.values[members])
            rows |= {f"{one.name}_{how}": pooled[how] for how in POOLINGS}
    return Matrix(list(rows), matrix.columns, np.array(list(rows.values()))) if rows else None
