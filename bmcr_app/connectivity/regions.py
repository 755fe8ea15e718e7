"""Region tables, measured in the subject's own space with the atlas warped onto the brain."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bmcr_app.connectivity.region_sums import RegionNumbers, imaged_shares, sum_by_region
from bmcr_app.core.geometry import Array
from bmcr_app.core.ratios import ratio
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.sampling import Box
from bmcr_app.spaces.templates import Atlas
from bmcr_app.spaces.transforms import TransformPair

COLUMNS = {
    "index": "The region's id in the atlas.",
    "name": "The region's name.",
    "hemisphere": "L or R, by the template's midline.",
    "density": "Tracer-positive share of the imaged volume, the injection site included.",
    "volume_mm3": "Imaged volume of the region in this brain.",
    "coverage": "Share of the region that was imaged and not excluded.",
    "tracer_volume_mm3": "Tracer-positive volume.",
    "intensity": "Mean normalised tracer intensity.",
    "share": "The region's part of all tracer volume outside the injection sites. It is n/a where no site was "
    "found, unless the config says that there is none.",
    "injection_overlap": "The region's part of the injection site's volume.",
    "cells": "Infected cells in the region.",
    "length_mm": "Length of axon within the planes of the region's imaged sections. It is a lower bound where some "
    "tracer is unresolved, and n/a where all is, or where the pixels are too coarse.",
    "unresolved_volume_mm3": "The part of the tracer volume that is too dense or coarse to measure for length.",
    "projection_volume_mm3": "Tracer-positive volume outside the injection sites that are known.",
    "strength": "The projection volume for each mm³ of injection site. It is n/a without a site.",
    "strength_per_cell": "The projection volume for each infected cell, in mm³. It is n/a where none were counted.",
    "acronym": "The region's acronym, if its atlas has one.",
}
_LAYERS = _IMAGED, _TRACER, _INTENSITY, _OUTSIDE, _INJECTION, _LENGTH, _UNRESOLVED = range(7)


@dataclass(frozen=True, eq=False)
class AxonMaps:
    """`length` is in mm for each mm² of sections that are `spacing_mm` apart; None if the pixels are too coarse."""

    length: Volume | None
    unresolved: Volume
    spacing_mm: float


@dataclass(frozen=True, eq=False)
class TracerMaps:
    """A subject's maps, on one grid, and its cells. None stands for what was not examined."""

    coverage: Volume
    density: Volume
    intensity: Volume | None = None
    injection: Volume | None = None
    cells: Array | None = None
    axons: AxonMaps | None = None
    is_uninjected: bool = False
    """Whether it is known to hold no site. Else one that was not found might be most of the tracer."""

    def weights(self, box: Box) -> Array:
        """What each voxel of a box adds to its region, in voxels: (layer, voxel), with the first axis fastest."""
        imaged = self.coverage.data[box].ravel("F")
        layers = np.zeros((len(_LAYERS), len(imaged)), np.result_type(imaged, self.density.data, np.float32))
        layers[_IMAGED], layers[_TRACER] = imaged, imaged * self.density.data[box].ravel("F")
        if self.injection:
            layers[_INJECTION] = self.injection.data[box].ravel("F")
        layers[_OUTSIDE] = layers[_TRACER] * (1 - layers[_INJECTION])
        if self.intensity:
            layers[_INTENSITY] = imaged * self.intensity.data[box].ravel("F")
        if self.axons:
            layers[_UNRESOLVED] = layers[_TRACER] * self.axons.unresolved.data[box].ravel("F")
        if self.axons and self.axons.length:
            layers[_LENGTH] = imaged * self.axons.length.data[box].ravel("F") / self.axons.spacing_mm
        return layers


def _rows(
    atlas: Atlas, regions: RegionNumbers, sums: Array, shown: Array, maps: TracerMaps, cells: Array
) -> list[list[Any]]:
    voxel, imaged = maps.coverage.grid.voxel_volume, sums[_IMAGED] > 0
    unknown = np.full(regions.count, np.nan)
    share, overlap = (sums[layer] / (sums[layer].sum() or 1) for layer in (_OUTSIDE, _INJECTION))
    has_length = bool(maps.axons and maps.axons.length) & ((sums[_UNRESOLVED] < sums[_TRACER]) | (sums[_TRACER] == 0))
    projection = sums[_OUTSIDE] * voxel
    site_mm3, infected = sums[_INJECTION].sum() * voxel, len(cells)
    measured = np.array(
        [
            ratio(sums[_TRACER], sums[_IMAGED]),
            sums[_IMAGED] * voxel,
            np.nan_to_num(shown),
            sums[_TRACER] * voxel,
            ratio(sums[_INTENSITY], sums[_IMAGED]) if maps.intensity else unknown,
            share if site_mm3 or maps.is_uninjected else unknown,
            unknown if maps.injection is None else overlap,
            unknown if maps.cells is None else np.bincount(regions.at(cells), minlength=regions.count),
            np.where(has_length, sums[_LENGTH] * voxel, np.nan),
            sums[_UNRESOLVED] * voxel if maps.axons else unknown,
            projection,
            projection / site_mm3 if site_mm3 else unknown,
            projection / infected if infected else unknown,
        ]
    )
    measured[:, ~imaged] = np.nan
    measured[2, ~imaged] = 0
    rows = []
    for region in np.flatnonzero(np.isfinite(shown) | imaged).tolist():
        if index := int(regions.ids[region // 2]):
            values = measured[:, region].tolist()
            rows.append([index, atlas.name_of(index), "LR"[region % 2], *values, atlas.abbreviations.get(index)])
    return rows


def region_tables(
    maps: TracerMaps, atlases: Mapping[str, Atlas], to_template: TransformPair, midline: float
) -> dict[str, list[list[Any]]]:
    """Measure projection density, volume, strength and axon length in each region and hemisphere.

    The sums are taken in the subject's own space, so that the registration does not change any volume.

    Parameters
    ----------
    maps : TracerMaps
        The subject's maps, all on one grid.
    atlases : mapping of str to Atlas
        The atlases of one template, by name.
    to_template : TransformPair
        With the subject as the moving space.
    midline : float
        The template's midline, as x in mm.

    Returns
    -------
    dict of str to list of list
        For each atlas, rows with the `COLUMNS`, in mm and mm³. What was not imaged is NaN.

    References
    ----------
    Skibbe et al. (2019), MarmoNet, arXiv:1908.00876.
    """
    regions = [RegionNumbers(atlas.labels, midline) for atlas in atlases.values()]
    sums = sum_by_region(maps.weights, maps.coverage.grid, regions, to_template.fixed_to_moving)
    shown = imaged_shares(maps.coverage, regions, to_template.moving_to_fixed)
    cells = to_template.transform_points(np.zeros((0, 3)) if maps.cells is None else maps.cells)
    return {
        name: _rows(atlas, regions[index], sums[index], shown[index], maps, cells)
        for index, (name, atlas) in enumerate(atlases.items())
    }
