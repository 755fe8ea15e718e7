"""The tracer mask of each section, and the native maps of density and intensity."""

from __future__ import annotations

from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.channels import BACKGROUND
from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.arrays import read_layers
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.images.store import Pyramid, SectionWriter
from bmcr_app.stpt import scan
from bmcr_app.stpt.calibration import SectionLevels, typical_fit
from bmcr_app.stpt.intensity import connected_tracer, drift_factors, has_drifted, reference_intensity, saturated_core
from bmcr_app.stpt.levels import tracer_levels
from bmcr_app.stpt.settings import IntensitySettings, TracerSettings
from bmcr_app.stpt.sums import SectionSums, native_grid, per_imaged_area
from bmcr_app.stpt.unmixing import Unmixing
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
    traits,
)
from bmcr_app.workflows.tracer.detectors import TracerMethod
from bmcr_app.workflows.tracer.section_sums import OWN_SPACE, CountedSections, dead_bins, section_reader

_REFERENCES = {"percentile99": "99th percentile", "maximum": "maximum"}


def labels_of(store: Path, grid: Grid, stain: str | None = None) -> Pyramid:
    return Pyramid(store, grid, ()).mask_of(stain or "")


class SegmentTracer(SectionInterface):
    """Mark the tracer in a batch of sections."""

    version = 2
    title = "Segmenting the tracer"

    class input_spec(SectionInputs):
        store = Directory(nohash=True)
        canvas = Value(Grid, nohash=True)
        plane = Value(tuple[Any, ...], desc="a section's shape and pixel size: adding other sections redoes nothing")
        roles = Value(tuple[str, ...])
        stain = Value(str | None, desc="the tracer's name, if it has one")
        slot = PerSection(int)
        digest = PerSection(str, desc="of the section's pixels")
        levels = PerSection(SectionLevels, desc="None for a dead section, whose mask is empty")
        unmixing = PerSection(Unmixing)
        gaps = File(nohash=True)
        gap_digest = PerSection(str)
        settings = Value(TracerSettings)
        model = File(mandatory=False, desc="None for the classical method")

    class output_spec(Results):
        labels = PerSection(str, desc="the digest of each mask")
        sums = PerSection(Path)
        areas_mm2 = PerSection(float)

    @cached_property
    def _method(self) -> TracerMethod:
        return TracerMethod(self.shared.settings, self.shared.model, self.device)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        canvas, labels = inputs.canvas, labels_of(inputs.store, inputs.canvas, inputs.stain)
        labels.unseal()
        if not (inputs.levels and inputs.levels.tracer):
            labels.erase(inputs.slot)
            return {"labels": record.written_digest()}
        with np.load(inputs.gaps) as gaps:
            dead = dead_bins(gaps, inputs.section, "tracer")
        read = section_reader(inputs.store, canvas, inputs.roles, inputs.slot, inputs.unmixing)
        segmenter = self._method.for_section(inputs.levels)
        thresholds = tracer_levels(inputs.levels.tracer, inputs.settings)
        writer, sums = SectionWriter(labels, inputs.slot), SectionSums(canvas, len(scan.LAYERS))
        has_background = BACKGROUND in inputs.roles
        for strip in scan.segment_section(
            read, canvas, segmenter, thresholds, sums, dead, has_background=has_background
        ):
            writer.push(strip[None])
        record.keep(*labels.shards(inputs.slot))
        return {
            "labels": record.written_digest(),
            "sums": record.write_arrays(**dict(zip(scan.LAYERS, sums.sums, strict=True))),
            "areas_mm2": float(sums.sums[0].sum(dtype=float) * native_grid(canvas).spacing[1:].prod()),
        }


class SealLabels(ResumableInterface):
    """Finish the masks for viewers."""

    version = 1
    title = "Segmenting the tracer"

    class input_spec(Inputs):
        store = Directory(nohash=True)
        grid = Value(Grid)
        labels = Value(dict[str, dict[int, str]], desc="the digests of each tracer's masks, by its role")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        store = Pyramid(inputs.store, inputs.grid, list(inputs.labels))
        store.seal_masks()
        record.keep(*(mask.path / "zarr.json" for mask in store.masks))
        return {}


