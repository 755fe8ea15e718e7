"""Stores of sections at full resolution: finishing one, and cutting it coronally in an output space."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.io.files import remove, sidecar_of
from bmcr_app.io.images.shards import CHUNK, SHARD, ChunkCache
from bmcr_app.io.images.store import Pyramid, SectionWriter
from bmcr_app.spaces.sections import Layer, pyramid_level, resample_sections
from bmcr_app.spaces.transforms import Transform
from bmcr_app.workflows.engine import (
    Archived,
    Cost,
    Flow,
    Inputs,
    PerSection,
    Record,
    Results,
    ResumableInterface,
    SectionInputs,
    SectionInterface,
    Value,
)
from bmcr_app.workflows.registration import Route

PLANES_AT_ONCE = 4
_CACHED_CHUNKS = 1200  # what one band of a full-size plane draws on, and the next one again: 0.6 GB
_WINDOW_PERCENTILE = 99.9


@dataclass(frozen=True)
class StoreLayout:
    """A store without its pixels, which several steps write. `labels` says whether it also holds the tracers' masks."""

    path: Path = field(compare=False)
    grid: Grid
    channels: Sequence[str]
    labels: bool = False

    @property
    def image(self) -> Pyramid:
        return Pyramid(self.path, self.grid, self.channels)

    @property
    def pyramids(self) -> list[Pyramid]:
        return [self.image, *self.image.masks] if self.labels else [self.image]


def prepare_store(layout: StoreLayout, record: Record) -> None:
    """Create a store's arrays, and count their metadata among a step's outputs."""
    for pyramid in layout.pyramids:
        pyramid.prepare()
        record.keep(*pyramid.array_metadata())


def reopen(store: Pyramid) -> None:
    """Before a finished store is changed, it must stop looking finished."""
    remove(sidecar_of(store.path))
    store.unseal()


def seal_store(store: Pyramid, windows: Sequence[float], record: Record, about: Mapping[str, Any]) -> None:
    """Finish a store for viewers, and write its sidecar."""
    store.seal(windows)
    geometry = {
        "Affine": store.grid.affine,
        "AffineDescription": "From the indices (z, y, x, 1) of the finest level to RAS millimetres.",
        "PixelSize": (store.grid.spacing[::-1] * 1000).round(6),
        "PixelSizeUnits": "um",
        "ChannelRoles": store.channels,
    }
    record.describe(store.path, {**about, **geometry})
    record.keep(store.path / "zarr.json")


@dataclass(frozen=True)
class StoreSidecar:
    """What a store's sidecar says. `sources` and `reference` are only named there."""

    description: str
    sources: Sequence[Path] = field(compare=False)
    reference: Path = field(compare=False)
    keys: Mapping[str, Any]


class PrepareStore(ResumableInterface):
    """Create the empty arrays into which batches of planes are then written."""

    version = 1

    class input_spec(Inputs):
        layout = Value(StoreLayout)
        raw = Value(Archived | None)

    class output_spec(Results):
        layout = Value(StoreLayout)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        prepare_store(inputs.layout, record)
        return {"layout": inputs.layout}


def _layer(source: Pyramid, grid: Grid) -> Layer:
    # The pyramid thickens labels so that they show from afar, which would inflate densities.
    level = 0 if source.labels else pyramid_level(source.grid, grid, source.levels)
    pixels = source.array(level)
    chunks = ChunkCache(pixels, _CACHED_CHUNKS)

    def read(slot: int, rows: slice, columns: slice) -> list[Array]:
        return [pixels.read(channel, slot, rows, columns, chunks) for channel in range(len(source.channels))]

    return Layer(read, len(source.channels), level, source.labels)


def write_planes(sources: Sequence[Pyramid], targets: Sequence[Pyramid], transform: Transform, planes: range) -> None:
    """Resample each source into some planes of its target. The transform maps the targets' points to the sources'."""
    canvas, grid = sources[0].grid, targets[0].grid
    writers = [[SectionWriter(target, plane) for plane in planes] for target in targets]
    layers = [_layer(source, grid) for source in sources]
    for bands in resample_sections(layers, canvas, grid, transform, planes, CHUNK):
        for layer_writers, layer_bands in zip(writers, bands, strict=True):
            for writer, band in zip(layer_writers, layer_bands, strict=True):
                writer.push(band)


