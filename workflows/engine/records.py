"""Completion records. A step is redone only when its version or what it reads has changed, or what it wrote is gone.

nipype's own cache misses a change inside a folder, does not remake a deleted output and wipes a failed node's folder.
So the records lie beside the outputs.
"""

from __future__ import annotations

import io
import os
import zipfile
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import bmcr_app
from bmcr_app.core.errors import DataError
from bmcr_app.core.volume import Volume
from bmcr_app.io.files import FORMAT_VERSION, atomic, read_json, remove, sidecar_of, write_json, write_sidecar
from bmcr_app.io.images import nifti
from bmcr_app.io.tables import tabular
from bmcr_app.workflows.engine.fingerprints import Fingerprint, checksum, checksums, digest, size_and_time
from bmcr_app.workflows.engine.released import ReleasedRecord

NEVER_DONE = "it has not been done yet"
ON_GPU = "on a GPU"
"""Among the inputs of a step whose network ran there."""
_ON_CPU_BEFORE = "it ran on the CPU, this run uses a GPU, and one brain must not mix them (--device cpu keeps it)"
_ON_GPU_BEFORE = "it ran on a GPU, this run uses the CPU, and one brain must not mix them (--device cuda keeps it)"
_WORTH_NOTING_BYTES = 8 * 2**20
"""Below this, reading a copy's files at each run costs less than writing their new times into the record."""


