"""The tracer mask of each section, and the native maps of density and intensity."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.channels import BACKGROUND
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.strokes import Stroke
from bmcr_app.core.volume import Volume
from bmcr_app.io.arrays import read_layers
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.images.store import Pyramid, SectionWriter
from bmcr_app.stpt import scan
from bmcr_app.stpt.calibration import SectionLevels, typical_fit
from bmcr_app.stpt.corrected_mask import CorrectedMask, correct_section
from bmcr_app.stpt.detectors import Origin, TracerSegmenter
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
from bmcr_app.workflows.engine.fingerprints import checksums, digest
from bmcr_app.workflows.tracer.detectors import TracerMethod
from bmcr_app.workflows.tracer.section_sums import OWN_SPACE, CountedSections, dead_bins, section_reader

_BENEATH = "beneath"
_REFERENCES = {"percentile99": "99th percentile", "maximum": "maximum"}


def labels_of(store: Path, grid: Grid, stain: str | None = None) -> Pyramid:
    return Pyramid(store, grid, ()).mask_of(stain or "")


class SegmentTracer(SectionInterface):
    """Mark the tracer in a batch of sections, and apply the user's strokes on top."""

    version = 2
    title = "Segmenting the tracer"
    amendable = ("strokes",)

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
        strokes = PerSection(tuple[Stroke, ...])
        stitched_sums = PerSection(Path, nohash=True, desc="with the share of each bin that was imaged")

    class output_spec(Results):
        labels = PerSection(str, desc="the digest of each mask")
        unedited = PerSection(str, desc="that of the method's own mask, where strokes lie on it")
        sums = PerSection(Path)
        areas_mm2 = PerSection(float)

    @cached_property
    def _method(self) -> TracerMethod:
        return TracerMethod(self.shared.settings, self.shared.model, self.device)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        labels = labels_of(inputs.store, inputs.canvas, inputs.stain)
        labels.unseal()
        if not (inputs.levels and inputs.levels.tracer):
            labels.erase(inputs.slot)
            text = f"Section {inputs.section} has no signal, so the strokes on its tracer mask have no effect."
            return {"labels": record.written_digest(), "warnings": [text] if inputs.strokes else []}
        sums = self._write_mask(inputs, scan.segment_section, self._method.for_section(inputs.levels))
        if inputs.strokes:
            return self._correct(inputs, record, {}, digest(checksums(labels.shards(inputs.slot))))
        return self._keep(inputs, record, sums)

    def amend(self, inputs: Any, record: Record) -> dict[str, Any]:
        """Only the strokes have changed, so the stored mask serves, with what the earlier strokes have covered."""
        if "sums" not in record.results:
            return self.make(inputs, record)
        labels_of(inputs.store, inputs.canvas, inputs.stain).unseal()
        with np.load(record.own_file(".npz")) as kept:
            squares = (name.split("_") for name in kept.files if name.startswith(_BENEATH))
            beneath = {(int(top), int(left)): kept[f"{word}_{top}_{left}"] for word, top, left in squares}
        return self._correct(inputs, record, beneath, record.results.get("unedited", record.results["labels"]))

    def _correct(self, inputs: Any, record: Record, beneath: Mapping[Origin, Array], unedited: str) -> dict[str, Any]:
        stored = labels_of(inputs.store, inputs.canvas, inputs.stain).array()
        mask = CorrectedMask(lambda box: stored.read(0, inputs.slot, *box), beneath, inputs.strokes or ())
        kept = {f"{_BENEATH}_{top}_{left}": bits for (top, left), bits in mask.kept_beneath(stored.shape[2:]).items()}
        coverage = read_layers(inputs.stitched_sums, "coverage")[0]
        # Were the step stopped from here on, the record must not vouch for a mask that has gained shards.
        record.own_file(".npz").unlink(missing_ok=True)
        sums = self._write_mask(inputs, partial(correct_section, coverage=coverage), mask)
        return self._keep(inputs, record, sums, **kept) | {"unedited": unedited if inputs.strokes else None}

    def _write_mask(self, inputs: Any, segment: Callable[..., Iterator[Array]], segmenter: TracerSegmenter) -> Array:
        """Returns the `scan.LAYERS`."""
        canvas, labels = inputs.canvas, labels_of(inputs.store, inputs.canvas, inputs.stain)
        with np.load(inputs.gaps) as gaps:
            dead = dead_bins(gaps, inputs.section, "tracer")
        read = section_reader(inputs.store, canvas, inputs.roles, inputs.slot, inputs.unmixing)
        thresholds = tracer_levels(inputs.levels.tracer, inputs.settings)
        writer, sums = SectionWriter(labels, inputs.slot), SectionSums(canvas, len(scan.LAYERS))
        has_background = BACKGROUND in inputs.roles
        for strip in segment(read, canvas, segmenter, thresholds, sums, dead=dead, has_background=has_background):
            writer.push(strip[None])
        return sums.sums

    def _keep(self, inputs: Any, record: Record, sums: Array, **more: Array) -> dict[str, Any]:
        record.keep(*labels_of(inputs.store, inputs.canvas, inputs.stain).shards(inputs.slot))
        return {
            "labels": record.written_digest(),
            "sums": record.write_arrays(**dict(zip(scan.LAYERS, sums, strict=True)), **more),
            "areas_mm2": float(sums[0].sum(dtype=float) * native_grid(inputs.canvas).spacing[1:].prod()),
        }


class SealLabels(ResumableInterface):
    """Finish the masks for viewers."""

    version = 1
    title = "Finishing the tracer masks"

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
