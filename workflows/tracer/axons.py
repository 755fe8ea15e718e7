"""Axon length and direction: in each section, in the native maps, and in each output space."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.connectivity.regions import AxonMaps
from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.spaces.resample import Resampler
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.stpt.axon_length import too_coarse_for_length, unresolved_voxels
from bmcr_app.stpt.axon_orientation import orientation_map, resample_orientation, section_axes
from bmcr_app.stpt.axon_sums import LAYERS, sum_axons
from bmcr_app.stpt.sums import per_imaged_area
from bmcr_app.workflows.engine import (
    Directory,
    File,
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
from bmcr_app.workflows.tracer.section_sums import OWN_SPACE, CountedSections
from bmcr_app.workflows.tracer.segmentation import labels_of

_LENGTH = "Millimetres of axon, within the plane of the sections, for each mm² of imaged section."
_ORIENTATION = "The axons' main direction within the plane of the sections: an RAS vector, as long as their coherence."
_UNRESOLVED = "Where fibres are too dense, or pixels too coarse, to measure length. There it is a lower bound."
_MAPS = {
    "length": (Output.AXON_LENGTH, {"Description": _LENGTH, "Units": "mm/mm^2"}),
    "orientation": (Output.AXON_ORIENTATION, {"Description": _ORIENTATION, "Units": "fraction"}),
    "unresolved": (Output.AXON_UNRESOLVED, {"Description": _UNRESOLVED, "Type": "ROI"}),
}


class MeasureAxons(SectionInterface):
    """Trace the centre lines of a section's stored tracer mask."""

    version = 1
    title = "Measuring axons"

    class input_spec(SectionInputs):
        store = Directory(nohash=True)
        canvas = Value(Grid, nohash=True)
        plane = Value(tuple[Any, ...], desc="a section's shape and pixel size")
        stain = Value(str | None, desc="the tracer's name, if it has one")
        slot = PerSection(int, nohash=True)
        labels = PerSection(str, desc="the digest of the section's mask")

    class output_spec(Results):
        sums = PerSection(Path)

    @cached_property
    def _mask(self) -> Any:
        return labels_of(self.shared.store, self.shared.canvas, self.shared.stain).array()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        sums = sum_axons(lambda box: self._mask.read(0, inputs.slot, *box), inputs.canvas)
        return {"sums": record.write_arrays(**dict(zip(LAYERS, sums, strict=True)))}


def _sampling_keys(canvas: Grid) -> dict[str, Any]:
    return {
        "SectionSpacingMm": canvas.spacing[0],
        "PixelsTooCoarse": too_coarse_for_length(canvas.spacing[1:].tolist()),
    }


class _WritesAxonMaps(ResumableInterface):
    class output_spec(Results):
        maps = Value(dict[str, Path], desc="length, orientation and unresolved")

    def write(
        self, record: Record, names: Names, space: str, about: Mapping[str, Any], **maps: Volume
    ) -> dict[str, Path]:
        """A step writes its maps in turn and lets them go, because each takes up to 3 GB."""
        paths = {}
        for name, volume in maps.items():
            output, keys = _MAPS[name]
            paths[name] = record.write_volume(output.path(names, space=space), volume, {**about, **keys})
        return paths


def _total(volume: Volume, where: Any = True) -> float:
    return float(volume.data.sum(dtype=float, where=where))


def _weighted(path: Path, weights: Path) -> Volume:
    volume = nifti.read_volume(path)
    np.multiply(volume.data, nifti.read_volume(weights).data, out=volume.data)
    return volume


class MapAxons(_WritesAxonMaps):
    """Stack the sections' sums into maps of length, of direction and of where neither can be trusted."""

    version = 1
    title = "Mapping axons"

    class input_spec(Inputs):
        sums = Value(dict[int, Path])
        counted = Value(CountedSections)
        coverage = File()
        density = File()
        names = Value(Names)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        coverage, counted, names = nifti.read_volume(inputs.coverage), inputs.counted, inputs.names

        def stacked(layer: str) -> Volume:
            return counted.stack_layer(inputs.sums, layer, "tracer")

        density = nifti.read_volume(inputs.density)
        unresolved = unresolved_voxels(per_imaged_area(stacked("unresolved"), coverage), density)
        np.multiply(density.data, coverage.data, out=density.data)
        share = _total(density, unresolved.data) / (_total(density) or 1)
        del density
        length = per_imaged_area(stacked("length"), coverage)
        np.multiply(coverage.data, length.data, out=coverage.data)
        plane_mm2 = length.grid.voxel_volume / counted.canvas.spacing[0]  # of section, in a voxel
        about = self.about(
            "",
            [Output.STITCHED_SECTIONS.path(names, space=OWN_SPACE)],
            Output.BACKGROUND_CHANNEL.path(names, space=OWN_SPACE),
            LengthMm=_total(coverage) * plane_mm2,
            UnresolvedShare=share,
            **_sampling_keys(counted.canvas),
        )
        paths = self.write(record, names, OWN_SPACE, about, length=length, unresolved=unresolved)
        del length, unresolved, coverage
        orientation = orientation_map(
            _weighted(paths["length"], inputs.coverage),
            stacked("cosine"),
            stacked("sine"),
            section_axes(counted.canvas),
        )
        return {"maps": paths | self.write(record, names, OWN_SPACE, about, orientation=orientation)}


class ResampleAxons(_WritesAxonMaps):
    """Resample the axon maps into one output space, and reorient the directions."""

    version = 1

    class input_spec(Inputs):
        maps = Value(dict[str, Path])
        coverage = File()
        density = File()
        canvas = Value(Grid)
        route = Value(Route)
        names = Value(Names)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        native, route, pair = inputs.maps, inputs.route, inputs.route.pair()
        sources = [*native.values(), inputs.names.xfm(OWN_SPACE, route.space)]
        about = self.about("", sources, route.reference, **_sampling_keys(inputs.canvas))
        paths = self.write(record, inputs.names, route.space, about, **self._resample_lengths(inputs, pair))
        orientation = resample_orientation(
            nifti.read_volume(native["orientation"], components=True),
            _weighted(native["length"], inputs.coverage),
            section_axes(inputs.canvas),
            route.grid,
            pair,
        )
        return {"maps": paths | self.write(record, inputs.names, route.space, about, orientation=orientation)}

    def _resample_lengths(self, inputs: Any, pair: TransformPair) -> dict[str, Volume]:
        def sources() -> Iterator[Volume]:
            yield nifti.read_volume(inputs.maps["length"])
            yield _weighted(inputs.density, inputs.maps["unresolved"])
            yield nifti.read_volume(inputs.density)

        grid = inputs.route.grid
        resampler = Resampler(nifti.read_volume(inputs.coverage), grid, pair.moving_to_fixed)
        length, unresolved = np.zeros(grid.shape, np.float32, order="F"), np.zeros(grid.shape, bool, order="F")
        for planes, _, (lengths, *shares) in resampler.slabs(sources()):
            length[:, :, planes] = lengths
            unresolved[:, :, planes] = unresolved_voxels(*(Volume(one, grid.affine) for one in shares)).data
        return {"length": Volume(length, grid.affine), "unresolved": Volume(unresolved, grid.affine)}


def read_axon_maps(maps: Mapping[str, Path], spacing_mm: Sequence[float]) -> AxonMaps:
    """The native maps, as the region tables take them. `spacing_mm` is that of sections, rows and columns."""
    length = None if too_coarse_for_length(spacing_mm[1:]) else nifti.read_volume(maps["length"])
    return AxonMaps(length, nifti.read_mask(maps["unresolved"], allow_empty=True), spacing_mm[0])