class MapTracer(ResumableInterface):
    """Stack the sections' sums into tracer density and normalised intensity."""

    version = 2
    title = "Mapping tracer"

    class input_spec(Inputs):
        sums = Value(dict[int, Path])
        counted = Value(CountedSections)
        levels = Value(dict[int, SectionLevels])
        coverage = File()
        site = File(mandatory=False)
        settings = Value(IntensitySettings)
        tracer_settings = Value(TracerSettings)
        model = File(mandatory=False)
        names = Value(Names)

    class output_spec(Results):
        density = File()
        intensity = File()
        maps = Value(dict[str, Path], desc="those two, and any others that the settings ask for, by name")
        tracer_volume_mm3 = traits.Float()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        coverage, settings = nifti.read_volume(inputs.coverage), inputs.settings
        density = per_imaged_area(inputs.counted.stack_layer(inputs.sums, "density", "tracer"), coverage)
        np.minimum(density.data, 1, out=density.data)
        volume = float(
            np.einsum("ijk,ijk->i", density.data, coverage.data).sum(dtype=float) * density.grid.voxel_volume
        )
        intensity, keys = self._intensity(inputs, density, coverage)
        reference = _REFERENCES[settings.normalise]
        texts = {
            "density": "The share of imaged pixels that are tracer-positive.",
            "intensity": f"Tracer brightness over its {reference} outside the injection site, capped at 1.",
        }
        own_keys = {"density": {**self._method_keys(inputs), "TracerVolumeMm3": volume}, "intensity": keys}
        volumes, maps = {"density": density, "intensity": intensity}, {}
        for name, output in (("density", Output.TRACER_DENSITY), ("intensity", Output.TRACER_INTENSITY)):
            maps[name] = self._write(inputs, record, output, volumes[name], texts[name], own_keys[name])
        if settings.connected:
            apart = ~connected_tracer(density, settings.dilation_um / 1000)
            del own_keys["density"]["TracerVolumeMm3"]
            for name, output in (("density", Output.CONNECTED_DENSITY), ("intensity", Output.CONNECTED_INTENSITY)):
                volumes[name].data[apart] = 0
                text = f"{texts[name]} Only the largest connected component of the dilated tracer is kept."
                maps[f"connected_{name}"] = self._write(inputs, record, output, volumes[name], text, own_keys[name])
        warnings = [] if volume else ["No tracer was found: its maps are all zero."]
        if keys["DriftCorrection"] == "series" and settings.drift == "auto":
            warnings.append(
                "Autofluorescence changes over twofold along the series, probably because the laser drifted. Each "
                "section's tracer intensity is therefore divided by it."
            )
        paths = {"density": maps["density"], "intensity": maps["intensity"], "maps": maps}
        return {**paths, "tracer_volume_mm3": volume, "warnings": warnings}

    def _intensity(self, inputs: Any, density: Volume, coverage: Volume) -> tuple[Volume, dict[str, Any]]:
        counted, settings, gains = inputs.counted, inputs.settings, inputs.counted.gains["tracer"]
        core = saturated_core(density.data, counted.stack_layer(inputs.sums, "saturated", "tracer").data > 0)
        factors = drift_factors(gains, settings.drift)
        evened = ((n, read_layers(inputs.sums[n], "intensity")[0] / factors[n]) for n in counted.among(inputs.sums))
        intensity = per_imaged_area(counted.stack(evened, "tracer"), coverage)
        site = nifti.read_mask(inputs.site, allow_empty=True).data if inputs.site else None
        reference = reference_intensity(intensity.data, coverage.data, site, core, settings.normalise)
        if reference:
            np.minimum(intensity.data / reference, 1, out=intensity.data)
        along = {"never": "none", "always": "series", "auto": "series" if has_drifted(gains) else "neighbours"}
        return intensity, {
            "Normalisation": settings.normalise,
            "StrongestSignal": reference,
            "DriftCorrection": along[settings.drift],
            "SaturatedCoreMm3": float(core.sum() * density.grid.voxel_volume),
        }

    def _method_keys(self, inputs: Any) -> dict[str, Any]:
        """`Levels` are the medians over the sections. Each section's own are in the quality table."""
        fit = typical_fit([inputs.levels[number] for number in inputs.counted.among(inputs.levels)])
        method = "unet" if inputs.model else "classical"
        levels = asdict(tracer_levels(fit, inputs.tracer_settings))
        model = inputs.tracer_settings.model
        return {
            "Method": method,
            "Model": model and model.name,
            "Backend": self.workspace.backend if inputs.model else "cpu",
            "Calibration": {"Method": method, "Levels": levels},
        }

    def _write(self, inputs: Any, record: Record, output: Output, volume: Volume, text: str, keys: Any) -> Path:
        about = self.about(
            text,
            [Output.STITCHED_SECTIONS.path(inputs.names, space=OWN_SPACE)],
            Output.BACKGROUND_CHANNEL.path(inputs.names, space=OWN_SPACE),
            Units="fraction",
            Parameters={"tracer": inputs.tracer_settings, "intensity": inputs.settings},
            **keys,
        )
        return record.write_volume(output.path(inputs.names, space=OWN_SPACE), volume, about)
