"""What all public functions share: how they warn, how they fail, and how they check plain arguments."""

from __future__ import annotations

import functools
import inspect
import os
import re
import sys
import warnings
from collections.abc import Callable, Collection, Iterable
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ParamSpec, TypeAlias, TypeVar

import bmcr_app
from bmcr_app.core.errors import BmcrError, DataWarning, DiskError, UsageError
from bmcr_app.core.feedback import Feedback

P = ParamSpec("P")
T = TypeVar("T")
PathLike: TypeAlias = str | os.PathLike[str]

DEVICES = ("auto", "cpu", "cuda")
_PACKAGE = str(Path(bmcr_app.__file__).parent) + os.sep
_SEEDS = 2**31
_KEYWORDS = {
    "pixel-size": "pixel_size_um",
    "radius": "radius_um",
    "min-volume": "min_volume_mm3",
    "xfm": "transform",
    "from": "source",
    "to": "target",
}
_COMMAND_OR_FLAG = re.compile(r"`[^`]*`|(?<![^\s(])--([a-z][a-z-]*)(?: (L|R|auto|cpu|cuda|classical)\b)?")
_parameters: ContextVar[Collection[str]] = ContextVar("parameters", default=())


def _in_python_terms(text: str) -> str:
    """Messages are shared with the commands, so they name flags. Those that the call has as keywords are renamed."""

    def rename(match: re.Match[str]) -> str:
        keyword = match[1] and _KEYWORDS.get(match[1], match[1].replace("-", "_"))
        if keyword not in _parameters.get():
            return match[0]
        return f'{keyword}="{match[2]}"' if match[2] else f"`{keyword}`"

    return _COMMAND_OR_FLAG.sub(rename, text)


def warn(text: str) -> None:
    """A `DataWarning` that points at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(_in_python_terms(text), DataWarning, stacklevel=level)


WARNING = Feedback(warn=warn)


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Let a function's errors name its keywords, and turn those of the operating system into ours."""
    parameters = tuple(inspect.signature(function).parameters)

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        token = _parameters.set(parameters)
        try:
            return function(*arguments, **keywords)
        except BmcrError as error:
            error.args = (_in_python_terms(str(error)),)
            raise
        except OSError as error:
            raise DiskError.of(error) from error
        finally:
            _parameters.reset(token)

    return call


def is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


def as_path(given: Any, name: str) -> Path:
    """With `~` expanded, as a shell would have done."""
    if not is_path(given):
        raise UsageError(f"`{name}` is a {type(given).__name__}, but a path is needed.")
    return Path(given).expanduser()


def path_or_none(given: Any, name: str) -> Path | None:
    return None if given is None else as_path(given, name)


def as_words(given: Any) -> list[str] | None:
    """One word stands for a list of it, and not for its letters."""
    if given is None:
        return None
    return [str(one) for one in given] if isinstance(given, Iterable) and not is_path(given) else [str(given)]


def check_choice(given: object, name: str, choices: Collection[str | None]) -> None:
    if not isinstance(given, str | None) or given not in choices:
        raise UsageError(f"`{name}` is {given!r}. Choose from: {', '.join(filter(None, choices))}.")


def as_number(given: Any, name: str, *, above: float = -float("inf"), below: float = float("inf")) -> float:
    if isinstance(given, bool) or not isinstance(given, Real) or not above < float(given) < below:
        limits = (f" {word} {limit:g}" for word, limit in (("above", above), ("below", below)) if abs(limit) < 1e300)
        raise UsageError(f"`{name}` is {given!r}, but must be a number{' and'.join(limits)}.")
    return float(given)


def as_count(given: Any, name: str, *, least: int = 1, most: float = float("inf")) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral) or not least <= int(given) <= most:
        span = f"of {least} or more" if most == float("inf") else f"from {least} to {most}"
        raise UsageError(f"`{name}` is {given!r}, but must be a whole number {span}.")
    return int(given)


def as_seed(given: Any) -> int:
    return as_count(given, "random_seed", least=0, most=_SEEDS - 1)
