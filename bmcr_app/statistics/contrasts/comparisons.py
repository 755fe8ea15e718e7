"""Which animals a contrast compares, and what it adjusts for. The animal is the unit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.participants import Column
from bmcr_app.statistics.contrasts.linear_model import Design

INJECTED_SIDE = "injected_side"
VOLUME = "injection volume"
_CONSTANT = 0.01
_LEAST_DOF = 2
_WHOLLY = 1 - 1e-6


@dataclass(frozen=True)
class Animal:
    """`site` is mirrored to the left, and `recovery` has the figures of the test with planted axons."""

    subject: str
    side: str
    volume_mm3: float | None = None
    site: tuple[float, ...] | None = None
    recovery: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Question:
    """What is asked of `participants.tsv`. `groups` are those to compare with the first, if the user chose any."""

    tested: Column
    groups: Sequence[str] = ()
    covariates: Sequence[Column] = ()
    pairs: Column | None = None
    by_volume: bool = True
    by_side: bool = False

    @property
    def is_continuous(self) -> bool:
        return bool(self.tested.numbers) and not self.groups and len(self.tested.levels) > 2

    @property
    def columns(self) -> list[Column]:
        return [self.tested, *self.covariates, *([self.pairs] if self.pairs else [])]

    def includes(self, subject: str) -> bool:
        """Whether it has a value in every column, and is in one of the chosen groups."""
        known = all(subject in column.words for column in self.columns)
        return known and (not self.groups or self.tested.words[subject] in self.groups)


@dataclass(frozen=True, eq=False)
class Comparison:
    """`group` over `reference`; both are empty for a continuous column. `rows` are its places among the animals.

    `adjusted` names the covariates, and `without_volume` says why the injection's volume is not among them.
    """

    title: str
    reference: str
    group: str
    rows: Array
    design: Design
    adjusted: Sequence[str]
    without_volume: str = ""

    @property
    def name(self) -> str:
        return f"{self.group} over {self.reference}" if self.group else f"each unit of {self.title}"

    @property
    def is_confounded(self) -> bool:
        """Whether pairs and covariates leave nothing of the tested column."""
        return self.design.explained() > _WHOLLY


def _coded(column: Column, subjects: Sequence[str]) -> Array:
    """(animals, terms): the amounts, or an indicator for each word but the first."""
    if column.numbers:
        return np.array([[column.numbers[subject]] for subject in subjects])
    words = np.array([column.words[subject] for subject in subjects])
    return (words[:, None] == np.unique(words)[1:]).astype(float)


def _with_volume(plain: Comparison, animals: Sequence[Animal]) -> Comparison:
    volumes = np.array([one.volume_mm3 or np.nan for one in animals])
    if np.isnan(volumes).all() or np.ptp(np.log(volumes)) < _CONSTANT:
        return plain
    if np.isnan(volumes).any():
        return replace(plain, without_volume="it is not known for every animal")
    design = replace(plain.design, covariates=np.column_stack([plain.design.covariates, np.log(volumes)]))
    if len(animals) - design.nuisance(np.arange(len(animals))).shape[1] - 1 < _LEAST_DOF:
        return replace(plain, without_volume="there are too few animals")
    adjusted = replace(plain, design=design, adjusted=[*plain.adjusted, VOLUME])
    if adjusted.is_confounded:
        return replace(
            plain, without_volume=f"it cannot be told from {plain.title}, and so may be the cause of a result"
        )
    return adjusted


def _comparison(question: Question, animals: Sequence[Animal], tested: Array, reference: str, group: str) -> Comparison:
    rows = np.flatnonzero(np.isfinite(tested))
    members = [animals[row] for row in rows]
    subjects = [one.subject for one in members]
    columns = list(question.covariates)
    if question.by_side:
        columns.append(Column("the injected side", {one.subject: one.side for one in members}))
    coded = {column.title: _coded(column, subjects) for column in columns}
    coded = {title: terms for title, terms in coded.items() if np.ptp(terms, axis=0).any()}
    pairs = [question.pairs.words[subject] if question.pairs else "" for subject in subjects]
    covariates = np.column_stack([np.empty((len(rows), 0)), *coded.values()])
    design = Design(tested[rows], covariates, np.unique(pairs, return_inverse=True)[1])
    plain = Comparison(question.tested.title, reference, group, rows, design, list(coded))
    return _with_volume(plain, members) if question.by_volume else plain


def comparisons(question: Question, animals: Sequence[Animal]) -> list[Comparison]:
    """The comparisons that answer a question.

    Parameters
    ----------
    question : Question
    animals : sequence of Animal
        Those that the question includes.

    Returns
    -------
    list of Comparison
        One for a continuous column. Else one for every two groups, the later over the earlier in alphabetical order,
        or for each chosen group over the first. Among more than two groups, one of a single animal is left out.
    """
    if question.is_continuous:
        amounts = np.array([question.tested.numbers[one.subject] for one in animals])
        return [_comparison(question, animals, amounts, "", "")] if len(set(amounts)) > 1 else []
    words = [question.tested.words[one.subject] for one in animals]
    levels = question.groups or question.tested.levels
    present = [level for level in levels if words.count(level) > (len(set(words)) > 2)]
    found = []
    for reference, group in combinations(present, 2):
        if not question.groups or reference == question.groups[0]:
            tested = np.array([{reference: 0, group: 1}.get(word, np.nan) for word in words])
            found.append(_comparison(question, animals, tested, reference, group))
    return found
