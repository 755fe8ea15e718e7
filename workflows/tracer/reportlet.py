"""The parts of a subject's page for one two-photon series."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bmcr_app.core.channels import BACKGROUND
from bmcr_app.core.geometry import Grid
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.io.images.store import Pyramid
from bmcr_app.io.tiles.series import number_ranges
from bmcr_app.report import axons, bleed, injection, stitching, tracer, tracer_quality
from bmcr_app.report.anatomy import microscopy_on_mri
from bmcr_app.report.links import View
from bmcr_app.report.page import Part
from bmcr_app.report.references import BMCR, MARMONET
from bmcr_app.report.stitched_crops import StitchedSections
from bmcr_app.workflows.engine import Directory, File, Flow, Inputs, Value, traits
from bmcr_app.workflows.registration import registration_sentence
from bmcr_app.workflows.reporting import RegisteredImage, Reportlet
from bmcr_app.workflows.tracer.acquisition import TwoPhotonSeries
from bmcr_app.workflows.tracer.costs import volume_cost
from bmcr_app.workflows.tracer.one_tracer import TracerOutputs
from bmcr_app.workflows.tracer.planning import describe_series
from bmcr_app.workflows.tracer.shown_spaces import ShownSpace, site_places, space_methods, space_parts
from bmcr_app.workflows.tracer.tile_placement import ShadingFields

_DRAWING_S = 5


def _tiling(inputs: Any) -> stitching.Tiling | None:
    if not inputs.tiles:
        return None
    fields = {role: shading.field for role, shading in inputs.shading.read().items()}
    return stitching.Tiling(inputs.tiles, inputs.tile_shape, inputs.refined, inputs.drift_pixels, fields)


def _summary(inputs: Any, excluded: Sequence[int]) -> Part:
    facts = {"Channel" if inputs.stain else "Images": inputs.description}
    if inputs.site:
        facts |= injection.site_facts(inputs.site)
    facts |= site_places(inputs.spaces)
    if inputs.density:
        facts |= tracer.tracer_facts(inputs.density)
    facts["Corrections used"] = ", ".join(path.name for path in inputs.annotations.values()) or "none"
    if excluded:
        facts["Excluded sections"] = number_ranges(excluded)
    return Part("Summary", facts, view=View("2PE"))


class ReportTracer(Reportlet):
    version = 1
    modality = "Two-photon"
    references = (BMCR, MARMONET)

    class input_spec(Inputs):
        description = traits.Str(mandatory=True)
        annotations = Value(dict[str, Path])
        store = Directory(nohash=True, desc="its pixels and masks change only with the maps")
        canvas = Value(Grid)
        roles = Value(tuple[str, ...])
        stain = traits.Str(desc="a named tracer's. What all channels share is then left to the brain's reportlet")
        slots = Value(dict[int, int])
        orientation = traits.Str(mandatory=True)
        tiles = File(mandatory=False, desc="unset if the sections came whole")
        tile_shape = Value(tuple[int, ...])
        refined = Value(bool | None)
        drift_pixels = Value(float | None)
        shading = Value(ShadingFields | None)
        background = File()
        coverage = File()
        injection = File(mandatory=False)
        tracer = File(mandatory=False)
        site = File(mandatory=False)
        cells = File(mandatory=False)
        density = File(mandatory=False)
        intensity = File(mandatory=False)
        quality = File(mandatory=False)
        recovery = File(mandatory=False)
        axons = Value(dict[str, Path] | None)
        bleed = File(mandatory=False)
        registered = Value(list[RegisteredImage])
        spaces = Value(list[ShownSpace])
        on_mri = Value(tuple[Path, Path, Path, dict[str, Any]] | None, desc="the arguments of `microscopy_on_mri`")
        registration_text = traits.Str()

    def parts(self, inputs: Any) -> Iterator[Part]:
        return filter(None, self._parts(inputs))

    def _parts(self, inputs: Any) -> Iterator[Part | None]:
        background, gaps = nifti.read_volume(inputs.background), read_json(sidecar_of(inputs.coverage))
        lost = {*gaps["ExcludedSections"], *gaps["DeadSections"]}
        slots = {number: slot for number, slot in inputs.slots.items() if number not in lost} or inputs.slots
        stitched = StitchedSections(
            Pyramid(inputs.store, inputs.canvas, inputs.roles), slots, gaps["DarkLevels"], inputs.stain or ""
        )
        yield _summary(inputs, gaps["ExcludedSections"])
        for image in inputs.registered:
            yield image.part(f"Registration to {image.template.name}", "background")
        if inputs.bleed:
            yield bleed.bleed_part(inputs.bleed)
        if inputs.site:
            role, channel = ("injection", inputs.injection) if inputs.injection else ("tracer", inputs.tracer)
            yield injection.injection_part(stitched, background, inputs.site, role, channel, inputs.cells)
        if inputs.density:
            maps = inputs.density, inputs.axons["length"], inputs.coverage, inputs.site
            yield tracer.tracer_part(stitched, background, *maps)
            middles = {number: stitched.middle_of(slot) for number, slot in inputs.slots.items()}
            yield tracer_quality.quality_part(inputs.quality, middles)
            yield tracer_quality.recovery_part(inputs.recovery)
            yield axons.axons_part(background, **inputs.axons)
        yield from space_parts(inputs.spaces)
        if not inputs.stain:
            yield stitching.stitching_part(stitched, background, inputs.orientation[0], _tiling(inputs))
        if inputs.on_mri:
            yield microscopy_on_mri(*inputs.on_mri)

    def methods(self, inputs: Any) -> str:
        sentences = (
            f"The tracer {inputs.stain} was analysed as follows."
            if inputs.stain
            else stitching.stitching_methods(_tiling(inputs)),
            inputs.bleed and bleed.bleed_methods(inputs.bleed),
            inputs.site and injection.injection_methods(inputs.site),
            inputs.density and tracer.tracer_methods(inputs.density, inputs.intensity),
            inputs.axons and axons.axons_methods(inputs.axons["length"]),
            inputs.recovery and tracer_quality.recovery_methods(inputs.recovery),
            inputs.registration_text,
            space_methods(inputs.spaces),
        )
        return " ".join(filter(None, sentences))


def _registration_text(series: TwoPhotonSeries) -> str | None:
    if not series.spaces or series.stain:
        return None
    image = "The background channel" if BACKGROUND in series.stack.roles else "The autofluorescence"
    text = registration_sentence(series, f"{image}, with brightly labelled voxels masked out,")
    if any(one.has_tracer for one in series.tracers) and any(space.template.atlases for space in series.spaces):
        text += " Regions were measured in the brain's own space, to which each atlas was transformed."
    return text


def add_tracer_report(
    flow: Flow, series: TwoPhotonSeries, stitched: Any, image: Any, own: TracerOutputs, **of_brain: Any
) -> Any:
    """Returns the reportlet of the brain with its unnamed tracer, or that of a named tracer.

    `image` is the one that was registered. `of_brain` are the inputs `registered`, `on_mri` and `bleed`.
    """
    stack, native, cost = series.stack, own.native, volume_cost(series.nominal, 130, 6, 0)
    return flow.add(
        ReportTracer,
        "report",
        replace(cost, seconds=cost.seconds + _DRAWING_S, mem_gb=cost.mem_gb + 0.6),
        description=series.channel or describe_series(series),
        annotations=dict(series.annotations.files),
        store=stitched.store,
        canvas=stitched.canvas,
        roles=series.roles,
        stain=series.stain or None,
        slots=dict(series.slots),
        orientation=stack.orientation,
        tiles=stitched.tiles if stack.tiled else None,
        tile_shape=stack.tile_shape,
        refined=stitched.refined,
        drift_pixels=stitched.drift_pixels,
        shading=stitched.shading,
        background=image,
        coverage=native.coverage,
        injection=stitched.channels[series.channels["injection"]] if series.has("injection") else None,
        tracer=stitched.channels[series.channels["tracer"]] if series.has_tracer else None,
        site=native.site,
        cells=native.counted_cells,
        density=native.density,
        intensity=native.intensity,
        quality=own.quality,
        recovery=own.recovery,
        axons=native.axons,
        spaces=own.spaces.shown,
        registration_text=_registration_text(series),
        **{"registered": [], **of_brain},
    ).reportlet
