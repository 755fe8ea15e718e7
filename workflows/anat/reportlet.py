"""The parts of a subject's page for structural MRI."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bmcr_app.io.bids.scans import Scan
from bmcr_app.report.anatomy import anatomy_methods, anatomy_part
from bmcr_app.report.page import Part
from bmcr_app.workflows.engine import File, Inputs, Value, traits
from bmcr_app.workflows.reporting import RegisteredImage, Reportlet


class ReportAnatomy(Reportlet):
    version = 1
    modality = "Structural MRI"

    class input_spec(Inputs):
        scans = Value(list[Scan])
        images = traits.List(File(), mandatory=True)
        mask = File()
        volume_mm3 = traits.Float(mandatory=True)
        annotations = Value(list[Path])
        registered = Value(list[RegisteredImage])
        registration_text = traits.Str()

    def parts(self, inputs: Any) -> Iterator[Part]:
        yield anatomy_part(inputs.scans, inputs.images, inputs.mask, inputs.volume_mm3, inputs.annotations)
        for one in inputs.registered:
            yield one.part(f"MRI in {one.template.name}", one.contrast)

    def methods(self, inputs: Any) -> str:
        return " ".join(filter(None, (anatomy_methods(inputs.scans), inputs.registration_text)))
