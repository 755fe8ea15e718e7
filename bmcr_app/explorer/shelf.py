"""Everything that the page may ask for, by an id that is the same in every run and names no path."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable
from pathlib import Path

from bmcr_app.explorer.stacks import NiftiStack, Resource, Scratch


class ResourceIndex:
    def __init__(self, root: Path) -> None:
        self.root, self.scratch = root, Scratch()
        self.resources: dict[str, Resource] = {}
        self._stacks: dict[tuple[Path, int], NiftiStack] = {}

    def add(self, key: object, make: Callable[[], Resource]) -> str:
        """The id of the resource with this key, which is made only the first time."""
        name = hashlib.sha256(repr(key).replace(str(self.root), "").encode()).hexdigest()[:12]
        if name not in self.resources:
            self.resources[name] = make()
        return name

    def nifti(
        self, path: Path, axis: int, *, labels: bool = False, exact: bool = False, signless: bool = False
    ) -> NiftiStack:
        if (path, axis) not in self._stacks:
            self._stacks[path, axis] = NiftiStack(
                path, axis, self.scratch, labels=labels, exact=exact, signless=signless
            )
        return self._stacks[path, axis]

    @staticmethod
    def plain(error: Exception) -> str:
        """A message for the page, which may be published: files keep their names and lose their folders."""
        return re.sub(r"(?<![\w.])/(?:[^/\n]+/)+", "", str(error))
