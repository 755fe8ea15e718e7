"""Section numbers from the names of files, so that a missing file never shifts the sections after it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.io.files import split_extension
from bmcr_app.io.tiles.series import number_ranges


def _by_pattern(paths: Sequence[Path], pattern: str) -> list[int]:
    try:
        expression = re.compile(pattern)
    except re.error as error:
        raise UsageError(f"--number-pattern {pattern!r} is not a regular expression: {error}.") from None
    numbers = []
    for path in paths:
        match = expression.search(path.name) or expression.search(split_extension(path.name)[0])
        text = (match[1 if expression.groups else 0] or "") if match else ""
        if not text.isdecimal():
            raise DataError(
                f"--number-pattern {pattern!r} finds no number in {path}. Put its first group around the digits, "
                r"as in '_(\d+)\.tif', or move the file away."
            )
        numbers.append(int(text))
    return numbers


def counter_in_names(paths: Sequence[Path]) -> list[int] | None:
    """The one number in which the names differ, if there is exactly one."""
    numbers = [[int(digits) for digits in re.findall("[0-9]+", split_extension(path.name)[0])] for path in paths]
    if len({len(found) for found in numbers}) > 1:
        return None
    varying = [list(column) for column in zip(*numbers, strict=True) if len(set(column)) > 1]
    return varying[0] if len(varying) == 1 else None


def _check_distinct(paths: Sequence[Path], numbers: Sequence[int]) -> None:
    seen: dict[int, Path] = {}
    for path, number in zip(paths, numbers, strict=True):
        if seen.setdefault(number, path) != path:
            raise DataError(
                f"{seen[number]} and {path} are both section {number}. Remove or rename one, or, if they are "
                "channels, pick each with a file pattern in quotes."
            )


def section_numbers(paths: Sequence[Path], pattern: str | None, notes: list[str]) -> list[int]:
    """A number for each path, which are in natural order. One step of the numbers is one section spacing.

    Without a pattern, neighbours are one step apart, except where the names count evenly and skip a few.
    """
    if pattern is not None:
        numbers = _by_pattern(paths, pattern)
        _check_distinct(paths, numbers)
        return numbers
    if len(paths) < 2:
        return [1] * len(paths)
    if counter := counter_in_names(paths):
        _check_distinct(paths, counter)
    return numbers_by_counter(counter, paths, notes)


def numbers_by_counter(counter: Sequence[int] | None, paths: Sequence[Path], notes: list[str]) -> list[int]:
    """Section numbers from the number that varies in the names of the paths, where it counts evenly."""
    if counter:
        steps = np.diff(counter)
        step = int(steps.min())
        if step > 0 and not (steps % step).any() and (steps // step - 1).sum() <= len(paths) / 2:
            first = counter[0] if step == 1 else 1
            numbers = [first + (value - counter[0]) // step for value in counter]
            if skipped := sorted(set(range(counter[0], counter[-1], step)) - set(counter)):
                notes.append(f"The names in {paths[0].parent} skip {number_ranges(skipped, step)}: kept as a gap.")
            return numbers
    notes.append(
        f"The names in {paths[0].parent} are not numbered in even steps, so they are taken as consecutive sections, "
        f"from {paths[0].name} to {paths[-1].name}. If sections are missing or out of order, give --number-pattern."
    )
    return list(range(1, len(paths) + 1))
