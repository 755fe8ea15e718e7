"""Mistakes that a user can mend. A message names the file, quotes the value and gives the fix.

Exit codes are those that the BIDS execution specification recommends.
"""

from __future__ import annotations

import errno


class BmcrError(Exception):
    """The base of all our errors. The commands show one as a plain message, and exit with its `exit_code`."""

    exit_code = 1


class InvalidDatasetError(BmcrError):
    """The folder is not a BIDS dataset, or a file in it has no BIDS name."""

    exit_code = 16


class UnknownLevelError(BmcrError):
    """The level is neither participant nor group."""

    exit_code = 17


class NoMatchError(BmcrError):
    """There is no such subject, or no such result. The message lists those there are."""

    exit_code = 18


class UsageError(BmcrError):
    """An argument or a setting is wrong, or more than one result fits it."""

    exit_code = 64


class DataError(BmcrError):
    """An input holds something that cannot be used."""

    exit_code = 65


class UnreadableError(DataError):
    """A file is damaged or cut short."""


class MissingInputError(BmcrError):
    """A file or a folder does not exist."""

    exit_code = 66


class OutputError(BmcrError):
    """The output cannot be created."""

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
    """Try again: the subject is in use, a worker was killed, memory ran out, or a download broke off."""

    exit_code = 75


class DataWarning(UserWarning):
    """A doubt about an input or a result. The commands print it, and Python shows it as a warning."""