class ResamplePlanes(SectionInterface):
    """Resample a store into planes of an output space. A "section" is a run of planes, named by its first."""

    version = 1

    class input_spec(SectionInputs):
        source = Value(StoreLayout)
        pixels = Value(object, desc="the digests of the source's sections")
        corrected = PerSection(str, desc="the digest of the user's strokes that reach these planes")
        target = Value(StoreLayout)
        route = Value(Route)
        raw = Value(Archived | None)

    class output_spec(Results):
        digest = PerSection(str)

    @cached_property
    def _transform(self) -> Transform:
        return self.shared.route.pair().moving_to_fixed

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        grid, targets = inputs.target.grid, inputs.target.pyramids
        planes = range(inputs.section, min(inputs.section + PLANES_AT_ONCE, grid.shape[0]))
        reopen(inputs.target.image)
        write_planes(inputs.source.pyramids, targets, self._transform, planes)
        record.keep(*(shard for target in targets for plane in planes for shard in target.shards(plane)))
        return {"digest": record.written_digest()}


class SealStore(ResumableInterface):
    """Write the metadata by which viewers know a store, once all its planes are there."""

    version = 1

    class input_spec(Inputs):
        layout = Value(StoreLayout)
        raw = Value(Archived | None)
        pixels = Value(object, desc="the digests of its planes")
        sidecar = Value(StoreSidecar)
        windows = Value(list[float] | None, desc="each channel's brightest shown value; by default from the pixels")

    class output_spec(Results):
        layout = Value(StoreLayout)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        store, sidecar = inputs.layout.image, inputs.sidecar
        if inputs.layout.labels:
            store.seal_masks()
        about = self.about(sidecar.description, sidecar.sources, sidecar.reference, **sidecar.keys)
        seal_store(store, inputs.windows or _bright_values(store), record, about)
        return {"layout": inputs.layout}


def _bright_values(store: Pyramid) -> list[float]:
    some_planes = store.level(store.levels - 1)[:, :: max(1, store.grid.shape[0] // 8)]
    return [float(np.percentile(channel, _WINDOW_PERCENTILE)) for channel in some_planes]


def add_coronal_store(
    flow: Flow,
    records: tuple[str, str],
    source: Any,
    pixels: Any,
    target: StoreLayout,
    route: Any,
    sidecar: StoreSidecar,
    *,
    title: str,
    gb_per_pixel: float,
    windows: Any = None,
    raw: Any = None,
    corrected: Any = None,
    resample: type[ResamplePlanes] = ResamplePlanes,
) -> Any:
    """Cut a store coronally in an output space. Returns the sealed store's `StoreLayout`, as an output.

    `records` names those of the planes and that of the seal. `source`, the digests of its `pixels`, the `route` and
    the `windows` may be outputs of steps. So may `raw`: if it is `Archived`, the store stays as it is.
    """
    planes, rows, columns = target.grid.shape
    one_plane = Cost(
        seconds=0.03 + rows * columns * 64e-9,
        mem_gb=0.5 + PLANES_AT_ONCE * min(rows, SHARD) * columns * 10e-9,
        disk_gb=rows * columns * gb_per_pixel,
    )
    prepared = flow.add(PrepareStore, f"{records[0]}-arrays", title=title, layout=target, raw=raw)
    written = flow.add_batches(
        resample,
        records[0],
        one_plane.times(PLANES_AT_ONCE),
        sections=range(0, planes, PLANES_AT_ONCE),
        title=title,
        source=source,
        pixels=pixels,
        corrected=corrected,
        target=prepared.layout,
        route=route,
        raw=raw,
    )
    return flow.add(
        SealStore,
        records[1],
        title=title,
        layout=target,
        pixels=written.digest,
        sidecar=sidecar,
        windows=windows,
        raw=raw,
    ).layout
