"""Why a change was not saved, as the page is told it."""

from __future__ import annotations

from typing import Literal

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
