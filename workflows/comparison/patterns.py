"""Flatmap stacks, mirrored so that every injection lies in one hemisphere."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.cortex.files import store
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.io.images import nifti
from bmcr_app.spaces.templates import Template
from bmcr_app.statistics.similarity import Bins, mirror_columns
from bmcr_app.workflows.comparison.inventory import Injection

OTHER_SIDE = {"L": "R", "R": "L"}
_WELL_EXAMINED = 0.5


def where_examined(values: Array, coverage: Array) -> Array:
    """NaN where less than half as much was examined as at best."""
    return np.where(coverage > _WELL_EXAMINED * coverage.max(), values, np.float32(np.nan))


class MirroredCortex:
    """A template's flat maps. Both sides of a brain are laid on `flatmap`, the left one if there is one."""

    def __init__(self, template: Template) -> None:
        self.template, self.files = template, store.hemispheres(template)
        self._flatmaps = {hemi: files.load() for hemi, files in self.files.items()}
        self.flatmap: Flatmap = next(iter(self._flatmaps.values()))

    @cached_property
    def _across(self) -> Array:
        return mirror_columns(self.flatmap, self._flatmaps[OTHER_SIDE[self.flatmap.hemi]])

    def has(self, injection: Injection, hemi: str) -> bool:
        """Whether the injection has a stack of that hemisphere, on the flat map as it is now."""
        path = injection.stack(self.template.name, hemi)
        return hemi in self._flatmaps and path.is_file() and nifti.read_grid(path).matches(self._flatmaps[hemi].grid)

    def values(self, injection: Injection, side: str) -> Array:
        """The ipsi or contra stack as (columns, layers), with NaN for what was not examined."""
        hemi, space = injection.hemisphere if side == "ipsi" else OTHER_SIDE[injection.hemisphere], self.template.name
        if not self.has(injection, hemi):
            return np.full(self.flatmap.positions.shape[:2], np.nan, np.float32)
        inside = self._flatmaps[hemi].inside
        values = nifti.read_volume(injection.stack(space, hemi)).data[inside].astype(np.float32)
        if injection.kind.coverage and not injection.imported:
            coverage = nifti.read_volume(injection.image("flatmap.nii.gz", injection.kind.coverage, space, hemi))
            values = where_examined(values, coverage.data[inside])
        if hemi == self.flatmap.hemi:
            return values
        return np.where(self._across[:, None] >= 0, values[self._across], np.float32(np.nan))

    def _from_site(self, injection: Injection) -> Array:
        """How far the middle of each column is from the injection's centre, in mm."""
        middles = self.flatmap.positions[:, self.flatmap.grid.shape[2] // 2].copy()
        middles[:, 0] = self.template.midline - np.abs(middles[:, 0] - self.template.midline)
        return np.linalg.norm(middles - injection.mirrored_centre(self.template), axis=1)

    def pattern(self, injection: Injection, bins: Bins, sides: Sequence[str], exclusion_mm: float) -> Array:
        parts = [self.values(injection, side) for side in sides]
        parts[0][self._from_site(injection) < exclusion_mm] = np.nan
        return np.concatenate([bins.means(part).ravel() for part in parts])
