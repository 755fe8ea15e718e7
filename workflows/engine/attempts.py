"""Guard a step, wherever it runs, and leave word if it fails."""

from __future__ import annotations

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from bmcr_app.core.errors import BmcrError, BusyError, DiskError
from bmcr_app.io.files import read_json, write_json
from bmcr_app.io.locks import SubjectLock


@dataclass(frozen=True)
class Failure:
    message: str
    exit_code: int

    @classmethod
    def of(cls, error: BaseException | None, step: str, details: Path) -> Failure:
        """`details` is the file that holds the traceback."""
        if isinstance(error, OSError):
            error = DiskError.of(error)
        if isinstance(error, MemoryError):
            error = BusyError(f"The step {step} ran out of memory. Run the same command again with fewer --nprocs.")
        if isinstance(error, BmcrError):
            return cls(str(error), error.exit_code)
        return cls(f"The step {step} broke because of a bug ({error!r}). Please report this, with {details}.", 1)


@dataclass(frozen=True)
class Attempt:
    """nipype buries exceptions in tracebacks, so the plain message goes to the file `note`."""

    lock: SubjectLock
    note: Path

    @contextmanager
    def __call__(self) -> Iterator[None]:
        try:
            with self.lock.shown():
                yield
        except Exception as error:
            failure, lines = Failure.of(error, self.note.stem, self.note), traceback.format_exc().splitlines()
            write_json(self.note, {"Message": failure.message, "ExitCode": failure.exit_code, "Traceback": lines})
            raise

    def failure(self) -> Failure | None:
        found = read_json(self.note) if self.note.is_file() else None
        return Failure(found["Message"], found["ExitCode"]) if found else None
