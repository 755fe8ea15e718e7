"""The parts of a subject's page for diffusion MRI, its connectomes and an injection's streamlines."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bmcr_app.connectivity.connectome_settings import ConnectomeSettings
from bmcr_app.diffusion.settings import AgreementSettings
from bmcr_app.io.bids.mri_outputs import ConnectomeFiles
from bmcr_app.report.connectome import connectome_methods, connectome_part
from bmcr_app.report.dwi import DwiResults, dwi_methods, dwi_part, microscopy_on_dwi_part
from bmcr_app.report.page import Part
from bmcr_app.report.references import LIU, MRTRIX
from bmcr_app.report.streamlines import StreamlinesInSpace, streamlines_methods, streamlines_part
from bmcr_app.workflows.engine import Inputs, Value, traits
from bmcr_app.workflows.reporting import RegisteredImage, Reportlet


class ReportDwi(Reportlet):
    version = 1
    modality = "Diffusion MRI"
    references = (MRTRIX,)

    class input_spec(Inputs):
        dwi = Value(DwiResults)
        registered = Value(list[RegisteredImage])
        registration_text = traits.Str()
        microscopy = Value(list[tuple[Path, dict[str, Any]]], desc="each on the diffusion MRI, with its quality")

    def parts(self, inputs: Any) -> Iterator[Part]:
        yield dwi_part(inputs.dwi)
        for one in inputs.registered:
            yield one.part(f"Diffusion MRI in {one.template.name}", "fa")
        for resampled, quality in inputs.microscopy:
            yield microscopy_on_dwi_part(inputs.dwi, resampled, quality)

    def methods(self, inputs: Any) -> str:
        return dwi_methods(inputs.dwi, inputs.registration_text)


class ReportConnectomes(Reportlet):
    version = 1
    modality = "Diffusion MRI"
    references = (LIU,)

    class input_spec(Inputs):
        spaces = Value(
            list[tuple[str, dict[str, ConnectomeFiles], str | None]],
            desc="each with its connectomes, and the atlas that is pictured",
        )
        settings = Value(ConnectomeSettings)

    def parts(self, inputs: Any) -> Iterator[Part]:
        for space, connectomes, pictured in inputs.spaces:
            if connectomes:
                yield connectome_part(space, connectomes, pictured)

    def methods(self, inputs: Any) -> str:
        return connectome_methods(inputs.settings)


class ReportStreamlines(Reportlet):
    version = 1
    modality = "Tractography"
    references = (MRTRIX,)

    class input_spec(Inputs):
        count = traits.Int(mandatory=True)
        origin = traits.Str(mandatory=True, desc="the tractogram, in words")
        spaces = Value(list[StreamlinesInSpace])
        comparison = Value(AgreementSettings | None, desc="if there is tracer to compare with")
        spacing_mm = traits.Float(mandatory=True)

    def parts(self, inputs: Any) -> Iterator[Part]:
        if inputs.count:
            yield from (streamlines_part(shown, inputs.count, inputs.origin) for shown in inputs.spaces)

    def methods(self, inputs: Any) -> str:
        return streamlines_methods(inputs.origin, inputs.comparison, inputs.spacing_mm)
