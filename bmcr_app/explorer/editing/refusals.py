"""Why a change was not saved, as the page is told it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from bmcr_app.core.errors import BmcrError

Code = Literal["invalid", "token", "forbidden", "unknown", "changed", "too-large", "unreadable", "failed"]
_STATUSES: dict[Code, int] = {
    "invalid": 400,
    "token": 401,
    "forbidden": 403,
    "unknown": 404,
    "changed": 409,
    "too-large": 413,
    "unreadable": 422,
    "failed": 500,
}


class RefusalError(Exception):
    """Nothing was written. The message is a sentence for the user, and the `code` tells the page what to do."""

    def __init__(self, message: str, code: Code = "invalid") -> None:
        super().__init__(message)
        self.code, self.status = code, _STATUSES[code]


@contextmanager
def ignoring_mistakes(told: list[str] | None = None) -> Iterator[None]:
    """One file that cannot be read must not keep the user from correcting with the others."""
    try:
        yield
    except BmcrError as error:
        if told is not None:
            told.append(str(error))


@contextmanager
def as_refusals() -> Iterator[None]:
    try:
        yield
    except BmcrError as error:
        raise RefusalError(str(error), "unreadable") from error
    except OSError as error:
        raise RefusalError(f"{error.filename or 'Saving failed'}: {error.strerror or error}.", "failed") from error
