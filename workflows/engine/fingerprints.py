"""What a step was made from, told twice: quickly by sizes and times, and surely by content.

A copy has new times, so the content decides wherever the quick look differs. No absolute path takes part, so folders
can move.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.io.bids.names import Names
from bmcr_app.io.files import file_digest, is_stray

_BLOCK_BYTES = 2**18
_READERS = 4
_FEW_FILES = 16
_SMALL_ARRAY = 16
_SMALL_FILE_BYTES = 2**20
_SHORT_TEXT = 1000


@dataclass(frozen=True)
class ManyFiles:
    """Raw files too many or too large to read at each run. They are read only once their size or time changes."""

    paths: Sequence[str | Path]


def size_and_time(file: str | Path) -> list[int] | None:
    try:
        status = os.stat(file)  # noqa: PTH116  (a million tiles)
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


def checksum(file: str | Path) -> int | None:
    """The CRC-32 of a whole file, which keeps up with a disk and misses one accidental change in four billion."""
    from imagecodecs import zlibng_crc32  # five times as fast as zlib's

    value = 0
    try:
        with open(file, "rb", buffering=0) as stream:  # noqa: PTH123
            while block := stream.read(_BLOCK_BYTES):
                value = zlibng_crc32(block, value)
    except OSError:
        return None
    return value


@lru_cache(maxsize=4096)
def _remembered_checksum(file: str | Path, *_identity: int) -> int | None:
    return checksum(file)


def _input_checksum(file: str | Path) -> int | None:
    """A stack is an input of each of its thousands of planes, and is read once in a process."""
    try:
        status = os.stat(file)  # noqa: PTH116
    except OSError:
        return None
    if status.st_size < _SMALL_FILE_BYTES:
        return checksum(file)
    return _remembered_checksum(file, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def checksums(files: Sequence[str | Path], of: Callable[[str | Path], int | None] = checksum) -> list[int | None]:
    if len(files) < _FEW_FILES:
        return [of(file) for file in files]
    with ThreadPoolExecutor(_READERS) as readers:
        return list(readers.map(of, files))


@lru_cache(maxsize=4096)
def _remembered_digest(path: Path, *_identity: int) -> str:
    return file_digest(path)


def content_digest(path: Path) -> str | None:
    """A large file is read once in a process, however many steps use it."""
    if not path.is_file():
        return None
    status = path.stat()
    if status.st_size < _SMALL_FILE_BYTES:
        return file_digest(path)
    return _remembered_digest(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def digest(value: Any) -> str:
    """Of a value that JSON can hold."""
    return hashlib.sha1(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _files_below(folder: Path) -> list[Path]:
    found = []
    for top, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not is_stray(name)]
        found += [Path(top, name) for name in names if not is_stray(name)]
    return sorted(found)


def _base_names(files: Iterable[str | Path]) -> list[str]:
    return [os.fspath(file).rpartition(os.sep)[2] for file in files]


def _plain(value: Any, of_files: Callable[[Path | ManyFiles], Any]) -> Any:
    """A value as JSON can hold it, with what `of_files` says in the place of each file."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Path) and value.is_dir():
        files = _files_below(value)
        return [[file.relative_to(value).as_posix() for file in files], of_files(ManyFiles(files))]
    if isinstance(value, Path | ManyFiles):
        return of_files(value)
    if isinstance(value, Names):  # its root is a place to write to
        return dict(value.entities)
    if dataclasses.is_dataclass(value):
        compared = (item.name for item in dataclasses.fields(value) if item.compare)
        return {name: _plain(getattr(value, name), of_files) for name in compared}
    if isinstance(value, Mapping):
        return {str(_plain(key, of_files)): _plain(item, of_files) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.size > _SMALL_ARRAY and value.dtype != object:
        return [list(value.shape), value.dtype.str, hashlib.sha1(value.tobytes()).hexdigest()]
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist(), of_files)
    if isinstance(value, set | frozenset):
        return [_plain(item, of_files) for item in sorted(value)]
    if isinstance(value, list | tuple | range):
        return [_plain(item, of_files) for item in value]
    raise TypeError(f"A {type(value).__name__} cannot be a step's input. Pass plain values, paths or dataclasses.")


def paths_in(value: Any) -> list[Path]:
    """The single files that are part of a value."""
    found: list[Path | ManyFiles] = []
    _plain(value, found.append)
    return [path for path in found if isinstance(path, Path)]


class Fingerprint:
    """Of one input. A `Path` stands for its name and content, and a dataclass for the fields that it compares."""

    def __init__(self, value: Any) -> None:
        self._value = value
        self._sizes: list[int] = []
        described = _plain(value, self._stamp)
        is_short = not self._sizes and len(text := json.dumps(described)) < _SHORT_TEXT
        # Settings are kept as they are, so that a run can say which of them changed.
        self.settings = json.loads(text) if is_short and dataclasses.is_dataclass(value) else None
        self.quick = digest(described)

    @property
    def bytes(self) -> int:
        """What must be read to know the content."""
        return sum(self._sizes)

    @property
    def has_files(self) -> bool:
        return bool(self._sizes)

    def _stamp(self, files: Path | ManyFiles) -> Any:
        if isinstance(files, ManyFiles):
            stamps = [size_and_time(file) for file in files.paths]
            self._sizes.append(sum(stamp[0] for stamp in stamps if stamp))
            return [_base_names(files.paths), stamps]
        if not files.is_file():
            self._sizes.append(0)
            return [files.name, None]
        status = files.stat()
        self._sizes.append(status.st_size)
        if status.st_size < _SMALL_FILE_BYTES:  # it may be edited twice within a tick of the clock
            return [files.name, file_digest(files)]
        return [files.name, status.st_size, status.st_mtime_ns, status.st_ctime_ns]

    @cached_property
    def content(self) -> str:
        def read(files: Path | ManyFiles) -> Any:
            if isinstance(files, ManyFiles):
                return [_base_names(files.paths), checksums(files.paths, _input_checksum)]
            return [files.name, content_digest(files)]

        return digest(_plain(self._value, read)) if self.has_files else self.quick
