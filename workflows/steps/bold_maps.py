"""Statistical maps of BOLD runs, written with their clusters and the regions that those lie in."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.fmri.clusters import ActivationCluster, regions_of, significant_clusters, z_threshold
from bmcr_app.io.tables.matrices import column_keys
from bmcr_app.spaces.parcels import Parcels, pull_back
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.workflows.bold_jobs import BoldJob
from bmcr_app.workflows.records import Record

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


@dataclass
class Maps:
    """Values of the voxels of `mask`, which lies in the space `home`. `pairs` lead from there to templates, by name.

    `facts` lists what was written, for the record.
    """

    job: BoldJob
    record: Record
    home: str
    mask: Volume
    pairs: Mapping[str, TransformPair]
    sources: Sequence[Path]
    facts: dict[str, Any] = field(default_factory=lambda: {"Maps": [], "Results": [], "Warnings": []})

    @cached_property
    def parcels(self) -> dict[str, dict[str, Parcels]]:
        """By space and atlas."""
        templates = [space.template for space in self.job.spaces if space.name in self.pairs]
        return {
            one.name: {
                name: pull_back(one.atlas(name), one.midline, self.pairs[one.name], self.mask) for name in one.atlases
            }
            for one in templates
        }

    def warn(self, text: str) -> None:
        self.facts["Warnings"].append(text)

    def about(self, text: str, space: str = "", **more: Any) -> dict[str, Any]:
        references = {one.name: one.template.reference for one in self.job.spaces}
        reference = references.get(space or self.home, self.job.reference())
        return self.job.about(text, self.sources, reference, Parameters=("fmri",), **more)

    def volume(self, values: Array) -> Volume:
        """The mask's voxels back in their places."""
        data = np.zeros(self.mask.data.shape, np.float32)
        data[self.mask.data] = np.nan_to_num(values)
        return self.mask.with_data(data)

    def write_map(self, values: Volume, text: str, entities: Mapping[str, str], **keys: Any) -> None:
        self.record.write_volume(self.job.statmap(self.home, **entities), values, self.about(text, **keys))
        self.facts["Maps"].append(entities)

    def write_scores(self, z: Array, effect: Array, title: str, entities: Mapping[str, str]) -> list[ActivationCluster]:
        """A z map, the same within its clusters, and their tables. `entities` names the contrast or the seed."""
        settings, scores, effects = self.job.settings, self.volume(z), self.volume(effect).data
        threshold = z_threshold(np.nan_to_num(z), settings)
        clusters, within = significant_clusters(scores, threshold, settings.min_cluster_mm3), np.zeros_like(scores.data)
        for cluster in clusters:
            within[tuple(cluster.voxels.T)] = scores.data[tuple(cluster.voxels.T)]
        self.write_map(scores, f"z scores of {title}.", {**entities, "stat": "z"})
        thresholded = {**entities, "stat": "z", "desc": "thresholded"}
        self.write_map(scores.with_data(within), f"z scores of {title}, in clusters.", thresholded, Threshold=threshold)
        for space in dict.fromkeys([self.home, *self.pairs]):
            columns = CLUSTER_COLUMNS | (REGION_COLUMNS if self.parcels.get(space) else {})
            about = self.about(f"The clusters of {title}.", space, Threshold=threshold, **column_keys(columns))
            rows = self._rows(clusters, effects, space)
            self.record.write_table(self.job.func("clusters.tsv", space, **entities), list(columns), rows, about)
        result = {"Title": title, "Entities": entities, "Threshold": threshold, "Clusters": len(clusters)}
        self.facts["Results"].append(result)
        return clusters

    def _rows(self, clusters: Sequence[ActivationCluster], effects: Array, space: str) -> Iterator[list[Any]]:
        for number, cluster in enumerate(clusters, start=1):
            peak = self.mask.grid.to_world(cluster.voxels[0])
            peak = self.pairs[space].transform_points(peak) if space in self.pairs else peak
            row = [number, *peak, cluster.peak_z, effects[tuple(cluster.voxels.T)].mean(), cluster.volume_mm3]
            if not (atlases := self.parcels.get(space, {})):
                yield row
            for atlas, parcels in atlases.items():
                node, shares = regions_of(cluster, parcels)
                listed = (
                    f"{n.name} {n.hemisphere} {share:.0%}" for n, share in shares[:_MOST_REGIONS] if share > 0.005
                )
                yield [*row, atlas, *(astuple(node) if node else [None] * 3), "; ".join(listed)]
