"""Landmark sectors: structures drawn in a reconstruction and in a template, to guide registration (Majka 2016)."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.histology.coregistration import Sector
from bmcr_app.histology.placement import stage_axes
from bmcr_app.registration.inputs import Channel
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.spaces.transforms import TransformPair

MAJKA_SECTORS = (
    *(f"calcarine sulcus, {part}" for part in ("dorsal bank", "ventral bank", "fundus")),
    *(f"lateral sulcus, {part}" for part in ("lateral bank", "medial bank", "fundus")),
    *("hippocampus", "cingulate cortex", "entorhinal cortex and parasubiculum", "piriform cortex", "temporal pole"),
)
"""Numbered from 1. Any numbers serve, if both volumes use the same."""


def shared_labels(own: Volume, template: Volume) -> list[int]:
    """The sectors that are drawn in both."""
    return sorted((set(np.unique(own.data).tolist()) & set(np.unique(template.data).tolist())) - {0})


def paired_sectors(own: Volume, template: Volume, orientation: str) -> list[Sector]:
    """The shared sectors as points, for `coregister`. `orientation` is that of the stage."""

    def points(volume: Volume, label: int) -> Array:
        return volume.grid.to_world(np.argwhere(volume.data == label))

    axes = stage_axes(orientation)
    return [Sector(points(own, label) @ axes, points(template, label)) for label in shared_labels(own, template)]


def sector_channels(own: Volume, template: Volume) -> list[Channel]:
    """The shared sectors as further channels, for the registration of volumes."""
    return [
        Channel(template.with_data(template.data == label), own.with_data(own.data == label))
        for label in shared_labels(own, template)
    ]


def draft_sectors(template: Volume, reconstruction: Volume, pair: TransformPair) -> Volume:
    """The template's sectors on the reconstruction's grid, for a user to correct."""
    if not template.data.any():
        return reconstruction.with_data(np.zeros(reconstruction.data.shape, np.uint8))
    return resample_labels(template, reconstruction.grid, pair.fixed_to_moving)


def lift_tissue(image: Volume, tissue: Volume) -> Volume:
    """Raise all tissue by its median. Pale white matter would otherwise pass for a hole, and lower the overlap."""
    return image.with_data(image.data + tissue.data * np.median(image.data[tissue.data]))
