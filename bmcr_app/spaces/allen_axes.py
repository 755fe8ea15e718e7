"""Check the anatomical orientation of labels with Allen's ontology, whose original files have wrong headers."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.labels import LabelTable
from bmcr_app.core.volume import Volume

_LANDMARKS = {("MOB", "CB"): (1, "AP"), ("Isocortex", "HY"): (2, "SI")}
"""Two structures, the world axis along which the first lies beyond the second, and the letters of that axis."""
_SAMPLES_ACROSS = 64


def _middle(labels: Volume, ontology: LabelTable, acronym: str) -> Array | None:
    """The mean voxel index of a structure with all its parts."""
    structure = [index for index, known in ontology.abbreviations.items() if known == acronym]
    voxels = np.argwhere(np.isin(labels.data, list(ontology.grouped_by(structure))))
    return voxels.mean(axis=0) if len(voxels) else None


def doubt_axes(labels: Volume, ontology: LabelTable, where: str) -> list[str]:
    """A warning, unless the olfactory bulb is in front of the cerebellum and the isocortex above the hypothalamus."""
    if not ontology.lineages:
        return []
    sampled = labels.crop(tuple(slice(None, None, max(1, size // _SAMPLES_ACROSS)) for size in labels.grid.shape))
    letters, is_upright = ["R"] * 3, True
    for pair, (axis, ends) in _LANDMARKS.items():
        first, second = (_middle(sampled, ontology, acronym) for acronym in pair)
        if first is None or second is None:
            return []
        in_world = sampled.affine[:3, :3] @ (first - second)
        is_upright &= bool(in_world[axis] == np.abs(in_world).max())
        stored = int(np.abs((first - second) * sampled.grid.spacing).argmax())
        letters[stored] = ends[int(first[stored] < second[stored])]
    if is_upright:
        return []
    return [
        f"The axes of {where} seem wrong: its olfactory bulb is not in front of its cerebellum, or its isocortex not "
        f"above its hypothalamus. Delete the template, and import it with --orientation {''.join(letters)}, "
        "or with L for R if that axis runs to the left."
    ]
