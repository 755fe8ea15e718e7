"""How a long call tells its caller what it is doing, without knowing of a terminal."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any


def _ignore(_line: str) -> None:
    pass


def _untracked(items: Sequence[Any], _title: str) -> Iterable[Any]:
    return items


@dataclass(frozen=True)
class Feedback:
    """`say` takes a line of news, `warn` a warning, and `track` wraps a long loop with a title, to show progress.

    `fail` takes the error of one subject or step, after which the others go on.
    """

    say: Callable[[str], None] = _ignore
    warn: Callable[[str], None] = warnings.warn
    track: Callable[[Sequence[Any], str], Iterable[Any]] = _untracked
    fail: Callable[[str], None] = _ignore

    def warn_all(self, messages: Iterable[str]) -> None:
        for message in messages:
            self.warn(message)


QUIET = Feedback()
"""Shows nothing but warnings, as Python's own."""
