"""An injection in the cortex, its cells, and their axons. Everything here is in the template's space."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array
from bmcr_app.simulate.phantom import Phantom

_CELLS_A_MM3 = 1500
_AXONS_A_TARGET = (36, 24, 20, 14, 10)
_BRANCHES = 5
_DENSE_FIELDS, _TWIGS_A_FIELD = 2, 1500


@dataclass(frozen=True, eq=False)
class Projection:
    """`fibres` are polylines, each of shape (n, 3). `twigs` are those of dense terminal fields.

    `glow` scales the light of the site and its cells.
    """

    centre: Array
    radius_mm: float
    area: int
    cells: Array
    targets: Array
    fibres: list[Array]
    twigs: Sequence[Array] = ()
    glow: float = 1.0

    @property
    def trunks(self) -> list[Array]:
        """The fibres that run from the injection to a target, without their branches."""
        return self.fibres[:: 1 + _BRANCHES]


def _inside(anatomy: Phantom, points: Array) -> Array:
    indices = np.rint(anatomy.brain.grid.to_index(points)).T
    return ndimage.map_coordinates(anatomy.brain.data.view(np.uint8), indices, order=0) > 0


def _mid_cortex(anatomy: Phantom) -> Array:
    """Indices of left-hemisphere voxels that lie deep inside the cortex, and inside one area."""
    areas, grid = anatomy.areas.data, anatomy.areas.grid
    depth = ndimage.distance_transform_edt(anatomy.cortex.data, grid.spacing)
    pure = ndimage.maximum_filter(areas, 5) == ndimage.minimum_filter(np.where(areas > 0, areas, areas.max()), 5)
    indices = np.argwhere((depth >= np.percentile(depth[depth > 0], 85)) & pure & (areas > 0))
    return indices[grid.to_world(indices)[:, 0] < anatomy.midline - 0.15 * grid.extent.min()]


def _trunk(rng: np.random.Generator, start: Array, end: Array, hub: Array, spread: float) -> Array:
    """A curve that dives towards the middle of the brain and rises again, as axons do through white matter."""
    handles = [point + 0.55 * (hub - point) + rng.normal(0, spread, 3) for point in (start, end)]
    t = np.linspace(0, 1, 60)[:, None]
    return (1 - t) ** 3 * start + 3 * (1 - t) ** 2 * t * handles[0] + 3 * (1 - t) * t**2 * handles[1] + t**3 * end


def _branch(rng: np.random.Generator, start: Array, length: float) -> Array:
    steps = ndimage.gaussian_filter1d(rng.standard_normal((30, 3)), 3, axis=0)
    return start + np.cumsum(steps / np.linalg.norm(steps, axis=1, keepdims=True), axis=0) * length / len(steps)


def random_projection(rng: np.random.Generator, anatomy: Phantom, hemisphere: str) -> Projection:
    """Axons go to four places in the injected hemisphere and to the mirror image of the injection."""
    grid, candidates = anatomy.areas.grid, _mid_cortex(anatomy)
    chosen = candidates[rng.choice(len(candidates), len(_AXONS_A_TARGET), replace=False)]
    places = grid.to_world(chosen)
    mirrored = places * (-1, 1, 1) + (2 * anatomy.midline, 0, 0)
    own, other = (places, mirrored) if hemisphere == "L" else (mirrored, places)
    centre, targets = own[0], np.vstack([own[1], other[0], own[2:]])
    radius = 0.25 + 0.009 * float(grid.extent.max())
    hub = grid.to_world(np.argwhere(anatomy.brain.data).mean(axis=0))

    offsets = rng.uniform(-radius, radius, (int(_CELLS_A_MM3 * (2 * radius) ** 3), 3))
    cells = centre + offsets[np.linalg.norm(offsets, axis=1) < radius]
    cells = cells[_inside(anatomy, cells)]
    fibres = []
    for target, count in zip(targets, _AXONS_A_TARGET, strict=True):
        for start in cells[rng.choice(len(cells), count)]:
            end = target + rng.normal(0, radius / 2, 3)
            fibres += [
                _trunk(rng, start, end, hub, radius / 2),
                *(_branch(rng, end, 2 * radius) for _ in range(_BRANCHES)),
            ]
    return Projection(centre, radius, int(anatomy.areas.data[tuple(chosen[0])]), cells, targets, fibres)


def with_dense_fields(rng: np.random.Generator, projection: Projection) -> Projection:
    """The first targets get terminal fields as large as the site, in which the fibres touch one another."""
    radius, targets = projection.radius_mm, projection.targets[:_DENSE_FIELDS]
    starts = np.repeat(targets, _TWIGS_A_FIELD, axis=0) + rng.normal(0, radius / 2, (len(targets) * _TWIGS_A_FIELD, 3))
    return replace(projection, twigs=[_branch(rng, start, radius / 2) for start in starts])
