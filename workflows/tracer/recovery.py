"""The recovery test of a run: its own tissue, its own calibration and its own segmenter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.channels import BACKGROUND
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.stpt.calibration import SectionLevels
from bmcr_app.stpt.planting import axon_blur_mm
from bmcr_app.stpt.recovery import BRIGHTNESSES, OBVIOUS, Recovery, TissueCrop, measure_recovery, tissue_brightness
from bmcr_app.stpt.settings import TracerSettings
from bmcr_app.stpt.sums import sample_voxels
from bmcr_app.stpt.tissue_sample import CropPlace, sample_tissue
from bmcr_app.stpt.unmixing import Unmixing
from bmcr_app.workflows.engine import Directory, File, Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.tracer.calibration import LevelledChannels, read_well_imaged
from bmcr_app.workflows.tracer.detectors import TracerMethod
from bmcr_app.workflows.tracer.section_sums import OWN_SPACE, section_reader

COLUMNS = {
    "brightness": "What a planted axon adds on its centre line, in times the brightness of unlabelled tissue.",
    "counts": "The same in the units of the stitched store, in the median crop.",
    "planted_mm": "Length planted in tissue that was not marked before.",
    "found_mm": "The part of that which came within a pixel of the mask.",
    "share_found": "The one over the other.",
    "length_ratio": "The length that was measured, as in the maps, over that planted.",
}


class MeasureRecovery(ResumableInterface):
    """Plant axons in crops from all over the brain's tissue, and segment them as its sections were."""

    version = 1
    title = "Testing how faint an axon is detected"

    class input_spec(Inputs):
        store = Directory(nohash=True)
        digests = Value(dict[int, str], desc="of each section's pixels in the store")
        roles = Value(tuple[str, ...])
        pixel_mm = Value(tuple[float, float])
        channels = Value(LevelledChannels)
        coverage = File()
        levels = Value(dict[int, SectionLevels])
        unmixing = Value(dict[int, Unmixing] | None)
        settings = Value(TracerSettings)
        model = File(mandatory=False, desc="None for the classical method")
        seed = traits.Int(mandatory=True)
        names = Value(Names)

    class output_spec(Results):
        table = File()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        places = self._places(inputs)
        recovery = measure_recovery(self._crops(inputs, places), inputs.pixel_mm, inputs.seed)
        table = self._write(inputs, record, recovery, [number for number, _ in places])
        return {"table": table, "warnings": recovery.warnings()}

    def _places(self, inputs: Any) -> list[tuple[int, CropPlace]]:
        """Tissue is told from the background channel alone, so the choice knows nothing of the tracer."""
        counted, background = inputs.channels.counted, inputs.channels.read(BACKGROUND)[0]
        imaged = read_well_imaged(inputs.coverage).data
        tissue = background.with_data(
            imaged & (background.data > tissue_threshold(sample_voxels(background.data, imaged)))
        )
        alive = {counted.slots[n]: n for n in counted.among(inputs.levels) if inputs.levels[n].tracer}
        return [(alive[one.slot], one) for one in sample_tissue(tissue, counted.canvas, sorted(alive), inputs.seed)]

    def _crops(self, inputs: Any, places: Sequence[tuple[int, CropPlace]]) -> Iterator[TissueCrop]:
        method = TracerMethod(inputs.settings, inputs.model, self.device)
        for number, place in places:
            unmixing = (inputs.unmixing or {}).get(number)
            read = section_reader(inputs.store, inputs.channels.counted.canvas, inputs.roles, place.slot, unmixing)
            tracer, levels = read("tracer", place.box), inputs.levels[number]
            background = read(BACKGROUND, place.box) if BACKGROUND in inputs.roles else None
            segment = partial(method.for_section(levels), pixel_mm=inputs.pixel_mm)
            yield TissueCrop(
                tracer, background, place.is_tissue & (tracer > 0), levels.tracer, levels.background, segment
            )

    def _write(self, inputs: Any, record: Record, recovery: Recovery, sections: Sequence[int]) -> Path:
        tissue = np.median([tissue_brightness(inputs.levels[number].tracer) for number in sections] or np.nan)
        columns = (
            BRIGHTNESSES,
            tissue * np.array(BRIGHTNESSES),
            [recovery.planted_mm] * len(BRIGHTNESSES),
            recovery.found_mm,
            recovery.shares_found,
            recovery.length_ratios,
        )
        figures = {
            "FaintestFound": recovery.faintest_found,
            "ShareFound": recovery.obvious_share_found,
            "FalseArea": recovery.false_area,
            "MarkedArea": recovery.marked_area,
        }
        about = self.about(
            "Recovery of axons that were planted in this brain's tissue. FaintestFound is the brightness at which half "
            "is found, and ShareFound the least share from ObviousBrightness up. FalseArea is the share of tissue that "
            "is marked once the channels are exchanged, which removes the tracer; MarkedArea is that marked as it is.",
            [Output.STITCHED_SECTIONS.path(inputs.names, space=OWN_SPACE)],
            Parameters={"tracer": inputs.settings},
            RandomSeed=inputs.seed,
            Crops=len(sections),
            Sections=sorted(set(sections)),
            TissueMm2=recovery.tissue_mm2,
            AxonSigmaUm=1000 * axon_blur_mm(inputs.pixel_mm),
            ObviousBrightness=OBVIOUS,
        )
        about |= {key: value if np.isfinite(value) else None for key, value in figures.items()}
        about |= {name: {"Description": text} for name, text in COLUMNS.items()}
        path = Output.TRACER_RECOVERY.path(inputs.names)
        return record.write_table(path, list(COLUMNS), zip(*columns, strict=True), about)
