"""Register a reconstruction to a template, guided by the sectors that the user has drawn in both."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.volume import Volume
from bmcr_app.histology.coregistration import Sector
from bmcr_app.histology.placement import stage_axes
from bmcr_app.histology.reconstruction import coregister
from bmcr_app.histology.reference import ReferenceVolume
from bmcr_app.io.files import write_text
from bmcr_app.io.images import nifti
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.spaces.templates import Template
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.workflows.histology_jobs import HistologyJob
from bmcr_app.workflows.records import Record
from bmcr_app.workflows.steps import histology_placing as placing
from bmcr_app.workflows.steps.histology_reading import load_mounted
from bmcr_app.workflows.steps.registering import write_transforms

SECTORS = (
    *(f"calcarine sulcus, {part}" for part in ("dorsal bank", "ventral bank", "fundus")),
    *(f"lateral sulcus, {part}" for part in ("lateral bank", "medial bank", "fundus")),
    *("hippocampus", "cingulate cortex", "entorhinal cortex and parasubiculum", "piriform cortex", "temporal pole"),
)
"""Majka's eleven. Any numbers serve, if both volumes use the same."""

_MOST_SECTORS = 64


def drawn_sectors(job: HistologyJob, template: Template) -> tuple[Volume | None, Volume | None]:
    """In the reconstruction, and in the template. For the latter, the template's own atlas `sectors` may serve."""
    paths = [job.annotations.files.get(f"sectors-{space}") for space in (job.own, template.name)]
    paths[1] = paths[1] or template.atlases.get("sectors", [None])[0]
    own, theirs = (nifti.read_labels(path) if path else None for path in paths)
    for path, drawn in zip(paths, (own, theirs), strict=True):
        if drawn and len(np.unique(drawn.data)) > _MOST_SECTORS:
            raise DataError(f"{path} holds more than {_MOST_SECTORS} labels. Draw only a few landmark sectors.")
    if own and own.data.any() and not (theirs and np.isin(theirs.data[theirs.data > 0], own.data).any()):
        name = job.editable("sectors.nii.gz", job.lead, space=template.name).name
        raise DataError(f"{paths[0]} has no sector that {template.name} has too. Draw the same numbers in {name}.")
    return own, theirs


def _paired(own: Volume, theirs: Volume, orientation: str) -> dict[int, Sector]:
    def points(volume: Volume, label: int) -> Any:
        return volume.grid.to_world(np.argwhere(volume.data == label))

    labels = sorted((set(np.unique(own.data).tolist()) & set(np.unique(theirs.data).tolist())) - {0})
    return {label: Sector(points(own, label) @ stage_axes(orientation), points(theirs, label)) for label in labels}


def _own_engine(
    job: HistologyJob, template: Template, reference: ReferenceVolume, sectors: Sequence[Sector]
) -> TransformPair:
    sections = load_mounted(job, job.lead, placing.aligned_numbers(job, job.lead))
    maps = [placing.picture_map(job, job.lead, section.number) for section in sections]
    known = np.array(job.record(f"place-{job.lead}").facts["ToTemplate"]) if template == job.anchors[0] else None
    return coregister(sections, maps, job.orientation, job.run.config.histology.alignment, reference, known, sectors)


def _ants(
    job: HistologyJob, fixed: Volume, moving: Volume, mask: Volume, pairs: Sequence[Sequence[Volume]]
) -> TransformPair:
    from bmcr_app.registration.register import Channel, register

    settings = replace(job.run.config.registration, search_poses=False)
    channels = [Channel(theirs, own) for own, theirs in pairs]
    return register(fixed, moving, settings, fixed_mask=mask, channels=channels, seed=job.run.seed)


def _export_sectors(job: HistologyJob, template: Template, record: Record, drawn: dict[str, Volume]) -> None:
    for space, labels in drawn.items():
        about = job.about(
            "Landmark sectors, for editing in ITK-SNAP.",
            [],
            job.path("image", job.lead) if space == job.own else template.reference,
        )
        record.write_volume(job.editable("sectors.nii.gz", job.lead, space=space), labels, about)
    if job.own in drawn:
        colours = (np.arange(1, len(SECTORS) + 1)[:, None] * [97, 57, 151] % 200 + 55).tolist()
        lines = [
            f'{i} {r} {g} {b} 1 1 1 "{name}"'
            for i, (name, (r, g, b)) in enumerate(zip(SECTORS, colours, strict=True), 1)
        ]
        path = job.editable("sectors.txt", job.lead, space=job.own)
        write_text(path, "\n".join(['0 0 0 0 0 0 0 "Clear Label"', *lines]) + "\n")
        record.keep(path)


def register_stack(job: HistologyJob, template: Template) -> None:
    record, config = job.record(f"register-{template.name}"), job.run.config
    drawings = [job.annotations.files.get(f"sectors-{space}") for space in (job.own, template.name)]
    engine = [config.registration, job.run.seed] if config.registration.engine == "ants" else None
    stack = job.digests(*(f"{step}-{job.lead}" for step in ("masks", "place", "volumes")))
    inputs = stack, placing.template_ingredients(job, template)
    settings = config.histology.pixels_across, config.histology.stiffness, template == job.anchors[0], engine
    if record.is_current(inputs, drawings, template.atlases.get("sectors"), template.grid, settings):
        return
    from bmcr_app.registration.quality import assess

    (mask, image), moving = (
        placing.template_volumes(template, job.hemisphere),
        nifti.read_volume(job.path("image", job.lead)),
    )
    own, theirs = drawn_sectors(job, template)
    sectors, fixed = (
        _paired(own, theirs, job.orientation) if own and theirs else {},
        image.with_data(image.data * mask.data),
    )
    if engine:
        pairs = [[one.with_data(one.data == label) for one in (own, theirs) if one] for label in sectors]
        pair = _ants(job, fixed, moving, mask, pairs)
    else:
        pair = _own_engine(job, template, ReferenceVolume.of(mask, image), list(sectors.values()))
    tissue = nifti.read_mask(job.path("mask", job.lead))
    # Pale white matter would otherwise pass for a hole, and lower the overlap.
    lifted = moving.with_data(moving.data + tissue.data * np.median(moving.data[tissue.data]))
    quality = assess(fixed, lifted, pair, fixed_mask=mask).to_json()
    sources = [job.path("image", job.lead), template.closest_image("BF"), *filter(None, drawings)]
    about = job.about("", sources, Parameters=("histology",), Hemisphere=job.hemisphere, Quality=quality)
    about["ImageDigests"] = template.description.get("ImageDigests", {})
    write_transforms(record, job.names, pair, {job.own: moving.grid, template.name: template.grid}, about)
    theirs = theirs or Volume(np.zeros(template.grid.shape, np.uint8), template.grid.affine)
    exported = {template.name: theirs}
    if template == job.anchors[0]:
        blank = moving.with_data(np.zeros(moving.data.shape, np.uint8))
        exported[job.own] = own or (
            resample_labels(theirs, moving.grid, pair.fixed_to_moving) if theirs.data.any() else blank
        )
    _export_sectors(job, template, record, exported)
    warnings = [f"Registration to {template.name}: {text}" for text in quality["Warnings"]]
    record.save(Quality=quality, Sectors=list(sectors), Warnings=warnings)
