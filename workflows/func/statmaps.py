"""Write statistical maps, with their clusters and the regions that those lie in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.fmri.settings import FmriSettings
from bmcr_app.io.bids.mri_outputs import ClusterSummary
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.tables.matrices import column_keys
from bmcr_app.spaces.parcels import Parcels, pull_back
from bmcr_app.spaces.routes import follow
from bmcr_app.spaces.transforms import IDENTITY, TransformPair
from bmcr_app.workflows.engine import Record, ResumableInterface
from bmcr_app.workflows.parcellations import SpaceAtlases
from bmcr_app.workflows.registration import Leg

if TYPE_CHECKING:
    from bmcr_app.fmri.clusters import ActivationCluster

Statmaps = dict[str, dict[str, Path]]
"""By the label of a contrast or seed, and then by statistic: effect, variance, correlation, z and thresholded."""


@dataclass(frozen=True)
class NamingSpace:
    """A space whose atlases name the regions. `legs` lead there from the space of the analysis."""

    name: str
    legs: Sequence[Leg]
    atlases: SpaceAtlases


@dataclass
class StatmapWriter:
    """Takes values of the voxels of `mask`, which lies in the space `home`. `maps` and `clusters` list what it wrote.

    `references` are the images that define each space, and `kind` is the entity that labels a map: contrast or seed.
    """

    step: ResumableInterface
    record: Record
    names: Names
    kind: str
    home: str
    mask: Volume
    spaces: Sequence[NamingSpace]
    references: Mapping[str, Path]
    sources: Sequence[Path]
    settings: FmriSettings
    maps: Statmaps = field(default_factory=dict)
    clusters: list[ClusterSummary] = field(default_factory=list)

    @cached_property
    def pairs(self) -> dict[str, TransformPair]:
        return {self.home: IDENTITY} | {space.name: follow(space.legs) for space in self.spaces}

    @cached_property
    def parcels(self) -> dict[str, dict[str, Parcels]]:
        """The regions within the mask, by space and atlas."""
        return {space.name: self._pull_back(space) for space in self.spaces}

    def _pull_back(self, space: NamingSpace) -> dict[str, Parcels]:
        atlases, pair = space.atlases, self.pairs[space.name]
        return {name: pull_back(atlases.read(name), atlases.midline, pair, self.mask) for name in atlases.files}

    def about(self, text: str, space: str | None = None, **more: Any) -> dict[str, Any]:
        reference = self.references[space or self.home]
        return self.step.about(text, self.sources, reference, Parameters={"fmri": self.settings}, **more)

    def write_map(self, label: str, stat: str, values: Array, text: str, **keys: Any) -> None:
        from bmcr_app.fmri.masks import unmask

        self._write(label, stat, unmask(self.mask, values), self.about(text, **keys))

    def _write(self, label: str, stat: str, volume: Volume, about: Mapping[str, Any]) -> None:
        entities = {"stat": "z", "desc": stat} if stat == "thresholded" else {"stat": stat}
        path = Output.STATISTICAL_MAP.path(self.names, space=self.home, **{self.kind: label}, **entities)
        self.maps.setdefault(label, {})[stat] = self.record.write_volume(path, volume, about)

    def write_z(self, label: str, z: Array, effect: Array, title: str) -> list[ActivationCluster]:
        """A z map, the same within its clusters, and their table in each space."""
        from bmcr_app.fmri.clusters import CLUSTER_COLUMNS, REGION_COLUMNS, cluster_rows, threshold_map

        found = threshold_map(z, effect, self.mask, self.settings)
        self._write(label, "z", found.z, self.about(f"z scores of {title}."))
        about = self.about(f"z scores of {title}, in clusters.", Threshold=found.threshold)
        self._write(label, "thresholded", found.in_clusters, about)
        tables = {}
        for space, pair in self.pairs.items():
            atlases = self.parcels.get(space, {})
            columns = CLUSTER_COLUMNS | (REGION_COLUMNS if atlases else {})
            path = Output.CLUSTERS.path(self.names, space=space, **{self.kind: label})
            about = self.about(f"The clusters of {title}.", space, Threshold=found.threshold, **column_keys(columns))
            tables[space] = self.record.write_table(path, list(columns), cluster_rows(found, pair, atlases), about)
        self.clusters.append(ClusterSummary(title, self.kind, label, found.threshold, len(found.clusters), tables))
        return found.clusters
