"""A column of `participants.tsv`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Column:
    """`words` has a cell for each subject that has a value. If the cells are amounts, `numbers` has them too."""

    title: str
    words: Mapping[str, str]
    numbers: Mapping[str, float] = field(default_factory=dict)

    @property
    def levels(self) -> list[str]:
        """The distinct words in alphabetical order, or in that of their amounts."""
        by_word = {word: self.numbers.get(subject, 0) for subject, word in self.words.items()}
        return sorted(by_word, key=lambda word: (by_word[word], word.casefold()))
