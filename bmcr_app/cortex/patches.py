"""Split cortical label into columnar patches and a diffuse part.

Patches are detected in the mean over depth, and measured in the folded cortex, free of the flat map's distortion.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array
from bmcr_app.core.ratios import ratio
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.cortex.lattice import lengths
from bmcr_app.cortex.settings import PatchSettings

_SMOOTHING_MM = 0.05
_BASIN_SMOOTHING_MM = 0.1
"""More, so that the clumps of axons within one patch do not split it."""
_SADDLE = 0.75
"""Two peaks are two patches if the label between them falls to this share of the lower one."""
_RING_MM = 0.5
"""The least breadth of the ring in which a patch's ground is measured. It starts one width from the centre."""
_LEAST_RING_PIXELS = 12
_ROUNDS = 4
_MOST_STRETCH = 2.0
"""Of a length on the flat map, as far as the search for a ring's pixels allows for it."""
_LEAST_COVERAGE = 0.25
"""Of a voxel, as a share of the best."""
_LEAST_IMAGED = 0.5
"""Of a column's depth."""
_ACROSS_MM = 1.0
"""The widest gap or cut across which label is followed."""
_NOISE_MULTIPLE = 5
_LEAST_DEPTH_SHARE = 0.2
"""Label in a thinner sheet than this is a layer or a bundle, and no column."""
_ONE_SIGMA_BELOW = 15.87
_TOP_PERCENTILE = 90
"""Of a patch's core, which is its height. Its very summit is raised by noise."""


@dataclass(frozen=True, eq=False)
class ColumnarPatch:
    """`core` are the columns above half its height, and `centre` is one of them.

    `profile` is the density that it adds to the ground in its core, and `ground` the density around it, both by layer
    from the white matter up. It is `truncated` if it reaches the edge of the flat map or of what was imaged.
    """

    centre: int
    core: Array
    surface_mm2: float
    profile: Array
    ground: Array
    volume_mm3: float
    truncated: bool

    @property
    def width_mm(self) -> float:
        return _diameter(self.surface_mm2)


@dataclass(frozen=True, eq=False)
class PatchSplit:
    """The two stacks add up to the density."""

    patches: list[ColumnarPatch]
    columnar: Volume
    diffuse: Volume


def _diameter(area: float) -> float:
    return float(2 * np.sqrt(area / np.pi))


def _exceeds_noise(height: float, ground: float, noise: float) -> bool:
    """On the scale of square roots: label comes in whole axons, and scatters more where there is more of it."""
    base = max(ground, noise)
    return bool(np.sqrt(base + height) - np.sqrt(base) > _NOISE_MULTIPLE * (np.sqrt(base) - np.sqrt(base - noise)))


@dataclass(frozen=True, eq=False)
class _Peak:
    """In columns: those above half height, those of the ring that are ground, and all, with the ground's level."""

    centre: int
    core: Array
    ring: Array
    footprint: Array
    grounds: Array


