"""Phrases that messages share."""

from __future__ import annotations

from collections.abc import Sequence

_MOST_NAMED = 8


def listed(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    shown = ", ".join(names[:_MOST_NAMED])
    more = len(names) - _MOST_NAMED
    return f"{shown} and {more} more" if more > 0 else shown


def there_are(count: int) -> str:
    return "there is 1" if count == 1 else f"there are {count}"


def counted(count: int, noun: str) -> str:
    """As in "1 section" and "1,200 cells"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
