"""The steps that write mounted sections at full resolution, for the viewer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.histology.full_resolution import even_planes, shape_at, warp_in_bands
from bmcr_app.histology.placement import Placement, SectionMap
from bmcr_app.histology.series import ImageGeometry, MountedSeries
from bmcr_app.histology.volumes import map_in_mm
from bmcr_app.io.bids.histology_outputs import StainNames
from bmcr_app.io.images.shards import CHUNK
from bmcr_app.io.images.slides import read_reduced
from bmcr_app.io.images.store import SectionWriter
from bmcr_app.workflows.engine import (
    Archived,
    File,
    Inputs,
    ManyFiles,
    PerSection,
    Record,
    ReleasedRecord,
    Results,
    ResumableInterface,
    SectionInputs,
    SectionInterface,
    Value,
    traits,
)
from bmcr_app.workflows.histology import released
from bmcr_app.workflows.histology.files import AlignedFiles, read_placement
from bmcr_app.workflows.stores import ResamplePlanes, StoreLayout, prepare_store, reopen


@dataclass(frozen=True)
class PlaneSource:
    """The image that a plane shows, and the map to mm from that image's middle."""

    geometry: ImageGeometry
    where: SectionMap


def plane_sources(
    shown: Sequence[int | None], maps: Path, geometry: Mapping[int, ImageGeometry]
) -> dict[int, PlaneSource]:
    """Each plane gets its own map, so that a correction rewrites only the planes that it moves."""
    placement = read_placement(maps)
    return {slot: PlaneSource(geometry[n], placement.maps[n]) for slot, n in enumerate(shown) if n is not None}


def plane_images(shown: Sequence[int | None], images: Mapping[int, Any]) -> dict[int, ManyFiles | Archived]:
    """A store that is kept as it was, for want of its images, may show a section that the series has lost since."""
    return {slot: images.get(n, Archived()) for slot, n in enumerate(shown) if n is not None}


def plane_numbers(shown: Sequence[int | None]) -> list[int]:
    return list(range(len(shown)))


def archived_if_outdated(layout_warnings: Sequence[str]) -> Archived | None:
    """`LayOutPlanes` warns only that it is outdated. Its planes then do not fit the new transforms."""
    return Archived() if layout_warnings else None


class LayOutPlanes(ResumableInterface):
    """Choose the section that each evenly spaced plane of the store shows, and create the store's arrays.

    Once images are archived the layout is kept whatever changes, for a store with some planes of an earlier alignment
    and some of a later one would be of no use.
    """

    version = 1

    class input_spec(Inputs):
        series = Value(MountedSeries)
        aligned = Value(AlignedFiles)
        pixel_mm = traits.Float(mandatory=True)
        channels = Value(tuple[str, ...])
        names = Value(StainNames)
        images = Value(Archived | None)

    class output_spec(Results):
        layout = Value(StoreLayout)
        shown = Value(list[int | None], desc="the section of each plane")
        maps = File()
        geometry = Value(dict[int, ImageGeometry])
        orientation = traits.Str()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        series, aligned, placement = inputs.series, inputs.aligned, read_placement(inputs.aligned.placement)
        grid, shown = even_planes(placement, dict(aligned.shown), aligned.grid, series.usual_gap_mm, inputs.pixel_mm)
        maps = {number: map_in_mm(series, placement, number) for number in shown if number is not None}
        layout = StoreLayout(inputs.names.store(), grid, inputs.channels)
        prepare_store(layout, record)
        return {
            "layout": layout,
            "shown": shown,
            "maps": record.write_arrays(**Placement(placement.orientation, maps).to_arrays()),
            "geometry": {number: series.images[number] for number in maps},
            "orientation": placement.orientation,
        }


class WritePlanes(SectionInterface):
    """Warp each plane's section onto it. A plane that has none is left empty."""

    version = 1

    class input_spec(SectionInputs):
        image = PerSection(ManyFiles | Archived)
        source = PerSection(PlaneSource)
        layout = Value(StoreLayout)
        orientation = traits.Str(mandatory=True)

    class output_spec(Results):
        digest = PerSection(str)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        store, slot, source = inputs.layout.image, inputs.section, inputs.source
        reopen(store)
        if source is None:
            store.erase(slot)
        else:
            image = read_reduced(inputs.image.paths[0], shape_at(source.geometry, store.grid.spacing[1]))
            image = image[np.arange(len(store.channels)) % len(image)]  # a repaired one may be grey among coloured
            writer = SectionWriter(store, slot)
            for band in warp_in_bands(image, source.geometry, source.where, store.grid, inputs.orientation, CHUNK):
                writer.push(band)
        record.keep(*store.shards(slot))
        return {"digest": record.written_digest()}

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        if isinstance(inputs.image, Archived):
            return {"digest": released.own_digest(old), "warnings": released.archived_plane_warnings(old)}
        return {"digest": released.own_digest(old)} if released.plane_is_current(inputs, old) else None


class ResampleStainPlanes(ResamplePlanes):
    """Cut a stain's store coronally in an output space."""

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        return {"digest": released.own_digest(old)} if released.coronal_planes_are_current(inputs, old) else None
