"""The volumes of a template's regions in a subject, from the warp between the two."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from bmcr_app.connectivity.retrograde import Region
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume

_LATTICE_MM = 0.2
_LEAST_SEEN = 0.8


def _strides(grid: Grid) -> Array:
    return np.clip(np.rint(_LATTICE_MM / grid.spacing), 1, np.maximum(np.array(grid.shape) // 8, 1)).astype(int)


def warp_lattice(template: Grid) -> Grid:
    """The template's voxels at which a warp is sampled. It is smooth, so every few will do."""
    return template.crop(tuple(slice(None, None, int(stride)) for stride in _strides(template)))


def local_volumes(lattice: Grid, in_subject: Array) -> Array:
    """The subject's mm³ for each mm³ of the template, given where the lattice's points (*shape, 3) lie in it."""
    u, v, w = np.gradient(in_subject.astype(np.float32), axis=(0, 1, 2))
    return np.einsum("...i,...i->...", np.cross(u, v), w) / np.linalg.det(lattice.affine[:3, :3])


class RegionVolumes:
    """Counts once how much of each region and hemisphere every point of the `warp_lattice` stands for."""

    def __init__(self, labels: Volume, template: Grid, midline: float) -> None:
        lattice, ids = warp_lattice(template), np.setdiff1d(labels.data, [0])
        shape = (2 * len(ids), int(np.prod(lattice.shape)))
        weights = sparse.csr_array(shape)
        for rows, slab in labels.grid.slabs():
            labelled = labels.data[rows] != 0
            points = slab.to_world(np.argwhere(labelled))
            regions = 2 * np.searchsorted(ids, labels.data[rows][labelled])
            nearest = np.ravel_multi_index(np.rint(lattice.to_index(points)).astype(int).T, lattice.shape, mode="clip")
            # A voxel on the midline is shared, so that a symmetric brain has equal halves.
            right = np.clip(0.5 + (points[:, 0] - midline) / labels.grid.spacing.min(), 0, 1).round(3)
            for side, share in enumerate((1 - right, right)):
                weights += sparse.csr_array((share * labels.grid.voxel_volume, (regions + side, nearest)), shape=shape)
        present = np.flatnonzero(weights.sum(axis=1) > 0)
        self.regions: list[Region] = [(int(ids[row // 2]), "LR"[row % 2]) for row in present]
        self._weights = weights[present]

    def measure(self, local: Array, seen: Array) -> dict[Region, float]:
        """In mm³, from `local_volumes`. Where the subject was not `seen` the warp is a guess, and the volume NaN."""
        volumes = self._weights @ local.ravel()
        volumes[self._weights @ seen.ravel() < _LEAST_SEEN * self._weights.sum(axis=1)] = np.nan
        return dict(zip(self.regions, volumes.tolist(), strict=True))

    def seen_share(self, seen: Array) -> float:
        return float((self._weights @ seen.ravel()).sum() / self._weights.sum())
