"""Typed results as JSON. Paths are relative, and no class is named, so both the folder and the code can move."""

from __future__ import annotations

import dataclasses
import os
import typing
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np


def encode(value: Any, folder: Path) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(item, folder) for item in value]
    if isinstance(value, tuple):
        return {"$tuple": encode(list(value), folder)}
    if isinstance(value, Path):
        return {"$path": os.path.relpath(value, folder)}
    if isinstance(value, np.ndarray):
        return {"$array": [value.ravel().tolist(), value.dtype.name, list(value.shape)]}
    if dataclasses.is_dataclass(value):
        return {"$fields": {item.name: encode(getattr(value, item.name), folder) for item in dataclasses.fields(value)}}
    if not isinstance(value, Mapping):
        raise TypeError(f"A {type(value).__name__} cannot be a step's result. Give plain values, paths or dataclasses.")
    if all(isinstance(key, str) and not key.startswith("$") for key in value):
        return {key: encode(item, folder) for key, item in value.items()}
    return {"$items": [[encode(key, folder), encode(item, folder)] for key, item in value.items()]}


def _dataclasses_in(hint: Any) -> Iterator[Any]:
    if dataclasses.is_dataclass(hint):
        yield hint
    for inner in hint if isinstance(hint, list) else typing.get_args(hint):
        yield from _dataclasses_in(inner)


@cache
def _hints_of(kind: type) -> dict[str, Any]:
    return typing.get_type_hints(kind)


def _instance(stored: dict[str, Any], hint: Any, folder: Path) -> Any:
    for kind in _dataclasses_in(hint):
        if stored.keys() == {item.name for item in dataclasses.fields(kind)}:
            return kind(**{name: decode(item, _hints_of(kind)[name], folder) for name, item in stored.items()})
    raise TypeError(f"The declared type {hint} names no dataclass with the fields {', '.join(stored)}.")


def decode(stored: Any, hint: Any, folder: Path) -> Any:
    """`hint` is an annotation, or a list of them, that names the dataclasses that may occur."""
    match stored:
        case list():
            return [decode(item, hint, folder) for item in stored]
        case {"$tuple": items}:
            return tuple(decode(items, hint, folder))
        case {"$path": name}:
            return Path(os.path.normpath(folder / name))
        case {"$array": [values, dtype, shape]}:
            return np.array(values, dtype).reshape(shape)
        case {"$fields": values}:
            return _instance(values, hint, folder)
        case {"$items": pairs}:
            return dict(decode(pairs, hint, folder))
        case dict():
            return {key: decode(item, hint, folder) for key, item in stored.items()}
    return stored