def _changed_settings(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    changed = [key for key in now if before.get(key) != now[key]]
    simple = [key for key in changed if not isinstance(now[key], dict | list)]
    return [f"{key} changed from {before.get(key)} to {now[key]}" for key in simple] if simple == changed else []


class Record:
    """What one step made, and from what. A step writes its outputs through it, so that they are counted."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._written: dict[Path, None] = {}
        self._known: dict[Path, int | None] = {}
        self._bytes_compared = 0
        try:
            self._stored = read_json(path) if path.is_file() else {}
        except DataError:
            self._stored = {}

    @property
    def results(self) -> dict[str, Any]:
        """As they are stored."""
        return self._stored.get("Results", {})

    @property
    def outputs(self) -> dict[Path, list[int] | None]:
        """Each with the size, time and checksum that it had when the step was done."""
        named = self._stored.get("Outputs", {})
        return {Path(os.path.normpath(self.path.parent / name)): stamp for name, stamp in named.items()}

    @property
    def released(self) -> ReleasedRecord | None:
        """The record in its form of 0.1.0, if that is how it is stored."""
        return ReleasedRecord(self.path, self._stored) if "Fingerprint" in self._stored else None

    def _is_unchanged(self, path: Path, stamp: list[int] | None) -> bool:
        now = size_and_time(path)
        if not now or not stamp or now[0] != stamp[0]:
            return False
        if now == stamp[:2]:
            return True
        self._bytes_compared += now[0]
        return [checksum(path)] == stamp[2:]

    def why_damaged(self) -> str | None:
        """Names an output that is gone or changed."""
        if not self._stored:
            return NEVER_DONE
        for path, stamp in self.outputs.items():
            if not self._is_unchanged(path, stamp):
                name = path.name if path.suffix else "a part of its stitched image"
                return f"{name} {'was changed' if path.exists() else 'is gone'}"
        return None

    def why_changed(self, inputs: Mapping[str, Fingerprint]) -> str | None:
        """Names the first of these inputs that differs. Those that take least reading are compared first."""
        order = sorted(inputs, key=lambda name: (inputs[name].bytes, name))
        return next(filter(None, (self._why_changed(name, inputs[name]) for name in order)), None)

    def _why_changed(self, name: str, now: Fingerprint) -> str | None:
        before = self._stored["Inputs"][name]
        if now.quick == before["Quick"]:
            return None
        self._bytes_compared += now.bytes
        if now.content == before["Content"]:
            return None
        details = _changed_settings(before["Settings"], now.settings) if now.settings and "Settings" in before else []
        return ", ".join(details) or f"its input '{name}' changed"

    def why_outdated(self, version: int, inputs: Mapping[str, Fingerprint], but: Collection[str] = ()) -> str | None:
        """None if the step is done, leaving the inputs named in `but` aside. This only reads."""
        if self.released:
            return "its record from bmcr-app 0.1.0 does not show that it is current"
        if "Inputs" not in self._stored:
            return NEVER_DONE
        if self._stored["Version"] != version:
            return "its method changed with an upgrade"
        if differing := sorted((inputs.keys() ^ self._stored["Inputs"].keys()) - set(but)):
            if ON_GPU in differing:
                return _ON_CPU_BEFORE if ON_GPU in inputs else _ON_GPU_BEFORE
            return f"its input '{differing[0]}' is {'new' if differing[0] in inputs else 'gone'}"
        return self.why_changed({name: one for name, one in inputs.items() if name not in but}) or self.why_damaged()

    @property
    def has_old_times(self) -> bool:
        """Whether it took long to find the record current, as it does after a copy until it is saved again."""
        return self._bytes_compared > _WORTH_NOTING_BYTES

    def keep(self, *paths: Path) -> None:
        """Count files among the outputs."""
        self._written.update(dict.fromkeys(paths))
        for path in paths:
            self._known.pop(path, None)

    def written_digest(self) -> str:
        """A digest of the content of the outputs so far, to hand on in the place of many shards."""
        return digest(self._checksums())

    def _checksums(self) -> list[int | None]:
        new = [path for path in self._written if path not in self._known]
        self._known.update(zip(new, checksums(new), strict=True))
        return [self._known[path] for path in self._written]

    def save(self, version: int, inputs: Mapping[str, Fingerprint], results: Mapping[str, Any], **more: Any) -> None:
        """Mark the step as done. Only now are outputs of the last time removed, if they were not written again."""
        self._remove_outputs(but=self._written)
        paths = list(self._written)
        stamps = ([*size_and_time(path), crc] for path, crc in zip(paths, self._checksums(), strict=True))  # type: ignore[misc]
        stored = {
            "FormatVersion": FORMAT_VERSION,
            "Version": version,
            "Inputs": {
                name: {"Quick": one.quick, "Content": one.content}
                | ({"Settings": one.settings} if one.settings else {})
                for name, one in inputs.items()
            },
            "Outputs": dict(zip((os.path.relpath(path, self.path.parent) for path in paths), stamps, strict=True)),
            "Results": results,
            **more,
        }
        write_json(self.path, stored)
        self._stored, self._bytes_compared = stored, 0

    def renew(self, version: int, inputs: Mapping[str, Fingerprint], results: Mapping[str, Any]) -> None:
        """Save a record that is current again, in today's form and with today's times."""
        self.keep(*self.outputs)
        digests = {"Digest": self._stored["Digest"]} if "Digest" in self._stored else {}
        self.save(version, inputs, results, **digests)

    def _remove_outputs(self, but: Iterable[Path] = ()) -> None:
        outputs = self.outputs
        for path in outputs.keys() - set(but):
            # Other steps write into the same store, and a file that has changed since is another step's now.
            in_store = any(part.endswith(".zarr") for part in path.parts)
            stamp, now = outputs[path], size_and_time(path)
            is_own = (now and stamp and now[0] == stamp[0]) if self.released else self._is_unchanged(path, stamp)
            if is_own and not in_store:
                path.unlink()

    def discard(self, but: Iterable[Path] = ()) -> None:
        """Remove the record and its outputs, because the step no longer exists."""
        self._remove_outputs(but)
        remove(self.path)
        self._stored = {}

    def own_file(self, extension: str) -> Path:
        """A file beside the record, for results that only later steps read."""
        return self.path.with_suffix(extension)

    def write_arrays(self, **arrays: Any) -> Path:
        """Noisy floats hardly shrink, and deflating them would take longer than stitching a small section."""
        path = self.own_file(".npz")
        with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
            for name, values in arrays.items():
                array, stream = np.asarray(values), io.BytesIO()
                np.save(stream, array, allow_pickle=False)
                noisy = array.dtype.kind == "f" and np.count_nonzero(array) > array.size / 2
                method = zipfile.ZIP_STORED if noisy else zipfile.ZIP_DEFLATED
                archive.writestr(zipfile.ZipInfo(f"{name}.npy"), stream.getvalue(), method, compresslevel=1)
        self.keep(path)
        return path

    def describe(self, path: Path, about: Mapping[str, Any]) -> None:
        """Write an output's sidecar."""
        write_sidecar(path, {**about, "GeneratedBy": [{"Name": "bmcr-app", "Version": bmcr_app.__version__}]})
        self.keep(sidecar_of(path))

    def write_volume(self, path: Path, volume: Volume, about: Mapping[str, Any] | None = None) -> Path:
        nifti.write_volume(path, volume)
        self.keep(path)
        if about is not None:
            self.describe(path, about)
        return path

    def write_table(self, path: Path, header: Sequence[str], rows: Iterable[Any], about: Mapping[str, Any]) -> Path:
        tabular.write_table(path, header, rows)
        self.keep(path)
        self.describe(path, about)
        return path