class _Sheet:
    """The smoothed mean over depth, by column, with the basin of each prominent peak."""

    def __init__(self, flatmap: Flatmap, means: Array, settings: PatchSettings) -> None:
        from skimage.morphology import h_maxima
        from skimage.segmentation import watershed

        self.flatmap, self.settings, self.pixel_mm = flatmap, settings, float(flatmap.grid.spacing[0])
        self.known, picture = np.zeros(flatmap.inside.shape, bool), np.zeros(flatmap.inside.shape)
        self.known[flatmap.inside], picture[flatmap.inside] = np.isfinite(means), np.nan_to_num(means)
        self.picture, coarse = (self._smoothed(picture, sigma) for sigma in (_SMOOTHING_MM, _BASIN_SMOOTHING_MM))
        logarithm = np.log(np.maximum(coarse, settings.least_density / 4))
        summits = ndimage.label(h_maxima(logarithm, -np.log(_SADDLE)), np.ones((3, 3)))[0]
        self.basins = watershed(-coarse, summits * self.known, mask=self.known)
        columns = np.arange(len(means))
        across, along, _ = np.moveaxis(flatmap.tangents(columns, columns * 0 + flatmap.grid.shape[2] // 2), -2, 0)
        self.surfaces = lengths(np.cross(across, along))

    def _smoothed(self, picture: Array, sigma_mm: float) -> Array:
        """Over what was imaged only."""
        total, weight = (ndimage.gaussian_filter(1.0 * one, sigma_mm / self.pixel_mm) for one in (picture, self.known))
        return np.where(self.known, ratio(total, weight), 0)

    def candidates(self) -> list[tuple[tuple[int, ...], float]]:
        """Each summit that stands out from a morphological opening of the map, with the opening's level there."""
        size = int(2 * self.settings.most_width_mm / self.pixel_mm) | 1
        eroded = ndimage.minimum_filter(np.where(self.known, self.picture, np.inf), size)
        opened = ndimage.maximum_filter(np.where(self.known, eroded, 0), size)
        summits = ndimage.maximum_position(self.picture, self.basins, np.unique(self.basins[self.basins > 0]))
        return [(at, opened[at]) for at in summits if self._stands_out(self.picture[at] - opened[at], opened[at])]

    def _stands_out(self, height: float, ground: float) -> bool:
        return height >= max(self.settings.least_density, self.settings.least_contrast * ground)

    def _window(self, at: tuple[int, ...], reach_mm: float) -> tuple[slice, ...]:
        half = int(_MOST_STRETCH * reach_mm / self.pixel_mm) + 2
        return tuple(slice(max(index - half, 0), index + half + 1) for index in at)

    def _columns(self, window: tuple[slice, ...], mask: Array) -> Array:
        return self.flatmap.column_at(np.argwhere(mask) + [side.start for side in window])

    def _above_half(self, summit: tuple[int, ...], plane: Array) -> tuple[Array, float]:
        """The connected columns of the summit's basin that are above half its height over a plane, and that height."""
        window = self._window(summit, self.settings.most_width_mm)
        rows, columns = (np.arange(size)[side] for size, side in zip(self.picture.shape, window, strict=True))
        heights = self.picture[window] - (plane[0] * rows[:, None] + plane[1] * columns + plane[2]).clip(0)
        within = tuple(index - side.start for index, side in zip(summit, window, strict=True))
        own, height = self.basins[window] == self.basins[summit], float(heights[within])
        if height <= 0:
            return np.empty(0, int), 0.0
        for _ in range(2):
            pieces = ndimage.label((heights >= height / 2) & own)[0]
            core = pieces == pieces[within]
            height = float(min(np.percentile(heights[core], _TOP_PERCENTILE), heights[within]))
        return self._columns(window, core), height

    def _around(self, centre: int, reach_mm: float) -> tuple[Array, Array]:
        """The imaged columns within a distance in the template, and their distances."""
        window = self._window(tuple(self.flatmap.pixels[centre]), reach_mm)
        near = self._columns(window, self.known[window])
        distances = lengths(self.flatmap.middles[near] - self.flatmap.middles[centre])
        return near[distances < reach_mm], distances[distances < reach_mm]

    def _values(self, columns: Array) -> Array:
        return self.picture[tuple(self.flatmap.pixels[columns].T)]

    def _design(self, columns: Array) -> Array:
        return np.column_stack([self.flatmap.pixels[columns], np.ones(len(columns))])

    def _ground(self, ring: Array) -> tuple[Array, float, Array]:
        """A plane through a ring, the scatter about it, and the columns that follow it.

        Other patches only add to the ring, so its high values are left out, and the scatter is that of its low side.
        """
        values, design = self._values(ring), self._design(ring)
        kept = values <= np.median(values)
        for _ in range(_ROUNDS):
            plane = np.linalg.lstsq(design[kept], values[kept], rcond=None)[0]
            low, middle = np.percentile(residuals := values - design @ plane, [_ONE_SIGMA_BELOW, 50])
            kept = residuals <= middle + 2 * (middle - low)
        return plane, float(middle - low), ring[kept]

    def measure(self, summit: tuple[int, ...], level: float) -> _Peak | None:
        """Width and ground depend on each other, and are found in turn. On a smooth hill the width never settles."""
        settings, plane = self.settings, np.array([0, 0, level])
        core, height = self._above_half(summit, plane)
        for _ in range(_ROUNDS):
            width = _diameter(self.surfaces[core].sum())
            if not 0 < width <= _MOST_STRETCH * settings.most_width_mm:
                return None
            middle = np.average(self.flatmap.pixels[core], axis=0, weights=self.surfaces[core] + 1e-12)
            centre = int(core[lengths(self.flatmap.pixels[core] - middle).argmin()])
            near, distances = self._around(centre, width + max(width / 2, _RING_MM))
            if np.count_nonzero(distances >= width) < _LEAST_RING_PIXELS:
                return None
            plane, noise, ring = self._ground(near[distances >= width])
            before, (core, height) = core, self._above_half(summit, plane)
            if np.array_equal(before, core):
                break
        fits = settings.least_width_mm <= _diameter(self.surfaces[core].sum()) <= settings.most_width_mm
        ground = max(float(self._design(np.array([centre]))[0] @ plane), 0)
        if not (fits and self._stands_out(height, ground) and _exceeds_noise(height, ground, noise)):
            return None
        footprint = np.union1d(core, near[distances < width])
        footprint = footprint[self.basins[tuple(self.flatmap.pixels[footprint].T)] == self.basins[summit]]
        return _Peak(centre, core, ring, footprint, (self._design(footprint) @ plane).clip(0))

    @cached_property
    def _rim(self) -> Array:
        """By column, whether it lies at the edge of the map or of a gap."""
        return (self.known & ~ndimage.binary_erosion(self.known))[self.flatmap.inside]

    def is_truncated(self, peak: _Peak) -> bool:
        return bool(self._rim[peak.core].any())

    def is_a_flank(self, peak: _Peak) -> bool:
        """Whether label rises higher just across a gap or a cut of the map, so that this is only its lower part."""
        middles, rim = self.flatmap.middles, np.flatnonzero(self._rim)
        if not len(edge := peak.core[self._rim[peak.core]]):
            return False
        highest = edge[self._values(edge).argmax()]
        across = rim[lengths(middles[rim] - middles[highest]) < _ACROSS_MM]
        return bool(self._values(across).max() > self._values(peak.core).max())


def _column_means(flatmap: Flatmap, values: Array, imaged: Array) -> Array:
    """An unimaged voxel takes the nearest value in its layer. Else the edge of a gap in layered label stands out."""
    filled, usable = values.copy(), imaged.mean(axis=1) >= _LEAST_IMAGED
    for layer in np.flatnonzero(~imaged[usable].all(axis=0) & imaged.any(axis=0)):
        unknown = np.ones(flatmap.inside.shape, bool)
        unknown[flatmap.inside] = ~imaged[:, layer]
        nearest = ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True)
        filled[:, layer] = values[flatmap.column_at(nearest[:, flatmap.inside].T), layer]
    return np.where(usable, filled.mean(axis=1), np.nan)


def _depth_share(profile: Array) -> float:
    """The share of the layers that a profile fills: its participation ratio."""
    return float(np.nan_to_num(ratio(profile.sum() ** 2, len(profile) * (profile**2).sum())))


def find_patches(
    density: Volume,
    flatmap: Flatmap,
    settings: PatchSettings,
    coverage: Volume | None = None,
    site: Volume | None = None,
) -> PatchSplit:
    """Detect columnar patches of label, and split a flatmap stack into the patches and a diffuse remainder.

    Each prominent peak of the mean over depth (an h-maximum) gets a basin by watershed. Its local background is a plane
    fitted to a ring around it. Its width is the equivalent diameter of the part above half maximum, measured on the
    mid-thickness surface.

    Parameters
    ----------
    density
        The flatmap stack of tracer density, from 0 to 1.
    flatmap
        The hemisphere's mapping.
    settings
        The limits of width, contrast and density.
    coverage, site
        Flatmap stacks of the imaged fraction, and of the injection site, which is never a patch.

    Returns
    -------
    The patches, the strongest first, and the two stacks, which add up to the density.
    """
    values = density.data[flatmap.inside].astype(np.float32)
    imaged = np.ones_like(values) if coverage is None else coverage.data[flatmap.inside].astype(np.float32)
    upper = flatmap.depths > settings.passing_depth
    means = _column_means(flatmap, values[:, upper], imaged[:, upper] > _LEAST_COVERAGE * imaged.max())
    injected: Array = np.zeros(len(values), bool) if site is None else site.data[flatmap.inside].max(axis=1) > 0
    sheet, columnar, patches = _Sheet(flatmap, means, settings), np.zeros_like(values), []

    def profile_of(columns: Array) -> Array:
        return ratio((values[columns] * imaged[columns]).sum(axis=0), imaged[columns].sum(axis=0))

    for summit, level in sheet.candidates():
        if (peak := sheet.measure(summit, level)) is None or injected[peak.core].any() or sheet.is_a_flank(peak):
            continue
        ground = np.nan_to_num(profile_of(peak.ring))
        profile = (profile_of(peak.core) - ground).clip(0)
        if _depth_share(shape := np.nan_to_num(profile)) < _LEAST_DEPTH_SHARE or not shape[upper].any():
            continue
        # Each voxel is shared out as the patch and the ground are expected to contribute to it.
        own = (means[peak.footprint] - peak.grounds).clip(0)[:, None] * shape / shape[upper].mean()
        part = values[peak.footprint] * np.nan_to_num(ratio(own, own + ground)) * ~injected[peak.footprint, None]
        columnar[peak.footprint] = part
        volume = float((part * imaged[peak.footprint] * np.abs(flatmap.voxel_volumes[peak.footprint])).sum())
        surface = float(sheet.surfaces[peak.core].sum())
        patches.append(
            ColumnarPatch(peak.centre, peak.core, surface, profile, ground, volume, sheet.is_truncated(peak))
        )
    patches.sort(key=lambda patch: -patch.volume_mm3)
    return PatchSplit(patches, flatmap.fill(columnar), flatmap.fill(values - columnar))
