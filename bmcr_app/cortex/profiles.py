"""Laminar profiles: the distribution of a signal over the depth of each cortical area."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.flatmap import Flatmap


@dataclass(frozen=True, eq=False)
class DepthProfiles:
    """For one hemisphere: means by signal, the imaged share and the whole volume, each (areas, layers), pia first."""

    hemi: str
    areas: Array
    depth_from_pia: Array
    means: dict[str, Array]
    coverage: Array
    volumes_mm3: Array

    @property
    def header(self) -> list[str]:
        return ["index", "name", "hemisphere", "depth_from_pia_normalised", *self.means, "coverage"]

    def rows(self, names: Mapping[int, str]) -> list[list[Any]]:
        """A row for each area and layer, under `header`. A mean is NaN where nothing was imaged."""
        columns = [*self.means.values(), self.coverage]
        return [
            [area, names.get(area, str(area)), self.hemi, depth, *(float(column[row, layer]) for column in columns)]
            for row, area in enumerate(self.areas.tolist())
            for layer, depth in enumerate(self.depth_from_pia.tolist())
        ]


def main_areas(labels: Array) -> tuple[Array, Array]:
    """The commonest id along the last axis, and the share that it fills. Id 0 wins only if there is no other."""
    ordered = np.sort(labels, axis=-1)
    layers = np.arange(ordered.shape[-1], dtype=np.int16)
    first = np.maximum.accumulate(np.where(ordered != np.roll(ordered, 1, axis=-1), layers, 0), axis=-1)
    runs = (layers - first + 1) * (ordered != 0)
    area = np.take_along_axis(ordered, runs.argmax(axis=-1)[..., None], axis=-1)[..., 0]
    return area, runs.max(axis=-1) / len(layers)


def area_map(atlas_stack: Volume) -> Array:
    """The area of each pixel of the flat map: the one that fills most of its column, if it fills a quarter."""
    labelled = atlas_stack.data.any(axis=2)
    areas = np.zeros(labelled.shape, atlas_stack.data.dtype)
    area, share = main_areas(atlas_stack.data[labelled])
    areas[labelled] = area * (share >= 0.25)
    return areas


def depth_profiles(
    stacks: Mapping[str, Volume], atlas_stack: Volume, flatmap: Flatmap, coverage: Volume | None = None
) -> DepthProfiles:
    """Compute laminar profiles: means over the imaged tissue of each area and depth, weighted by template volume.

    Parameters
    ----------
    stacks, atlas_stack, coverage
        Flatmap stacks of the signals by name, of the areas' ids, and of the imaged fraction.
    flatmap
        The hemisphere's mapping.

    Returns
    -------
    For each signal an array (areas, depths), from the pia down. It is NaN where nothing was imaged.
    """
    column_area = area_map(atlas_stack)[flatmap.inside]
    areas, number = np.unique(column_area, return_inverse=True)
    members = sparse.csr_array((np.ones(len(number)), (number, np.arange(len(number)))))[areas != 0]

    def total(values: Array) -> Array:
        return np.asarray(members @ values)[:, ::-1]

    volumes = np.abs(flatmap.voxel_volumes)
    weights = volumes if coverage is None else volumes * coverage.data[flatmap.inside]
    imaged = total(weights)
    divisor = np.where(imaged > 0, imaged, np.nan)
    means = {name: total(weights * stack.data[flatmap.inside]) / divisor for name, stack in stacks.items()}
    whole = total(volumes)
    return DepthProfiles(
        flatmap.hemi, areas[areas != 0], flatmap.depths, means, imaged / np.maximum(whole, 1e-20), whole
    )
