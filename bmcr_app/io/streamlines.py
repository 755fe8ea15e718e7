"""Streamlines in MRtrix3's `.tck` format, a batch at a time, so that a tractogram never has to fit in memory.

nibabel reads the format too, but one streamline at a time in Python, which is too slow for millions.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.streamlines import Streamlines
from bmcr_app.io.files import FORMAT_VERSION, atomic, require_file

EXTENSION = ".tck"
_MAGIC = b"mrtrix tracks"
_TYPES = {"Float32LE": "<f4", "Float32BE": ">f4", "Float64LE": "<f8", "Float64BE": ">f8"}
_HEADER_BYTES = 128
_MAX_HEADER_LINES = 10_000


def _read_header(stream: BinaryIO, path: Path) -> dict[str, str]:
    if stream.readline(64).strip() != _MAGIC:
        raise DataError(f"{path} is not an MRtrix3 track file. Convert it to .tck, for example with tckconvert.")
    keys: dict[str, str] = {}
    for _ in range(_MAX_HEADER_LINES):
        key, _, value = stream.readline(2**20).decode(errors="replace").strip().partition(":")
        if key == "END" and keys.get("datatype", "") in _TYPES and keys.get("file", "")[2:].strip().isdecimal():
            return keys
        keys[key] = value.strip()
    raise UnreadableError(f"{path} has a damaged header. Export or copy it again.")


def read_streamlines(path: Path, *, points: int = 1_000_000) -> Iterator[Streamlines]:
    """Batches of whole streamlines, each of about that many points. Streamlines without points are left out."""
    require_file(path)
    with path.open("rb") as stream:
        keys = _read_header(stream, path)
        stream.seek(int(keys["file"][2:]))
        rest, finished = np.zeros((0, 3), np.float32), False
        while not finished:
            values = np.fromfile(stream, _TYPES[keys["datatype"]], 3 * points)
            if len(values) < 3:
                raise UnreadableError(f"{path} is cut short. Export or copy it again.")
            rows = np.concatenate([rest, values[: len(values) // 3 * 3].reshape(-1, 3)], dtype=np.float32)
            if finished := bool(len(stop := np.flatnonzero(np.isinf(rows[:, 0])))):
                rows = rows[: stop[0] + 1]
            gaps = np.flatnonzero(~np.isfinite(rows[:, 0]))
            whole, rest = np.split(rows, [gaps[-1] + 1 if len(gaps) else 0])
            sizes = np.diff(gaps, prepend=-1) - 1
            if sizes.any():
                yield Streamlines(whole[np.isfinite(whole[:, 0])], sizes[sizes > 0])


def write_streamlines(path: Path, batches: Iterable[Streamlines]) -> int:
    """Returns how many were written."""
    count = 0
    with atomic(path) as temporary, temporary.open("wb") as stream:
        stream.seek(_HEADER_BYTES)
        for batch in batches:
            rows = np.full((len(batch.points) + len(batch), 3), np.nan, "<f4")
            rows[np.arange(len(batch.points)) + batch.owners] = batch.points
            stream.write(rows.tobytes())
            count += len(batch)
        stream.write(np.full(3, np.inf, "<f4").tobytes())
        keys = f"datatype: Float32LE\ncount: {count}\nformat_version: {FORMAT_VERSION}\nfile: . {_HEADER_BYTES}"
        stream.seek(0)
        stream.write(_MAGIC + f"\n{keys}\nEND\n".encode())
    return count
