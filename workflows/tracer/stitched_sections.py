"""From placed tiles to the stitched store and the 50 µm channels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.channels import BACKGROUND, anatomy_role, kind_of, name_of
from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.arrays import read_layers
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images.shards import CHUNK
from bmcr_app.io.images.store import Pyramid, SectionWriter
from bmcr_app.io.tiles.pixel_scale import UNSCALED, PixelScale
from bmcr_app.io.tiles.pixels import read_bands
from bmcr_app.stpt import alignment
from bmcr_app.stpt.blending import blend_section, blend_weights
from bmcr_app.stpt.shading import Shading
from bmcr_app.stpt.sums import SectionSums, per_imaged_area, stack_sections
from bmcr_app.workflows.engine import (
    Archived,
    Directory,
    Inputs,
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
from bmcr_app.workflows.engine.fingerprints import digest
from bmcr_app.workflows.stores import reopen, seal_store
from bmcr_app.workflows.tracer import released_stitching
from bmcr_app.workflows.tracer.archive import OWN_SPACE
from bmcr_app.workflows.tracer.raw import RawSection, TileReader
from bmcr_app.workflows.tracer.tile_placement import ShadingFields

_SAMPLE_PIXELS = 10_000
_SAMPLE_SECTIONS = 100
_WINDOW_PERCENTILE = 99.8


class StitchSections(SectionInterface):
    """Correct a section's tiles for shading, blend them into the store, and sum each channel in 50 µm bins."""

    version = 1
    title = "Stitching"

    class input_spec(SectionInputs):
        images = PerSection(RawSection | Archived)
        places = PerSection(np.ndarray, binding=True)
        slot = PerSection(int, binding=True)
        shape = Value(tuple[int, ...], binding=True, desc="of a section on the canvas")
        shading = Value(ShadingFields | None)
        crop_um = traits.Float(mandatory=True)
        store = Directory(nohash=True)
        canvas = Value(Grid, nohash=True, desc="a section depends only on its shape and pixel size")

    class output_spec(Results):
        sums = PerSection(Path, desc="arrays: `coverage` and each role in 50 µm bins, and a `sample` of pixels")
        digests = PerSection(str, desc="changes when the stitched pixels or their place do")
        gaps = PerSection(list[str])

    @cached_property
    def _fields(self) -> dict[str, Shading]:
        return self.shared.shading.read() if self.shared.shading else {}

    def _shading(self, raw: RawSection) -> list[Shading | None]:
        return [self._fields.get(role) for role in raw.layout.roles]

    def _bands(self, inputs: Any, reader: TileReader) -> Iterator[tuple[Array, Array]]:
        layout = reader.layout
        if not layout.tiled and inputs.shape == layout.tile_shape:
            return ((band, np.ones(band.shape[1:], bool)) for band in read_bands(layout, reader.section, CHUNK))
        crop = inputs.crop_um / 1000 / np.array(layout.pixel_mm)
        weights = blend_weights(layout.tile_shape, alignment.overlap_width(inputs.places, layout.tile_shape), crop)
        return blend_section(reader.channels, inputs.places, weights, self._shading(inputs.images), inputs.shape, CHUNK)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        reader, roles = TileReader(inputs.images, self.workspace.bids_dir), inputs.images.layout.roles
        store = Pyramid(inputs.store, inputs.canvas, roles)
        reopen(store)
        writer, sums = SectionWriter(store, inputs.slot), SectionSums(inputs.canvas, 1 + len(roles))
        stride = max(1, int(np.sqrt(np.prod(inputs.shape) / _SAMPLE_PIXELS)))
        samples = [np.zeros((len(roles), 0), np.uint16)]
        try:
            for number, (band, imaged) in enumerate(self._bands(inputs, reader)):
                top = number * CHUNK
                writer.push(band)
                sums.add(top, 0, (imaged, *band))
                sparse = (slice(-top % stride, None, stride), slice(None, None, stride))
                samples.append(band[:, *sparse][:, imaged[sparse]])
        except UnreadableError as error:  # a whole section, which may break off anywhere
            reader.note_gap(0, error)
            sums, samples = SectionSums(inputs.canvas, 1 + len(roles)), samples[:1]
            writer.abandon()
            store.erase(inputs.slot)
        layers = dict(zip(roles, sums.sums[1:], strict=True))
        path = record.write_arrays(coverage=sums.sums[0], sample=np.hstack(samples), **layers)
        record.keep(*store.shards(inputs.slot))
        return {
            "sums": path,
            "digests": digest([record.written_digest(), inputs.slot, inputs.shape, roles]),
            "gaps": [reader.gaps[tile] for tile in sorted(reader.gaps)],
        }

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        if isinstance(inputs.images, Archived):
            is_same = all(path.parents[1].name == str(inputs.slot) for path in old.outputs if not path.suffix)
        else:
            is_same = released_stitching.stitched(old, inputs, self._shading(inputs.images))
        results = {"sums": old.path.with_suffix(".npz"), "digests": old.digest, "gaps": old.facts["Gaps"]}
        return results if is_same else None


