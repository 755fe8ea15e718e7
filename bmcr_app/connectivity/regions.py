"""Region tables, measured in the subject's own space with the atlas pulled back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.ratios import ratio
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.resample import resample, sample_nearest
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
    "share": "The region's part of all tracer volume outside the injection sites.",
    "injection_overlap": "The region's part of the injection site's volume.",
    "cells": "Infected cells in the region.",
    "length_mm": "Length of axon within the planes of the region's imaged sections. It is a lower bound where some "
    "tracer is unresolved, and n/a where all is, or where the pixels are too coarse.",
    "unresolved_volume_mm3": "The part of the tracer volume that is too dense or coarse to measure for length.",
    "projection_volume_mm3": "Tracer-positive volume outside the injection sites.",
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

    def weights(self, rows: slice) -> Array:
        """What each voxel of some rows adds to its region, in voxels."""
        imaged = self.coverage.data[rows]
        tracer = imaged * self.density.data[rows]
        site = np.zeros(imaged.shape, bool) if self.injection is None else self.injection.data[rows]
        length = unresolved = np.zeros_like(imaged)
        if self.axons:
            unresolved = tracer * self.axons.unresolved.data[rows]
        if self.axons and self.axons.length:
            length = imaged * self.axons.length.data[rows] / self.axons.spacing_mm
        intensity = imaged * self.intensity.data[rows] if self.intensity else np.zeros_like(imaged)
        return np.stack([imaged, tracer, intensity, tracer * ~site, site, length, unresolved])


class _Regions:
    """Numbers each region of each hemisphere from 0, so that sums need no room for huge ids."""

    def __init__(self, atlas: Atlas, midline: float) -> None:
        self.ids = np.union1d(atlas.labels.data, [0])
        # Points beyond the grid are sampled as 0, so the background must come first.
        self.ids = np.r_[0, self.ids[self.ids != 0]]
        order = np.argsort(self.ids)
        codes = order[np.searchsorted(self.ids, atlas.labels.data, sorter=order)].astype(np.int32)
        self.codes, self.midline, self.count = atlas.labels.with_data(codes), midline, 2 * len(self.ids)

    def at(self, points: Array) -> Array:
        return 2 * sample_nearest(self.codes, points) + (points[:, 0] >= self.midline)

    def coverage(self, in_template: Volume) -> Array:
        """The imaged share of each region, or NaN where the atlas has no such region in that hemisphere."""
        sums = np.zeros((2, self.count))
        for rows, slab in self.codes.grid.slabs():
            labelled = self.codes.data[rows] > 0
            points = slab.points()[labelled]
            regions = 2 * self.codes.data[rows][labelled] + (points[:, 0] >= self.midline)
            sums[0] += np.bincount(regions, sample_nearest(in_template, points), self.count)
            sums[1] += np.bincount(regions, minlength=self.count)
        return ratio(*sums)


def _rows(
    atlas: Atlas, regions: _Regions, sums: Array, shown: Array, maps: TracerMaps, cells: Array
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
            share,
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


def _labelled_anywhere(codes: list[Volume]) -> Volume | None:
    """Where any atlas has a region, if they share a grid."""
    if not all(one.grid.matches(codes[0].grid) for one in codes):
        return None
    return codes[0].with_data(np.logical_or.reduce([one.data > 0 for one in codes]))


def region_tables(
    maps: TracerMaps, atlases: Mapping[str, Atlas], to_template: TransformPair, midline: float
) -> dict[str, list[list[Any]]]:
    """For each atlas of one template, rows with the `COLUMNS`. What was not imaged is NaN."""
    regions = {name: _Regions(atlas, midline) for name, atlas in atlases.items()}
    sums = {name: np.zeros((len(_LAYERS), own.count)) for name, own in regions.items()}
    anywhere = _labelled_anywhere([own.codes for own in regions.values()])
    for rows, slab in maps.coverage.grid.slabs():
        weights = maps.weights(rows)
        used = (weights[_IMAGED] > 0) | (weights[_INJECTION] > 0)
        points, weights = to_template.transform_points(slab.points()[used]), weights[:, used]
        # Most of the imaged block is agar, which need not be looked up in every atlas.
        near = sample_nearest(anywhere, points) if anywhere else np.ones(len(points), bool)
        elsewhere, points, weights = weights[:, ~near].sum(axis=1), points[near], weights[:, near]
        for name, own in regions.items():
            found = own.at(points)
            sums[name] += [np.bincount(found, layer, own.count) for layer in weights]
            sums[name][:, 0] += elsewhere
    cells = to_template.transform_points(np.zeros((0, 3)) if maps.cells is None else maps.cells)
    coverage = resample(maps.coverage, next(iter(atlases.values())).labels.grid, to_template.moving_to_fixed)
    return {
        name: _rows(atlases[name], own, sums[name], own.coverage(coverage), maps, cells)
        for name, own in regions.items()
    }
