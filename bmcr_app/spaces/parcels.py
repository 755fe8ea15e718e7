"""The nodes of a network: an atlas's regions, each hemisphere on its own, and where they lie in one brain."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.spaces.templates import Atlas
from bmcr_app.spaces.transforms import TransformPair

MAX_NODES = 1000
NODE_COLUMNS = {
    "node": "The region and its hemisphere, as the matrices name them.",
    "index": "The region's id in the atlas.",
    "name": "The region's name.",
    "hemisphere": "L or R, by the template's midline.",
    "volume_mm3": "Imaged volume of the region in this brain.",
    "coverage": "Share of the region that was imaged.",
}
_SAMPLE = 2000
_SPILL = 0.1
"""A region with less of itself than this across the midline belongs to one hemisphere."""
_SIDE_WORD = re.compile(r"(?<![a-z0-9])(left|right|lh|rh|l|r)(?![a-z0-9])", re.IGNORECASE)


@dataclass(frozen=True)
class Parcel:
    index: int
    name: str
    hemisphere: str


def node_labels(nodes: Sequence[Parcel]) -> list[str]:
    """Such as `V1_L`. Regions that share a name are told apart by their ids."""
    counts = Counter((node.name, node.hemisphere) for node in nodes)
    return [f"{n.name}{f'_{n.index}' * (counts[n.name, n.hemisphere] > 1)}_{n.hemisphere}" for n in nodes]


def homologues(nodes: Sequence[Parcel]) -> Array:
    """Positions of the left and the right node of each pair, shape (n, 2): by id, or else by name less its side."""
    sides = Counter(node.index for node in nodes)
    groups: dict[int | str, list[int]] = defaultdict(list)
    for place, node in enumerate(nodes):
        groups[node.index if sides[node.index] == 2 else _SIDE_WORD.sub("", node.name)].append(place)
    pairs = [sorted(group, key=lambda place: nodes[place].hemisphere) for group in groups.values()]
    return np.array([pair for pair in pairs if [nodes[p].hemisphere for p in pair] == ["L", "R"]], int).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Parcels:
    """`numbers` holds each voxel's position in `nodes` plus 1, and 0 elsewhere. Left nodes come first."""

    nodes: list[Parcel]
    numbers: Volume
    coverage: Array

    @property
    def voxels(self) -> Array:
        return np.bincount(self.numbers.data.ravel(), minlength=len(self.nodes) + 1)[1:]

    def columns(self) -> dict[str, Sequence[object]]:
        """The `NODE_COLUMNS`."""
        volumes = np.where(self.voxels > 0, self.voxels * self.numbers.grid.voxel_volume, np.nan)
        own = zip(*((node.index, node.name, node.hemisphere) for node in self.nodes), strict=True)
        values = (node_labels(self.nodes), *own, volumes.tolist(), self.coverage.tolist())
        return dict(zip(NODE_COLUMNS, values, strict=True))


def too_many(parcels: Parcels) -> str:
    """Why these nodes get no matrix, if they do not."""
    count = len(parcels.nodes)
    return f"its {count:,} regions exceed the limit of {MAX_NODES:,}" * (count > MAX_NODES)


def _sample(labels: Volume) -> tuple[Array, Array, Array]:
    """The ids, and some thousand places in each region with their positions among the ids. All of a small one's."""
    ids, sizes = np.unique(labels.data[labels.data != 0], return_counts=True)
    rng, places, regions = np.random.default_rng(0), [], []
    for rows, slab in labels.grid.slabs():
        voxels = np.argwhere(labels.data[rows])
        found = np.searchsorted(ids, labels.data[rows][tuple(voxels.T)])
        chosen = rng.random(len(found)) < _SAMPLE / sizes[found]
        places.append(slab.to_world(voxels[chosen]))
        regions.append(found[chosen])
    return ids, np.concatenate(places), np.concatenate(regions)


def pull_back(atlas: Atlas, midline: float, to_template: TransformPair, imaged: Volume) -> Parcels:
    """Transform an atlas into a subject's space as the nodes of a network, each hemisphere on its own.

    Parameters
    ----------
    atlas
        The label image in the template, with its names.
    midline
        The x of the template's midsagittal plane, in mm.
    to_template
        The transforms with the subject as the moving space and the template as the fixed one.
    imaged
        The subject's brain mask, whose grid the result takes.

    Returns
    -------
    The nodes, their label image and the imaged fraction of each. Every brain gets the same nodes, imaged or not.
    """
    ids, places, regions = _sample(atlas.labels)
    sides = (places[:, 0] >= midline).astype(int)
    right = np.bincount(regions, sides) / np.bincount(regions)
    present = np.array([right < 1 - _SPILL, right > _SPILL])
    numbers = np.cumsum(present).reshape(present.shape).astype(np.int32)
    numbers = np.where(present, numbers, numbers[::-1])
    nodes = [Parcel(int(ids[i]), atlas.name_of(int(ids[i])), "LR"[side]) for side, i in np.argwhere(present)]

    own = np.zeros(imaged.data.shape, np.int32)
    for rows, slab in imaged.grid.slabs():
        points = to_template.transform_points(slab.to_world(np.argwhere(imaged.data[rows])))
        found = sample_nearest(atlas.labels, points)
        region = np.searchsorted(ids, found).clip(max=len(ids) - 1)
        own[rows][imaged.data[rows]] = np.where(found != 0, numbers[(points[:, 0] >= midline).astype(int), region], 0)
    positions = numbers[sides, regions] - 1
    seen = sample_nearest(imaged, to_template.inverse().transform_points(places))
    return Parcels(nodes, imaged.with_data(own), np.bincount(positions, seen) / np.bincount(positions))
