"""A folder in which MRtrix3 works, and its voxel-wise commands on rows of numbers, a batch at a time.

Directions go in and come out in RAS, so the made-up grid that holds the rows does not matter.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.gradients import Gradients
from bmcr_app.core.volume import Volume
from bmcr_app.diffusion.mrtrix import mrtrix
from bmcr_app.io.files import remove
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.gradients import write_mrtrix_gradients

_BATCH_VALUES = 50_000_000
_SIDE = 16


@dataclass(frozen=True)
class MrtrixWorkdir:
    """An empty folder for MRtrix3's files, and what its commands may use."""

    folder: Path
    threads: int = 1
    seed: int = 0

    def run(self, command: str, *words: object) -> str:
        return mrtrix(command, *words, threads=self.threads, seed=self.seed, cwd=self.folder)

    def put_gradients(self, gradients: Gradients) -> tuple[str, str]:
        """Returns the option that names them."""
        write_mrtrix_gradients(self.folder / "gradients.txt", gradients)
        return "-grad", "gradients.txt"

    def put(self, name: str, data: Array) -> None:
        """Write an array with its axes as they are: MRtrix3 would reorder those of an image that is not near RAS."""
        nifti.write_volume(self.folder / name, Volume(data, np.eye(4)))

    def get(self, name: str) -> Array:
        return np.array(nifti.read_volume(self.folder / name, components=True).data)

    def put_rows(self, rows: Array) -> None:
        """Write `rows.nii`, and `mask.nii` that tells them from the padding."""
        padded = np.zeros((-(-len(rows) // _SIDE**2) * _SIDE**2, rows.shape[1]), np.float32, order="F")
        padded[: len(rows)] = rows
        self.put("rows.nii", padded.reshape(_SIDE, _SIDE, -1, rows.shape[1], order="F"))
        self.put("mask.nii", (np.arange(len(padded)) < len(rows)).reshape(_SIDE, _SIDE, -1, order="F"))

    def each_row(
        self, words: Sequence[object], outputs: Sequence[str], rows: Array, columns: Array | slice = slice(None)
    ) -> list[Array]:
        """Run a command that reads `rows.nii`, and give each of its `outputs` as rows."""
        results: list[list[Array]] = [[] for _ in outputs]
        step = _BATCH_VALUES // rows.shape[1]
        for start in range(0, len(rows), step):
            batch = rows[start : start + step][:, columns]
            self.put_rows(batch)
            self.run(str(words[0]), *words[1:], "-mask", "mask.nii")
            for parts, name in zip(results, outputs, strict=True):
                data = self.get(name)
                parts.append(data.reshape(np.prod(data.shape[:3]), -1, order="F")[: len(batch)])
        return [np.concatenate(parts) for parts in results]


@contextmanager
def temporary_workdir(folder: Path, threads: int = 1, seed: int = 0) -> Iterator[MrtrixWorkdir]:
    """An empty folder, which is gone again after the block."""
    remove(folder)
    folder.mkdir(parents=True)
    try:
        yield MrtrixWorkdir(folder, threads, seed)
    finally:
        remove(folder)
