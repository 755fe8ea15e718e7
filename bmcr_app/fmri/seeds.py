"""The seeds of a resting-state analysis: named regions, and spheres around points."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bmcr_app.core.errors import UsageError
from bmcr_app.core.geometry import Array
from bmcr_app.core.labels import LabelTable
from bmcr_app.core.volume import Volume
from bmcr_app.fmri.design import labels_for
from bmcr_app.spaces.parcels import Parcels
from bmcr_app.spaces.resample import resample_labels

PAPERS_SEEDS = ("PGMa", "PGM")
"""Liu 2018's seed of the default network, and the area that it is a part of."""
_SIDES = {"l": "L", "r": "R", "left": "L", "right": "R"}


@dataclass(frozen=True)
class Seed:
    """Either regions of an atlas in one or both hemispheres, or a point. `label` stands in file names."""

    text: str
    label: str = ""
    atlas: str = ""
    ids: tuple[int, ...] = ()
    hemispheres: str = "LR"
    point: tuple[float, ...] = ()


def find_region(text: str, tables: Mapping[str, LabelTable]) -> Seed | None:
    """`[ATLAS:]REGION[:L|R]`, by name, abbreviation or id. Without an atlas, the first that has the region."""
    words = [word.strip() for word in text.split(":")]
    side = _SIDES[words.pop().casefold()] if len(words) > 1 and words[-1].casefold() in _SIDES else ""
    if len(words) > 1 and (named := {a: t for a, t in tables.items() if a.casefold() == words[0].casefold()}):
        tables, words = named, words[1:]
    for fold in (str, str.casefold):  # PGa and PGA may be two areas
        for atlas, table in tables.items():
            spellings = {i: (name, table.abbreviations.get(i, name), str(i)) for i, name in table.names.items()}
            if ids := tuple(i for i, own in spellings.items() if fold(":".join(words)) in map(fold, own)):
                return Seed(f"{':'.join(words)} {side}".strip(), atlas=atlas, ids=ids, hemispheres=side or "LR")
    return None


def labelled(seeds: Sequence[Seed]) -> list[Seed]:
    """Each seed once, with a label of its own."""
    seeds = list(dict.fromkeys(seeds))
    texts = [seed.text for seed in seeds]
    texts = [f"{seed.atlas} {seed.text}" if texts.count(seed.text) > 1 else seed.text for seed in seeds]
    labels = labels_for(texts)
    return [replace(seed, text=text, label=labels[text]) for seed, text in zip(seeds, texts, strict=True)]


def choose_seeds(
    regions: Sequence[str], points: Sequence[tuple[float, ...]], tables: Mapping[str, LabelTable]
) -> list[Seed]:
    """Those asked for, or else the paper's if an atlas has it."""
    seeds = [Seed(f"point {number}", point=point) for number, point in enumerate(points, start=1)]
    for text in regions:
        if (seed := find_region(text, tables)) is None:
            known = [
                name for table in tables.values() for name in (*table.names.values(), *table.abbreviations.values())
            ]
            close = dict.fromkeys(difflib.get_close_matches(max(text.split(":"), key=len), known, n=4))
            fix = f"Did you mean {' or '.join(map(repr, close))}?" if close else "Name one as its atlas's table does."
            raise UsageError(
                f"[fmri] seeds has {text!r}, which is not a region of the atlases ({', '.join(tables) or 'none'}). "
                + (fix if tables else "Choose an output space with an atlas, or give seed_points.")
            )
        seeds.append(seed)
    return labelled(seeds or [seed for text in PAPERS_SEEDS if (seed := find_region(text, tables))][:1])


def largest_region(labels: Volume, cortex: Volume | None) -> int:
    """The id of the region with the most voxels in the cortex. Without a mask of that, with the most voxels."""
    inside = labels.data[resample_labels(cortex, labels.grid).data] if cortex else labels.data
    if not inside.any():
        return int(np.setdiff1d(labels.data, 0)[0])
    ids, sizes = np.unique(inside[inside != 0], return_counts=True)
    return int(ids[sizes.argmax()])


def voxels_in_sphere(mask: Volume, centre: Array, radius_mm: float) -> Array:
    """Which of the mask's voxels lie in a sphere. The one at its centre does, however small it is."""
    voxels = np.argwhere(mask.data)
    at_centre = (voxels == np.rint(mask.grid.to_index(centre))).all(axis=1)
    distances = np.linalg.norm(mask.grid.to_world(voxels) - centre, axis=1)
    return at_centre | (distances <= radius_mm)


def voxels_in_regions(mask: Volume, parcels: Parcels, seed: Seed) -> Array:
    """Which of the mask's voxels lie in a seed's regions."""
    chosen = [node.index in seed.ids and node.hemisphere in seed.hemispheres for node in parcels.nodes]
    return np.array([False, *chosen])[parcels.numbers.data[mask.data]]
