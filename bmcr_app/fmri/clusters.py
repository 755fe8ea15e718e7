"""The clusters of a z map, and the regions that they lie in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from nilearn.glm import fdr_threshold
from scipy import special

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.fmri.settings import FmriSettings
from bmcr_app.spaces.clusters import find_clusters
from bmcr_app.spaces.parcels import Parcel, Parcels


@dataclass(frozen=True, eq=False)
class ActivationCluster:
    """`voxels` has shape (n, 3), the strongest first."""

    voxels: Array
    peak_z: float
    volume_mm3: float


def threshold_of(z: Array, settings: FmriSettings) -> float:
    """The smallest |z| that counts, in a two-sided test of these voxels."""
    bonferroni = -float(special.ndtri(settings.alpha / 2 / z.size))
    if settings.correction == "fdr":  # which is infinite if no voxel passes, and never above Bonferroni's otherwise
        return min(float(fdr_threshold(np.abs(z).astype(float), settings.alpha / 2)), bonferroni)
    return bonferroni if settings.correction == "bonferroni" else -float(special.ndtri(settings.alpha / 2))


def significant_clusters(z: Volume, threshold: float, smallest_mm3: float) -> list[ActivationCluster]:
    """As `whereami` finds them in a map. Positive clusters come first, and each kind by falling peak."""
    found = find_clusters(z.with_data(z.data * (np.abs(z.data) >= threshold)), 0, smallest_mm3)
    voxels = np.split(np.rint(z.grid.to_index(found.points)).astype(np.intp), found.starts)[1:]
    clusters = map(ActivationCluster, voxels, found.peaks.tolist(), found.volumes_mm3.tolist())
    return sorted(clusters, key=lambda cluster: (cluster.peak_z < 0, -abs(cluster.peak_z)))


def regions_of(cluster: ActivationCluster, parcels: Parcels) -> tuple[Parcel | None, list[tuple[Parcel, float]]]:
    """The region of the strongest voxel that has one, and each region's share of the cluster, the largest first."""
    numbers = parcels.numbers.data[tuple(cluster.voxels.T)]
    labelled = numbers[numbers > 0] - 1
    places, counts = np.unique(labelled, return_counts=True)
    shares = [(parcels.nodes[places[i]], counts[i] / len(numbers)) for i in np.argsort(-counts, kind="stable")]
    return parcels.nodes[labelled[0]] if len(labelled) else None, shares
