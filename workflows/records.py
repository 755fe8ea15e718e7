"""Records for steps that are plain functions, which ask `is_current` themselves."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

import bmcr_app
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import to_json
from bmcr_app.workflows.engine import records
from bmcr_app.workflows.engine.fingerprints import Fingerprint, ManyFiles
from bmcr_app.workflows.engine.released import fingerprint

__all__ = ["Record", "code_version", "fingerprint", "is_done", "records_behind", "stamps"]
_only_asking: ContextVar[bool] = ContextVar("only_asking", default=False)
_listed: ContextVar[set[Path] | None] = ContextVar("listed", default=None)


def stamps(files: Iterable[str | Path]) -> ManyFiles:
    return ManyFiles(list(files))


def code_version() -> str:
    return ".".join(bmcr_app.__version__.split(".")[:2])


class _Outdated(BaseException):
    """Not an `Exception`, so that no step can catch it."""


def is_done(step: Callable[[], None]) -> bool:
    """Call a step, but stop it at the first record that is not current. What it does before that must be light."""
    token = _only_asking.set(True)
    try:
        step()
    except (_Outdated, Exception):  # a mistake shows again when the step runs in earnest, and is told then
        return False
    finally:
        _only_asking.reset(token)
    return True


def records_behind(steps: Iterable[Callable[[], None]]) -> set[Path]:
    """The records that these steps ask. They must be done, for each is told that it is."""
    token = _listed.set(listed := set[Path]())
    try:
        for step in steps:
            step()
    finally:
        _listed.reset(token)
    return listed


class _Facts(dict[str, Any]):
    """Finds the typed result `volume_mm3` under `VolumeMm3` too."""

    def __missing__(self, key: str) -> Any:
        return {name.replace("_", "").lower(): value for name, value in self.items()}[key.lower()]

    def get(self, key: str, default: Any = None) -> Any:
        try:
            return self[key]
        except KeyError:
            return default


class Record(records.Record):
    """Ask `is_current`; if it is not, write the outputs and `save`."""

    def __init__(self, path: Path, code: str = "") -> None:
        super().__init__(path)
        self._asked: tuple[int, dict[str, Fingerprint]] = (1, {})

    @property
    def facts(self) -> dict[str, Any]:
        """What the step found. `Warnings` go to the report."""
        return _Facts(self._stored.get("Facts", self.results))

    @property
    def digest(self) -> str | None:
        """Changes when the step's results do, but not when it is merely run again."""
        if "Digest" in self._stored or not self._stored:
            return self._stored.get("Digest")
        return fingerprint(self.results, [stamp and stamp[2:] for stamp in self.outputs.values()])

    def is_current(self, *ingredients: Any, version: int = 1) -> bool:
        """Raise `version` by hand when the step's results change."""
        if (listed := _listed.get()) is not None:
            listed.add(self.path)
            return True
        self._asked = version, {"inputs": Fingerprint(ingredients)}
        if old := self.released:
            current = version == 1 and old.made_from(*ingredients) and old.is_intact()
        else:
            current = self.why_outdated(*self._asked) is None
        if _only_asking.get() and not current:
            raise _Outdated
        if current and (old or self.has_old_times):
            self.keep(*self.outputs)
            records.Record.save(self, *self._asked, self.facts, Digest=self.digest)
        return current

    def save(self, *, bulk: Sequence[Path] = (), **facts: Any) -> None:  # type: ignore[override]
        """Mark the step as done. `bulk` are outputs too large to digest, for which the inputs stand in."""
        results = [(path.name, path) for path in self._written if path.suffix != ".json"]
        version, inputs = self._asked
        digest = fingerprint(facts, results, [version, inputs["inputs"].content] if bulk else None)
        self.keep(*bulk)
        super().save(version, inputs, json.loads(to_json(facts)), Digest=digest)

    def array(self, name: str) -> Array:
        with np.load(self.own_file(".npz")) as arrays:
            return arrays[name]
