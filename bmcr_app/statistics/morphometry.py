"""Deformation-based morphometry: the volumes of a template's regions in a subject, from the warp's Jacobian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bmcr_app.connectivity.retrograde import Region
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume

_LATTICE_MM = 0.2
_FEWEST_POINTS_ACROSS = 8
_LEAST_SEEN = 0.8


@dataclass(frozen=True)
class RegionVolume:
    """One region of one brain. The volume is NaN if too little of the region was imaged."""

    brain: str
    subject: str
    modality: str
    index: int
    name: str
    hemisphere: str
    volume_mm3: float


def warp_lattice(template: Grid) -> Grid:
    """The template's voxels at which a warp is sampled. It is smooth, so every few will do."""
    widest = np.maximum(np.array(template.shape) // _FEWEST_POINTS_ACROSS, 1)
    strides = np.clip(np.rint(_LATTICE_MM / template.spacing), 1, widest)
    return template.crop(tuple(slice(None, None, int(stride)) for stride in strides))


def jacobian_determinant(lattice: Grid, in_subject: Array) -> Array:
    """The subject's mm³ for each mm³ of the template.

    Parameters
    ----------
    lattice : Grid
        From `warp_lattice`.
    in_subject : (*lattice.shape, 3) array
        Where the lattice's points lie in the subject, in RAS mm.

    Returns
    -------
    array of `lattice.shape`
        By central differences.
    """
    u, v, w = np.gradient(in_subject.astype(np.float32), axis=(0, 1, 2))
    return np.einsum("...i,...i->...", np.cross(u, v), w) / np.linalg.det(lattice.affine[:3, :3])


@dataclass(frozen=True, eq=False)
class RegionWeights:
    """`weights` (regions, points) has the mm³ of each region that each point of the `warp_lattice` stands for."""

    regions: Sequence[Region]
    weights: sparse.csr_array

    def volumes(self, jacobian: Array, seen: Array) -> dict[Region, float]:
        """In mm³. Where the subject was not `seen` the warp is a guess, and the volume NaN."""
        volumes = self.weights @ jacobian.ravel()
        volumes[self.weights @ seen.ravel() < _LEAST_SEEN * self.weights.sum(axis=1)] = np.nan
        return dict(zip(self.regions, volumes.tolist(), strict=True))

    def seen_share(self, seen: Array) -> float:
        return float((self.weights @ seen.ravel()).sum() / self.weights.sum())


def region_weights(labels: Volume, template: Grid, midline: float) -> RegionWeights:
    """Count an atlas's voxels onto the lattice once, so that each brain's volumes are one sparse product.

    Parameters
    ----------
    labels : Volume
        Region ids, with 0 for none.
    template : Grid
    midline : float
        The x of the plane between the hemispheres, in mm.

    Returns
    -------
    RegionWeights
        Of every region and hemisphere that has a voxel.
    """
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
    return RegionWeights([(int(ids[row // 2]), "LR"[row % 2]) for row in present], weights[present])
