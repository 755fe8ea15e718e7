"""The step that draws the parts of a subject's page for mounted sections."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bmcr_app.io.bids.histology_outputs import StainNames
from bmcr_app.io.images import nifti
from bmcr_app.report.histology_methods import ReconstructionMethod, histology_methods
from bmcr_app.report.histology_parts import Outlines, PlacedStain, reconstruction_part, stain_part
from bmcr_app.report.page import Part
from bmcr_app.report.references import BMCR, MAJKA
from bmcr_app.report.registration import outlines_of
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.engine import File, Inputs, Value, traits
from bmcr_app.workflows.histology.files import AlignedFiles, MaskedFiles, TemplateFiles, VolumeFiles, read_placement
from bmcr_app.workflows.registration import Route
from bmcr_app.workflows.reporting import Reportlet


@dataclass(frozen=True)
class ShownStain:
    names: StainNames
    masked: MaskedFiles
    aligned: AlignedFiles
    unaligned: Path
    table: Path
    volumes: VolumeFiles
    volume_mm3: float


@dataclass(frozen=True)
class HistologySpace:
    """`atlas` has the files of the one that is outlined, and `moved` is the leading stain's image in this space."""

    route: Route
    brain: TemplateFiles
    atlas: tuple[Path, Path | None] | None
    moved: Path
    sectors: Sequence[int]
    template: Template = field(compare=False)


class ReportHistology(Reportlet):
    version = 1
    modality = "Histology"
    references = (BMCR, MAJKA)

    class input_spec(Inputs):
        stains = Value(list[ShownStain])
        spaces = Value(list[HistologySpace])
        two_photon = File(mandatory=False, desc="the volume in which the sections lie")
        reconstruction = Value(ReconstructionMethod | None)
        hemisphere = traits.Str(mandatory=True)
        pixels_across = traits.Int(mandatory=True)
        annotations = Value(list[str])
        detected = Value(tuple[int, int] | None, desc="the cells that were kept, and the specks on the glass")
        weights = Value(str | None, desc="what the network that found them is called")

    def parts(self, inputs: Any) -> Iterator[Part]:
        outlines = _outlines(inputs)
        for one in inputs.stains:
            facts = {"Corrections used": ", ".join(inputs.annotations) or "none"}
            if inputs.reconstruction:
                facts["Hemispheres sectioned"] = inputs.hemisphere
            if one.names.stain == "retrograde" and inputs.detected:
                facts["Cells detected"] = "{:,}, without {:,} specks on the glass".format(*inputs.detected)
            placement = read_placement(one.aligned.placement)
            stain = PlacedStain(one.names, one.masked.open(), placement, one.aligned.grid, inputs.pixels_across)
            yield stain_part(stain, outlines, one.volume_mm3, facts)
        for space in inputs.spaces if inputs.reconstruction else ():
            image, route = space.brain.read().image, space.route
            regions = outlines_of(space.template, image)
            yield reconstruction_part(route.space, space.moved, image, regions, route.quality, space.sectors)

    def methods(self, inputs: Any) -> str:
        return histology_methods([one.names.stain for one in inputs.stains], inputs.reconstruction, inputs.weights)


def _outlines(inputs: Any) -> Outlines:
    """An atlas, or else the brain that the sections were aligned to."""
    if inputs.spaces:
        space = inputs.spaces[0]
        regions = outlines_of(space.template, space.brain.read().image)
        return Outlines(regions, f"the outlines of {space.route.space}", space.route.pair())
    if inputs.two_photon:
        return Outlines.of_brain(nifti.read_volume(inputs.two_photon))
    return Outlines(nifti.read_labels(inputs.stains[0].volumes.mask))