def _display_windows(sums: Mapping[int, Path]) -> list[float]:
    """Each channel's brightest shown value, from a sample of pixels all through the brain."""
    chosen = list(sums.values())[:: -(-len(sums) // _SAMPLE_SECTIONS)]
    sample = np.hstack([read_layers(path, "sample")[0] for path in chosen])
    return [float(np.percentile(np.r_[values, 0], _WINDOW_PERCENTILE)) for values in sample]


def _channel_paths(inputs: Any) -> dict[str, Path]:
    """By role. A brain without a background channel gets that file all the same, since it marks the brain's space."""
    return {
        role: Output[f"{kind_of(role).upper()}_CHANNEL"].path(inputs.names.of_channel(name_of(role)), space=OWN_SPACE)
        for role in dict.fromkeys([*inputs.roles, BACKGROUND])
    }


class AssembleChannels(ResumableInterface):
    """Stack the sections' sums into a 50 µm volume of each channel, and finish the store for viewers."""

    version = 1
    title = "Downsampling the channels"

    class input_spec(Inputs):
        sums = Value(dict[int, Path])
        digests = Value(dict[int, str])
        gaps = Value(dict[int, list[str]])
        slots = Value(dict[int, int])
        canvas = Value(Grid)
        roles = Value(tuple[str, ...])
        orientation = traits.Str(mandatory=True)
        scale = Value(PixelScale)
        settings = Value(dict[str, Any], nohash=True, desc="for the sidecar; the sections' digests stand for them")
        names = Value(Names)
        store = Directory(nohash=True)
        source = Value(Path, nohash=True, desc="only named in the sidecar")

    class output_spec(Results):
        store = Directory()
        channels = Value(dict[str, Path])
        windows = traits.List(traits.Float)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        def stacked(layer: str) -> Volume:
            return stack_sections(
                inputs.canvas, ((slot, read_layers(inputs.sums[n], layer)[0]) for n, slot in inputs.slots.items())
            )

        gaps, imaged = {number: why for number, why in inputs.gaps.items() if why}, stacked("coverage")
        if not imaged.data.any():
            raise DataError(f"No image of {inputs.source} can be read: {next(iter(gaps.values()))[0]} Copy them again.")
        warnings = [f"Section {n} has a gap, left out of densities: {' '.join(why)}" for n, why in gaps.items()]
        channels = _channel_paths(inputs)
        reference = channels["background"]
        for role, path in channels.items():
            role = anatomy_role(inputs.roles) if role == BACKGROUND else role
            about = self.about(f"The {role} channel, averaged over the imaged area.", [inputs.store], reference)
            channel = per_imaged_area(stacked(role), imaged)
            record.write_volume(path, channel, {**about, "Units": "arbitrary"})
            if not channel.data.any():
                warnings.append(f"The {role} channel is entirely black.")
        about = self.about("Stitched sections.", [inputs.source], reference, Parameters=inputs.settings, Gaps=gaps)
        about["AnatomicalOrientation"] = inputs.orientation
        if inputs.scale != UNSCALED:
            about["PixelScale"] = inputs.scale.to_json()
        windows = _display_windows(inputs.sums)
        seal_store(Pyramid(inputs.store, inputs.canvas, inputs.roles), windows, record, about)
        return {"store": inputs.store, "channels": channels, "windows": windows, "warnings": warnings}

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        if not old.made_from(old.digests("canvas"), list(inputs.digests.values())):
            return None
        found = {"windows": _display_windows(inputs.sums), "warnings": old.facts["Warnings"]}
        return {"store": inputs.store, "channels": _channel_paths(inputs), **found}
