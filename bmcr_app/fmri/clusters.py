"""The clusters of a z map, and the regions that they lie in."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from nilearn.glm import fdr_threshold
from scipy import special

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.fmri.masks import unmask
from bmcr_app.fmri.settings import FmriSettings
from bmcr_app.spaces.clusters import find_clusters
from bmcr_app.spaces.parcels import Parcel, Parcels
from bmcr_app.spaces.transforms import TransformPair

CLUSTER_COLUMNS = {
    "cluster": "Its number: positive clusters first, each kind by falling peak.",
    **{axis: f"The peak's {axis} in this space, in RAS mm." for axis in "xyz"},
    "peak_z": "The z score there.",
    "effect": "The cluster's mean effect: percent signal change in a task, and correlation for a seed.",
    "volume_mm3": "Its volume in this brain; for combined runs, in the space that they were combined in.",
}
REGION_COLUMNS = {
    "atlas": "A cluster has one row for each atlas.",
    "index": "The id of the region at the peak, or else at the strongest voxel that has one.",
    "name": "That region's name.",
    "hemisphere": "L or R, by the template's midline.",
    "regions": "The regions that hold most of the cluster, each with its share.",
}
_MOST_REGIONS = 12
_LEAST_SHARE = 0.005


@dataclass(frozen=True, eq=False)
class ActivationCluster:
    """`voxels` has shape (n, 3), the strongest first."""

    voxels: Array
    peak_z: float
    volume_mm3: float


@dataclass(frozen=True, eq=False)
class ThresholdedMap:
    """`in_clusters` is `z` within the clusters, and 0 elsewhere."""

    z: Volume
    effect: Volume
    threshold: float
    clusters: list[ActivationCluster]
    in_clusters: Volume


def z_threshold(z: Array, settings: FmriSettings) -> float:
    """The smallest |z| that counts, in a two-sided test of these voxels."""
    tail = settings.alpha / 2
    bonferroni = -float(special.ndtri(tail / z.size))
    if settings.correction == "fdr":  # which is infinite if no voxel passes, and never above Bonferroni's otherwise
        return min(float(fdr_threshold(np.abs(z).astype(float), tail)), bonferroni)
    return bonferroni if settings.correction == "bonferroni" else -float(special.ndtri(tail))


def significant_clusters(z: Volume, threshold: float, smallest_mm3: float) -> list[ActivationCluster]:
    """As `whereami` finds them in a map. Positive clusters come first, and each kind by falling peak."""
    found = find_clusters(z.with_data(z.data * (np.abs(z.data) >= threshold)), 0, smallest_mm3)
    voxels = np.split(np.rint(z.grid.to_index(found.points)).astype(np.intp), found.starts)[1:]
    clusters = map(ActivationCluster, voxels, found.peaks.tolist(), found.volumes_mm3.tolist())
    return sorted(clusters, key=lambda cluster: (cluster.peak_z < 0, -abs(cluster.peak_z)))


def threshold_map(z: Array, effect: Array, mask: Volume, settings: FmriSettings) -> ThresholdedMap:
    """Threshold a z map two-sided, with a correction for multiple comparisons and a least cluster extent.

    Parameters
    ----------
    z, effect : ndarray, shape (voxels,)
        Of the voxels of `mask`. NaN counts as 0.
    mask : Volume of bool
    settings : FmriSettings
        `correction`, `alpha` and `min_cluster_mm3` are used.

    Returns
    -------
    ThresholdedMap
    """
    scores = unmask(mask, z)
    threshold = z_threshold(np.nan_to_num(z), settings)
    clusters = significant_clusters(scores, threshold, settings.min_cluster_mm3)
    in_clusters = np.zeros_like(scores.data)
    for cluster in clusters:
        voxels = tuple(cluster.voxels.T)
        in_clusters[voxels] = scores.data[voxels]
    return ThresholdedMap(scores, unmask(mask, effect), threshold, clusters, scores.with_data(in_clusters))


def regions_of(cluster: ActivationCluster, parcels: Parcels) -> tuple[Parcel | None, list[tuple[Parcel, float]]]:
    """The region of the strongest voxel that has one, and each region's share of the cluster, the largest first."""
    numbers = parcels.numbers.data[tuple(cluster.voxels.T)]
    labelled = numbers[numbers > 0] - 1
    places, counts = np.unique(labelled, return_counts=True)
    shares = [(parcels.nodes[places[i]], counts[i] / len(numbers)) for i in np.argsort(-counts, kind="stable")]
    return parcels.nodes[labelled[0]] if len(labelled) else None, shares


def cluster_rows(found: ThresholdedMap, to_space: TransformPair, atlases: Mapping[str, Parcels]) -> Iterator[list[Any]]:
    """Rows with the `CLUSTER_COLUMNS`. With `atlases`, a cluster has a row for each, with the `REGION_COLUMNS` too."""
    for number, cluster in enumerate(found.clusters, start=1):
        peak = to_space.transform_points(found.z.grid.to_world(cluster.voxels[0]))
        effect = found.effect.data[tuple(cluster.voxels.T)].mean()
        row = [number, *peak, cluster.peak_z, effect, cluster.volume_mm3]
        if not atlases:
            yield row
        for atlas, parcels in atlases.items():
            at_peak, shares = regions_of(cluster, parcels)
            region = astuple(at_peak) if at_peak else (None, None, None)
            main = [(node, share) for node, share in shares[:_MOST_REGIONS] if share > _LEAST_SHARE]
            listed = "; ".join(f"{node.name} {node.hemisphere} {share:.0%}" for node, share in main)
            yield [*row, atlas, *region, listed]
