"""One run at a time on a subject, by locks that end with their process however it ends."""

from __future__ import annotations

import fcntl
import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import filelock

from bmcr_app.core.errors import BusyError

_PATIENCE_S = 3.0


# filelock locks our own descriptors. Its `FileLock` fails or leaves a marker where a file system has no locks, and the
# marker of a killed job would then hold off every later run (tests/app/test_stopping.py).
def _try_exclusive(descriptor: int) -> bool:
    return filelock.lock_descriptor(descriptor, blocking=False)


def _try_shared(descriptor: int) -> bool:
    """filelock's shared locks are SQLite databases, which are unsafe on a cluster's file systems."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _lock(stream: IO[str], attempt: Callable[[int], bool], patience_s: float = 0.0) -> bool:
    deadline = time.monotonic() + patience_s
    with suppress(OSError):  # some network file systems have no locks; there the later run's token stops the earlier
        while not attempt(stream.fileno()):
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.05)
    return True


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Wait for other processes that make a brief change in this folder. It leaves no file there."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems cannot lock a folder
            filelock.lock_descriptor(descriptor)
        yield
    finally:
        os.close(descriptor)


@dataclass(frozen=True)
class SubjectLock:
    """A run's right to write. Its steps may outlive it, as jobs on a cluster do, so each shows the claim first."""

    path: Path
    token: str

    @contextmanager
    def shown(self) -> Iterator[None]:
        with self.path.open() as stream:
            if not _lock(stream, _try_shared, _PATIENCE_S) or stream.read() != self.token:
                raise BusyError("The run that this step belongs to has ended, or another has taken its place.")
            yield


def token_path(folder: Path, label: str) -> Path:
    """The file that each run writes when it takes its lock."""
    return folder / f".{label}.steps"


@contextmanager
def lock_subject(folder: Path, label: str, where: object) -> Iterator[SubjectLock]:
    """The locks are kept in `folder`. `where` is the place to name in a refusal."""
    folder.mkdir(parents=True, exist_ok=True)
    own = SubjectLock(token_path(folder, label), uuid.uuid4().hex)
    with (folder / f".{label}.lock").open("a") as lock:
        if not _lock(lock, _try_exclusive):
            raise BusyError(f"Another process is working on {label} in {where}. Wait for it to end.")
        with own.path.open("w") as steps:  # emptied, so that no more steps of an earlier run can begin
            if not _lock(steps, _try_exclusive, _PATIENCE_S):
                raise BusyError(
                    f"Jobs of a stopped run are still working on {label} in {where}. Wait for them, or cancel them."
                )
            steps.write(own.token)
        yield own
