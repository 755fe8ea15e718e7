"""Placed sections as volumes, in the native space and in each output space."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.histology import volumes
from bmcr_app.histology.planes import SectionLayers
from bmcr_app.histology.series import usual_gap as median_gap
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.spaces.resample import average_for, sample_onto
from bmcr_app.workflows.histology_jobs import HistologyJob
from bmcr_app.workflows.jobs import Space
from bmcr_app.workflows.steps.histology_placing import picture_map, stage_grid
from bmcr_app.workflows.steps.histology_reading import signal_and_mask, small_pixel_mm
from bmcr_app.workflows.steps.registering import write_chain

_TEXTS = {
    "nissl": "Nissl stain: the share of the light that it takes, evened between sections.",
    "backlit": "Backlit tissue: how far it differs from the bare glass, evened between sections.",
    "retrograde": "The retrograde channel, above the glow of the glass.",
}


def shown_sections(job: HistologyJob, stain: str) -> tuple[list[int], Array]:
    """By rising depth, the section whose picture is shown, and that depth."""
    pairs, maps = job.record(f"place-{stain}").facts["Shown"], job.placed(stain).maps
    return [shown for _, shown in pairs], np.array([maps[number].depth_mm for number, _ in pairs])


def usual_gap(job: HistologyJob, stain: str) -> float:
    """By the sections' numbers, excluded ones too, since planes that were found are rounded to the volume's."""
    series = job.series[stain]
    return median_gap(np.unique([one.depth_mm for one in series.sections.values()]), series.spacing_mm)


def _pictures(job: HistologyJob, stain: str, numbers: list[int]) -> Callable[[int], SectionLayers]:
    """The mask and the signal of each of those sections, read when it is asked for."""
    channel = job.roles(stain).index("retrograde") if stain == "retrograde" else 0

    def picture(index: int, gain: float = 1.0) -> SectionLayers:
        signal, mask = signal_and_mask(job, stain, numbers[index])
        layers = np.array([mask, gain * signal[channel] * mask], np.float32)
        return SectionLayers(layers, small_pixel_mm(job.sections[stain][numbers[index]]))

    if stain == "retrograde":  # here brightness is the result
        return picture
    layers = (picture(index).layers for index in range(len(numbers)))
    gains = volumes.even_staining([float(signal.sum() / mask.sum()) for mask, signal in layers])
    return lambda index: picture(index, gains[index])


def write_volumes(job: HistologyJob, stain: str) -> None:
    record, grid = job.record(f"volumes-{stain}"), stage_grid(job)
    placed = job.digests(f"place-{stain}", f"masks-{stain}"), usual_gap(job, stain)
    if record.is_current(placed, grid, job.path("coverage", stain).name, job.hemisphere):
        return
    (numbers, depths), (planes, rows, columns) = (
        shown_sections(job, stain),
        volumes.stage_positions(grid, job.orientation),
    )
    picture, pixel, arguments = (
        _pictures(job, stain, numbers),
        float(grid.spacing[1:].min()),
        (depths, usual_gap(job, stain), planes, grid.spacing[0]),
    )

    def plane(index: int, layer: int) -> Array:
        return picture(index).sampled(
            picture_map(job, stain, numbers[index]), rows, columns, pixel, slice(layer, layer + 1)
        )[0]

    def write(what: str, volume: Volume, text: str, **keys: object) -> None:
        reference = job.tracer.path("background") if job.tracer else job.path("image", job.lead)
        about = job.about(
            text,
            [job.sections[stain][numbers[0]].path.parent],
            reference,
            Parameters=("histology",),
            Hemisphere=job.hemisphere,
            **keys,
        )
        record.write_volume(job.path(what, stain), volume.canonical(), about)

    blend, between = volumes.blend_weights(*arguments), "Planes between sections are interpolated."
    write(
        "image",
        volumes.stack_planes(grid, blend, lambda i: plane(i, 1)),
        f"{_TEXTS[stain]} {between}",
        Units="arbitrary",
    )
    tissue = volumes.stack_planes(grid, blend, lambda i: plane(i, 0))
    tissue = replace(tissue, data=tissue.data > 0.4999)
    write("mask", tissue, f"The tissue on the sections. {between}", Type="Brain")
    covered = volumes.stack_planes(
        grid, volumes.slab_weights(*arguments), lambda i: volumes.with_margin(plane(i, 0), pixel)
    )
    np.minimum(covered.data, 1, out=covered.data)
    write("coverage", covered, "The share of each voxel that a section stands for.", Units="fraction")
    record.save(VolumeMm3=float(tissue.data.sum() * grid.voxel_volume), Sections=len(numbers))


def carry_volumes(job: HistologyJob, space: Space) -> None:
    record, grid = job.record(f"carry-{space.name}"), space.template.grid
    if record.is_current(job.digests(*(f"volumes-{stain}" for stain in job.series)), job.journey(space)):
        return
    pair = job.transforms(space)
    if not job.tracer:
        write_chain(job, space, pair, stage_grid(job), record)
    for stain in job.series:
        natives = {what: job.path(what, stain) for what in ("image", "mask", "coverage")}
        averaged = [average_for(nifti.read_volume(path), grid, pair.moving_to_fixed) for path in natives.values()]
        for (what, path), carried in zip(
            natives.items(), sample_onto(averaged, grid, pair.moving_to_fixed), strict=True
        ):
            keys, xfm = read_json(sidecar_of(path)), (job.tracer or job).names.xfm(job.space_name, space.name)
            about = {**keys, **job.about(keys["Description"], [path, xfm], space.template.reference)}
            data = {"image": carried.data, "mask": carried.data > 0.4999, "coverage": carried.data.clip(0, 1)}[what]
            record.write_volume(job.path(what, stain, space.name), carried.with_data(data), about)
    record.save()
