"""The traits with which a step declares its inputs and results."""

from __future__ import annotations

import types
import typing
from pathlib import Path
from typing import Any

from nipype.interfaces import base
from nipype.interfaces.base import traits
from traits.trait_type import TraitType


class FileName(str):
    """A path on an edge. Other people's nodes expect text; our steps get it back as a `Path`."""

    __slots__ = ()


def as_python(value: Any) -> Any:
    """A trait's value with `Path` for files, and None for what is undefined."""
    if isinstance(value, FileName):
        return Path(value)
    if isinstance(value, dict):
        return {key: as_python(item) for key, item in value.items()}
    if isinstance(value, list):
        return [as_python(item) for item in value]
    if type(value) is tuple:
        return tuple(as_python(item) for item in value)
    return value if base.isdefined(value) else None


class File(base.File):
    """A file, which stands for its name and content. It is mandatory unless said otherwise."""

    def __init__(self, *, mandatory: bool = True, **metadata: Any) -> None:
        super().__init__(mandatory=mandatory or None, **metadata)

    def validate(self, spec: Any, name: str, value: Any, return_pathlike: bool = False) -> FileName:
        return FileName(super().validate(spec, name, value))


class Directory(base.Directory):
    """A folder, which stands for all that is in it. A store that other steps write into must be `nohash=True`."""

    def __init__(self, *, mandatory: bool = True, **metadata: Any) -> None:
        super().__init__(mandatory=mandatory or None, **metadata)

    def validate(self, spec: Any, name: str, value: Any, return_pathlike: bool = False) -> FileName:
        return FileName(super().validate(spec, name, value))


def _outer_classes(hint: Any) -> tuple[type, ...]:
    origin = typing.get_origin(hint) or hint
    if origin in (types.UnionType, typing.Union):
        return tuple(kind for option in typing.get_args(hint) for kind in _outer_classes(option))
    if origin is float:
        return (float, int)
    return (origin,) if isinstance(origin, type) and origin is not Any else (object,)


class Value(TraitType):
    """A value of the annotated type, such as `Value(Grid)` or `Value(dict[str, Path] | None)`.

    It is mandatory unless it may be None. Only the outermost type is checked. Paths inside it count as files.
    """

    def __init__(self, hint: Any, **metadata: Any) -> None:
        self.hint = hint
        self.classes = _outer_classes(hint)
        self.info_text = f"a value of type {getattr(hint, '__name__', hint)}"
        super().__init__(**{"mandatory": type(None) not in self.classes or None, **metadata})

    def validate(self, spec: Any, name: str, value: Any) -> Any:
        if not isinstance(Path(value) if isinstance(value, FileName) else value, self.classes):
            self.error(spec, name, value)
        return value


class PerSection(Value):
    """A dictionary by section number. The step sees, or gives, the entry of one section; a missing one is None."""

    def __init__(self, hint: Any, **metadata: Any) -> None:
        super().__init__(dict[int, hint] | None, per_section=True, **metadata)


class Unhashed:
    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """nipype's cache is not used, and its hash would write out every tile's name."""
        return [], "0"


class Inputs(Unhashed, base.BaseInterfaceInputSpec):
    """Every input is part of the fingerprint, unless it is declared with `nohash=True`."""

    use_gpu = traits.Bool(nohash=True, desc="tells nipype's scheduler that the step takes a GPU")


class Results(base.TraitedSpec):
    warnings = traits.List(traits.Str, desc="for the terminal and the report")


def inner_traits(trait: Any) -> list[Any]:
    """The type of a trait, and those of all that it contains."""
    kind = trait.trait_type
    return [kind, *(found for inner in kind.inner_traits() for found in inner_traits(inner))] if kind else []
