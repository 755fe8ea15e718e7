"""A BOLD run's way to the subject's anatomy and to the output spaces, and its maps there."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.spaces.resample import average_for, resample, sample_linear, sample_nearest, sample_onto
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.bold_jobs import BoldJob
from bmcr_app.workflows.jobs import MriJob, Space
from bmcr_app.workflows.steps.registering import fit, register_to_template, write_transforms

LOOKS_LIKE = "T2w"
"""The contrast of a template that a BOLD image is compared with."""


def register_to_anatomy(job: BoldJob, mri: MriJob) -> None:
    record, points = job.record(f"register-{mri.own}"), job.annotations.landmarks(mri.own)
    settings = replace(job.run.config.registration, transform=job.settings.to_anatomy)
    if record.is_current(job.reference(), mri.digests("preprocess", "mask"), points, settings, job.run.seed):
        return
    from bmcr_app.registration.inputs import Landmarks

    image = mri.image(mri.scans[0])
    fixed, moving = nifti.read_volume(image), nifti.read_volume(job.reference())
    mask, landmarks = nifti.read_mask(mri.mask), Landmarks(*points) if points else None
    pair, quality = fit(job.run, fixed, moving, settings, fixed_mask=mask, landmarks=landmarks)
    about = job.about("", [job.reference(), image], Parameters=("registration", "fmri"), Quality=quality)
    write_transforms(record, job.names, pair, {job.own: moving.grid, mri.own: fixed.grid}, about)
    about = job.about("The mean volume.", [job.reference(), job.names.xfm(job.own, mri.own)], image)
    record.write_volume(job.reference(mri.own), resample(moving, fixed.grid, pair.moving_to_fixed), about)
    record.save(Quality=quality, Warnings=[f"Registration of BOLD to the MRI: {text}" for text in quality["Warnings"]])


def register_directly(job: BoldJob, template: Template) -> None:
    register_to_template(job, template, job.reference(), LOOKS_LIKE)


def carry_run(job: BoldJob, space: Space) -> None:
    """The mean volume, the mask and the statistical maps. The series itself would be too large on a template's grid."""
    record, grid = job.record(f"carry-{space.name}"), space.template.grid
    if record.is_current(job.digests("realign", "confounds", job.analysis), job.journey(space)):
        return
    pair, mean, mask = job.transforms(space), nifti.read_volume(job.reference()), nifti.read_mask(job.mask())

    def about(native: Path) -> dict[str, object]:
        keys, sources = read_json(sidecar_of(native)), [native, job.names.xfm(job.own, space.name)]
        return {**keys, **job.about(keys["Description"], sources, space.template.reference)}

    if job.mri or space.legs:
        sources = [job.names.xfm(job.own, job.mri.own)] if job.mri else []
        sources.append((job.mri or job).names.xfm((job.mri or job).own, space.anchor.name))
        chain = job.about("", [*sources, *(there for there, _ in space.legs)])
        write_transforms(record, job.names, pair, {job.own: mean.grid, space.name: grid}, chain)
    moved, shares = sample_onto(
        [average_for(one, grid, pair.moving_to_fixed) for one in (mean, mask)], grid, pair.moving_to_fixed
    )
    inside = shares.data > 0.5
    record.write_volume(job.reference(space.name), moved, about(job.reference()))
    record.write_volume(job.mask(space.name), shares.with_data(inside), about(job.mask()))
    places = pair.moving_to_fixed.map_points(grid.to_world(np.argwhere(inside)))
    for entities in [{"stat": "tsnr"}, *job.record(job.analysis).facts["Maps"]]:
        native, data = nifti.read_volume(job.statmap(**entities)), np.zeros(grid.shape, np.float32)
        if entities.get("desc") == "thresholded":
            data[inside] = sample_nearest(native, places)
        else:  # the zeros around the mask must not dilute its edge
            data[inside] = sample_linear(average_for(native, grid, pair.moving_to_fixed), places) / shares.data[inside]
        record.write_volume(job.statmap(space.name, **entities), shares.with_data(data), about(job.statmap(**entities)))
    record.save()
