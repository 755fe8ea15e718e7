"""Each cell's hemisphere, area and depth. As in Majka et al. (2016), one just outside the cortex is moved into it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.cortex.borders import world_x
from bmcr_app.cortex.cells import CorticalPlaces, place_cells
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.spaces.resample import resample_labels, sample_nearest
from bmcr_app.spaces.templates import Atlas

_AT_ONCE = 100_000  # of the millions of cells that a whole brain can have
_SLACK_MM = 0.3
"""How far an atlas may fall short of the cortex mask. Cortex that lies farther from every area belongs to none."""


class NearestVoxel:
    """Finds the nearest place in a mask that lies in a given hemisphere. Voxels are boxes, however flat or long."""

    def __init__(self, mask: Volume, midline: float) -> None:
        self._mask, self._midline = mask.crop(bounding_box(mask.data, 1)) if mask.data.any() else mask, midline
        self._rims: dict[str, tuple[Array, KDTree]] = {}

    def _rim(self, side: str) -> tuple[Array, KDTree]:
        if side not in self._rims:
            grid = self._mask.grid
            # A voxel that the midline cuts lies in both hemispheres.
            overhang = np.abs(grid.affine[0, :3]).sum() * 0.499
            half = self._mask.data & ((world_x(grid) - self._midline) * (1 if side == "R" else -1) > -overhang)
            voxels = np.argwhere(half & ~ndimage.binary_erosion(half))
            self._rims[side] = voxels, KDTree(voxels * grid.spacing, balanced_tree=False)
        return self._rims[side]

    def _outside(self, points: Array, side: str) -> Array:
        grid, (voxels, tree) = self._mask.grid, self._rim(side)
        if not len(voxels):
            return np.full(points.shape, np.nan)
        indices, coarse = grid.to_index(points), int(grid.spacing.argmax())
        # The nearest centre need not be the nearest box, so the planes on both sides are searched from within.
        probes = np.stack([indices, indices], axis=1)
        probes[:, :, coarse] = np.floor(indices[:, coarse, None]) + np.array([0, 1])
        near = tree.query(probes * grid.spacing, k=np.arange(min(4, len(voxels))) + 1)[1].reshape(len(points), -1)
        within = np.clip(indices[:, None], voxels[near] - 0.499, voxels[near] + 0.499)
        best = np.linalg.norm((within - indices[:, None]) * grid.spacing, axis=2).argmin(axis=1)
        return grid.to_world(within[np.arange(len(points)), best])

    def find(self, points: Array, hemisphere: Array) -> tuple[Array, Array]:
        """The places, and their distances in mm. A point in the mask stays. Both are NaN where there is no mask."""
        found = points.copy()
        outside = ~sample_nearest(self._mask, points) | (hemisphere != sides_of(points, self._midline))
        for side in "LR":
            every = np.flatnonzero(outside & (hemisphere == side))
            for rows in (every[first : first + _AT_ONCE] for first in range(0, len(every), _AT_ONCE)):
                found[rows] = self._outside(points[rows], side)
        return found, np.linalg.norm(found - points, axis=1)


def sides_of(points: Array, midline: float) -> Array:
    return np.where(points[:, 0] >= midline, "R", "L")


def regions_within(labels: Volume, mask: Volume | None, share: float) -> Array:
    """The ids of the regions that have more than that share of their voxels in a mask."""
    if mask is None:
        return np.zeros(0, labels.data.dtype)
    inside = mask.data if mask.grid.matches(labels.grid) else resample_labels(mask, labels.grid).data
    ids, which = np.unique(labels.data[labels.data != 0], return_inverse=True)
    return ids[np.bincount(which, inside[labels.data != 0], len(ids)) > share * np.bincount(which, minlength=len(ids))]


def _plain(name: str) -> str:
    return re.sub(r"^(area|a)(?=\d)|(?<=\d/)a(?=\d)", "", re.sub(r"[\s_]", "", name.casefold()).replace("-", "/"))


def find_area(atlas: Atlas, name: str) -> int | None:
    """The one region that a user's name means: `8aV` is `A8Av`, `A1-2` is `A1/A2`, and `V5(MT)` is `V5`."""
    for spelling in (str, _plain, lambda text: _plain(text.partition("(")[0])):
        for names in (atlas.names, atlas.abbreviations):
            if found := [index for index, known in names.items() if spelling(known) == spelling(name)]:
                return found[0] if len(found) == 1 else None
    return None


@dataclass(frozen=True, eq=False)
class CorticalGeometry:
    """A template's cortical depth, its thickness in mm, and its flat map of each hemisphere."""

    depth: Volume
    thickness: Volume
    flatmaps: Sequence[Flatmap] = ()


@dataclass(frozen=True, eq=False)
class CellLocations:
    """One row for each point. `areas` holds region ids by atlas, with 0 for none."""

    hemisphere: Array
    distance_mm: Array
    areas: Mapping[str, Array]
    cortical: CorticalPlaces

    def take(self, rows: Array) -> CellLocations:
        places = CorticalPlaces(*(values[rows] for values in vars(self.cortical).values()))
        areas = {name: ids[rows] for name, ids in self.areas.items()}
        return CellLocations(self.hemisphere[rows], self.distance_mm[rows], areas, places)


