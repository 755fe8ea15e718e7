"""Read flatmap stacks, mirrored so that every injection lies in one hemisphere."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.injections import Injection
from bmcr_app.cortex.files import store
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.io.bids.processed import sidecar_keys
from bmcr_app.io.bids.processed_injections import ProcessedInjection
from bmcr_app.io.images import nifti
from bmcr_app.spaces.templates import Template
from bmcr_app.statistics.similarity import mirror_columns, where_examined

_OTHER_SIDE = {"L": "R", "R": "L"}


@dataclass(frozen=True)
class InjectionStacks:
    """An injection's stacks, and those of what was examined, by hemisphere."""

    injection: Injection
    values: Mapping[str, Path]
    coverage: Mapping[str, Path]
    units: str | None


def stacks_of(one: ProcessedInjection, space: str) -> InjectionStacks:
    values = {hemi: path for hemi in "LR" if (path := one.stack(space, hemi)).is_file()}
    coverage = {hemi: seen for hemi in values if (seen := one.coverage_stack(space, hemi))}
    units = next((sidecar_keys(path).get("Units") for path in values.values()), None)
    return InjectionStacks(one.in_space(space), values, coverage, units)


class MirroredCortex:
    """A template's flat maps. Both sides of a brain are laid on `flatmap`, the left one if there is one."""

    def __init__(self, template: Template) -> None:
        self.files = store.hemispheres(template)
        self.flatmaps = {hemi: files.load() for hemi, files in self.files.items()}
        self.flatmap: Flatmap = next(iter(self.flatmaps.values()))

    @classmethod
    def of(cls, template: Template) -> MirroredCortex | None:
        return cls(template) if store.stored_flatmaps(template) else None

    @cached_property
    def _across(self) -> Array:
        return mirror_columns(self.flatmap, self.flatmaps[_OTHER_SIDE[self.flatmap.hemi]])

    def pixels(self, hemi: str) -> Array:
        """For each column of `flatmap`, the pixel (columns, 2) of that hemisphere's stacks; -1 where it has none."""
        if hemi == self.flatmap.hemi:
            return self.flatmap.pixels
        return np.where(self._across[:, None] >= 0, self.flatmaps[hemi].pixels[self._across], -1)

    def has(self, stacks: InjectionStacks, hemi: str) -> bool:
        """Whether there is a stack of that hemisphere, on the flat map as it is now."""
        if hemi not in self.flatmaps or hemi not in stacks.values:
            return False
        return nifti.read_grid(stacks.values[hemi]).matches(self.flatmaps[hemi].grid)

    def values(self, stacks: InjectionStacks, side: str) -> Array:
        """The ipsi or contra stack as (columns, layers), with NaN for what was not examined."""
        injected = stacks.injection.hemisphere
        hemi = injected if side == "ipsi" else _OTHER_SIDE[injected]
        if not self.has(stacks, hemi):
            return np.full(self.flatmap.positions.shape[:2], np.nan, np.float32)
        inside = self.flatmaps[hemi].inside
        values = nifti.read_volume(stacks.values[hemi]).data[inside].astype(np.float32)
        if hemi in stacks.coverage:
            values = where_examined(values, nifti.read_volume(stacks.coverage[hemi]).data[inside])
        if hemi == self.flatmap.hemi:
            return values
        return np.where(self._across[:, None] >= 0, values[self._across], np.float32(np.nan))
