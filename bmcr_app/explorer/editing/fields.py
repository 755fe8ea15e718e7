"""The values of what the page sends, each checked."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

from bmcr_app.core.geometry import Grid
from bmcr_app.explorer.editing.refusals import RefusalError

_DECIMALS_MM = 4


def _refuse(given: Mapping[str, Any], key: str, expected: str) -> RefusalError:
    stated = f"is {str(given[key])[:60]!r}" if key in given else "is missing"
    return RefusalError(f"The edit was not saved: its {key} {stated}, and must be {expected}.")


def is_number(value: Any) -> bool:
    return (type(value) is int and abs(value) < 2**53) or (type(value) is float and math.isfinite(value))


def number(given: Mapping[str, Any], key: str) -> float:
    if not is_number(given.get(key)):
        raise _refuse(given, key, "a number")
    return float(given[key])


def whole(given: Mapping[str, Any], key: str, lowest: int, highest: int) -> int:
    if not is_number(value := given.get(key)) or value != int(given[key]) or not lowest <= given[key] <= highest:
        raise _refuse(given, key, f"a whole number from {lowest} to {highest}")
    return int(given[key])


def section(given: Mapping[str, Any], numbers: Collection[int]) -> int:
    if not is_number(given.get("section")) or given["section"] not in numbers:
        raise _refuse(given, "section", f"the number of one that there is, from {min(numbers)} to {max(numbers)}")
    return int(given["section"])


def choice(given: Mapping[str, Any], key: str, choices: tuple[Any, ...]) -> Any:
    if given.get(key) not in choices:
        raise _refuse(given, key, " or ".join(map(str, choices)))
    return given.get(key)


def text(given: Mapping[str, Any], key: str, longest: int) -> str:
    if not isinstance(value := given.get(key) or "", str) or len(value) > longest or "\0" in value:
        raise _refuse(given, key, f"a text of at most {longest:,} characters")
    return " ".join(value.split())


def point(given: Mapping[str, Any], key: str, grid: Grid) -> list[float]:
    """RAS millimetres, inside a grid."""
    value = given.get(key)
    if not isinstance(value, list) or len(value) != 3 or not all(map(is_number, value)):
        raise _refuse(given, key, "three numbers")
    rounded = [round(float(one), _DECIMALS_MM) for one in value]
    if (
        abs(grid.to_index(rounded) + 0.5 - [size / 2 for size in grid.shape]) > [size / 2 for size in grid.shape]
    ).any():
        raise _refuse(given, key, "a place inside the image")
    return rounded