@dataclass(eq=False)
class CellLocator:
    """What a template knows of any point. Without a `cortex`, every region of every atlas counts as cortical."""

    midline: float
    atlases: Mapping[str, Atlas] = field(default_factory=dict)
    cortex: Volume | None = None
    white: Volume | None = None
    layout: CorticalGeometry | None = None
    reach_mm: float = 0.6

    def __post_init__(self) -> None:
        self.cortical_areas: dict[str, Array] = {}
        self._fibres, self._nearest = {}, {}
        for name, atlas in self.atlases.items():
            labels = atlas.labels
            ids = regions_within(labels, self.cortex or labels.with_data(labels.data != 0), 0.4)
            self.cortical_areas[name], self._fibres[name] = ids, regions_within(labels, self.white, 0.5)
            self._nearest[name] = NearestVoxel(labels.with_data(np.isin(labels.data, ids)), self.midline)
        self._cortex = NearestVoxel(self.cortex, self.midline) if self.cortex else None

    @property
    def main(self) -> str | None:
        """The atlas that names a point's area where only one is given: the first."""
        return next(iter(self.atlases), None)

    @property
    def flatmaps(self) -> Sequence[Flatmap]:
        return self.layout.flatmaps if self.layout else ()

    def area_name(self, index: int | None) -> str:
        """In the main atlas. It is empty for no area."""
        return self.atlases[self.main].name_of(index) if self.main and index else ""

    def assigned(self, locations: CellLocations) -> Array:
        """Which points lie in an area of the main atlas."""
        return locations.areas[self.main] != 0 if self.main else np.zeros(len(locations.hemisphere), bool)

    def moved(self, locations: CellLocations) -> Array:
        """Which of those lay just outside the cortex."""
        distance = locations.distance_mm
        return self.assigned(locations) & (distance > 0) & (distance <= self.reach_mm)

    def columns(self, locations: CellLocations) -> dict[str, Array]:
        """The locations by name, with the areas' names. `area` is in the main atlas, and `area_A` in each other."""
        count = len(locations.hemisphere)
        main = {"area": np.full(count, ""), "area_index": np.full(count, np.nan)}
        others = {}
        for name, ids in locations.areas.items():
            present, which = np.unique(ids, return_inverse=True)
            names = np.array([self.atlases[name].name_of(i) if i else "" for i in present.tolist()], str)[which]
            if name == self.main:
                main = {"area": names, "area_index": np.where(ids != 0, ids.astype(str), "")}
            else:
                others[f"area_{name}"] = names
        cortical = locations.cortical.columns()
        depths = {name: cortical[name] for name in ("depth_from_pia", "depth_from_pia_normalised", "flat_x", "flat_y")}
        distance = locations.distance_mm.round(4)
        return {"hemisphere": locations.hemisphere, **main, "distance_to_cortex": distance, **depths, **others}

    def _areas(self, name: str, points: Array, hemisphere: Array, from_cortex: Array) -> Array:
        """A cell in a nucleus stays there. One in no region, in white matter or across the midline may be moved."""
        labels = self.atlases[name].labels
        ids = sample_nearest(labels, points)
        ids[hemisphere != sides_of(points, self.midline)] = 0
        white = np.isin(ids, self._fibres[name]) & ~np.isin(ids, self.cortical_areas[name])
        loose = np.flatnonzero((ids == 0) | white)
        there, distance = self._nearest[name].find(points[loose], hemisphere[loose])
        slack = max(_SLACK_MM, float(labels.grid.spacing.max()))
        near = distance <= np.fmin(self.reach_mm, from_cortex[loose] + slack)
        ids[loose[near]] = sample_nearest(labels, there[near])
        return ids

    def _depths(self, moved: Array, distance: Array) -> CorticalPlaces:
        if self.layout is None:
            unknown = np.full(moved.shape, np.nan)
            return CorticalPlaces(np.full(len(moved), ""), unknown, unknown[:, 0], unknown[:, 0])
        layout, moved = self.layout, np.where((distance <= self.reach_mm)[:, None], moved, np.nan)
        found = place_cells(moved, layout.flatmaps, layout.depth, layout.thickness)
        share, outside = found.depth_from_pia_normalised, distance > 0
        with np.errstate(invalid="ignore", divide="ignore"):
            snapped = np.where(share > 0.5, found.depth_from_pia_mm / share, 0 * share)
        return CorticalPlaces(
            found.hemisphere,
            found.flat,
            np.where(outside, snapped, found.depth_from_pia_mm),
            np.where(outside, np.rint(share), share),
        )

    def locate(self, points: Array, side: str | Array = "") -> CellLocations:
        """Assign points to hemispheres and areas. One just outside the cortex is moved to the nearest place in it.

        Parameters
        ----------
        points : ndarray, shape (n, 3)
            The template's RAS mm.
        side : str or ndarray of str
            Points within reach of the midline keep to this hemisphere, where it is L or R.

        Returns
        -------
        CellLocations

        References
        ----------
        Majka P, et al. (2016). Journal of Comparative Neurology. doi:10.1002/cne.24023.
        """
        points = np.asarray(points, float).reshape(-1, 3)
        held = np.isin(side, ("L", "R")) & (np.abs(points[:, 0] - self.midline) <= self.reach_mm)
        hemisphere = np.where(held, side, sides_of(points, self.midline)).astype("U1")
        moved, distance = points, np.full(len(points), np.nan)
        if self._cortex:
            moved, distance = self._cortex.find(points, hemisphere)
        areas = {name: self._areas(name, points, hemisphere, distance) for name in self.atlases}
        if not self._cortex and self.atlases:
            distance = next(iter(self._nearest.values())).find(points, hemisphere)[1]
        return CellLocations(hemisphere, distance, areas, self._depths(moved, distance))
