"""Choose places that show a brain's dense, middling and sparse tracer, apart from each other and from the injection."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume

_CANDIDATES = 3000
_RANKS = {"Dense": 0.98, "Sparse": 0.1, "Middling": 0.55}
_NEIGHBOURS_IN_RANK = 0.1
_APART_IN_CROPS = 1.5  # squares whose centres are √2 sides apart cannot overlap


@dataclass(frozen=True, eq=False)
class ShownPlace:
    """A point in RAS mm, and how far it is from the injection site's edge: infinitely, where there is none."""

    name: str
    point: Array
    from_site_mm: float


@dataclass(frozen=True, eq=False)
class PlaceMasks:
    """Imaged tissue, the injection site, and the voxels that an axon crosses, where others may hold only a speck."""

    tissue: Array
    site: Array
    crossed: Array


def _some_voxels(mask: Array, count: int) -> Array:
    flat = np.flatnonzero(mask)
    chosen = np.random.default_rng(0).choice(flat, min(count, len(flat)), replace=False)
    return np.column_stack(np.unravel_index(chosen, mask.shape))


def _crop_means(density: Volume, voxels: Array, side_mm: float, across: int) -> Array:
    """The density over what a crop would show. A voxel alone can be sparse on the rim of a dense patch."""
    reach = np.rint(side_mm / 2 / density.grid.spacing).astype(int)
    reach[across] = 0
    boxes = (tuple(map(slice, np.maximum(voxel - reach, 0), voxel + reach + 1)) for voxel in voxels)
    return np.array([density.data[box].mean() for box in boxes])


def _distances(points: Array, to: Array) -> Array:
    return KDTree(to).query(points)[0] if len(to) else np.full(len(points), np.inf)


def choose_places(density: Volume, masks: PlaceMasks, side_mm: float, across: int) -> list[ShownPlace]:
    """Up to four centres of square crops. None shows the site or another crop's place, so some may be missing.

    Parameters
    ----------
    density : Volume
        Tracer density.
    masks : PlaceMasks
        On the same grid.
    side_mm : float
        Of a crop.
    across : int
        The axis across which the sections were cut.

    Returns
    -------
    list of ShownPlace
        "Dense", "Middling", "Sparse", and "Empty" for tissue in which the mask is empty.
    """
    grid, places = density.grid, dict[str, ShownPlace]()
    site_points = grid.to_world(_some_voxels(masks.site, 10 * _CANDIDATES))
    for has_tracer, ranks in ((True, _RANKS), (False, {"Empty": 0.0})):
        voxels = _some_voxels(density.data > 0 if has_tracer else masks.tissue & (density.data == 0), _CANDIDATES)
        points = grid.to_world(voxels)
        from_site = _distances(points, site_points)
        means = _crop_means(density, voxels, side_mm, across)
        usable = (from_site > side_mm * _APART_IN_CROPS / 2) & (has_tracer | (means == 0))
        points, from_site, crossed = points[usable], from_site[usable], masks.crossed[tuple(voxels[usable].T)]
        rank = np.argsort(np.argsort(means[usable], kind="stable")) / max(len(points) - 1, 1)
        for name, wanted in ranks.items():
            taken = np.array([place.point for place in places.values()])
            free = np.flatnonzero(_distances(points, taken) > _APART_IN_CROPS * side_mm)
            if name == "Sparse" and crossed[free].any():
                free = free[crossed[free]]
            if len(free):
                misfit = np.abs(rank[free] - wanted)
                fitting = free[misfit <= misfit.min() + (_NEIGHBOURS_IN_RANK if name == "Sparse" else 0)]
                best = fitting[np.argsort(from_site[fitting], kind="stable")[3 * len(fitting) // 4]]
                places[name] = ShownPlace(name, points[best], float(from_site[best]))
    return [places[name] for name in ("Dense", "Middling", "Sparse", "Empty") if name in places]
