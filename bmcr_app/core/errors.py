"""Mistakes that a user can mend. A message names the file, quotes the value and gives the fix.

Exit codes are those that the BIDS execution specification recommends.
"""

from __future__ import annotations

import errno


class BmcrError(Exception):
    """Shown as one plain message, with no traceback."""

    exit_code = 1


class InvalidDatasetError(BmcrError):
    exit_code = 16


class UnknownLevelError(BmcrError):
    exit_code = 17


class NoMatchError(BmcrError):
    exit_code = 18


class UsageError(BmcrError):
    exit_code = 64


class DataError(BmcrError):
    exit_code = 65


class UnreadableError(DataError):
    """A file is damaged or cut short. A stage that can leave a gap catches this."""


class MissingInputError(BmcrError):
    exit_code = 66


class OutputError(BmcrError):
    exit_code = 73


class DiskError(BmcrError):
    """The operating system could not read or write."""

    exit_code = 74

    @classmethod
    def of(cls, error: OSError) -> DiskError:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        fix = " Free some disk space, and run the same command again." if full else ""
        return cls(f"{error.filename or 'Reading or writing failed'}: {error.strerror or error}.{fix}")


class BusyError(BmcrError):
    exit_code = 75


class DataWarning(UserWarning):
    """A doubt about a user's file, from a reader that has no other way to tell. Commands print it as a warning."""
