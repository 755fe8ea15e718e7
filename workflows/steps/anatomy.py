"""Structural MRI: bias correction, a brain mask, and registration to templates and to the microscopy."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.scans import Scan
from bmcr_app.io.images import nifti
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.resample import resample, resample_labels
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.jobs import MriJob, Space, TracerJob
from bmcr_app.workflows.steps.registering import fit, register_to_template, write_chain, write_transforms

_STILL_VOXELS = 0.2
"""An image that has moved less is not resampled: that would blur one side of a ratio, and mend nothing."""


def read_mean(path: Path) -> Volume:
    """The mean of an image's repetitions, which a long scan keeps as volumes of one file."""
    image = nifti.read_volume(path, components=True)
    return image.with_data(image.data.mean(axis=3, dtype="f4")) if image.data.ndim == 4 else image


def preprocess(job: MriJob) -> None:
    """Every scan on the grid of the first."""
    record, rigid = job.record("preprocess"), replace(job.run.config.registration, transform="rigid")
    if record.is_current([(job.image(scan).name, scan.sources) for scan in job.scans], rigid, job.run.seed):
        return
    from bmcr_app.anatomy.mtr import magnetisation_transfer_ratio
    from bmcr_app.anatomy.structural import correct_bias

    first, warnings = None, list[str]()

    def aligned(image: Volume, fixed: Volume, path: Path, settings: RegistrationSettings) -> Volume:
        pair, quality = fit(job.run, fixed, image, settings)
        warnings.extend(f"Aligning {path.name}: {text}" for text in quality["Warnings"])
        corners = fixed.grid.centre + (fixed.grid.corners - fixed.grid.centre) / 2
        moves = np.linalg.norm(pair.transform_points(corners) - corners, axis=1)
        if image.grid.matches(fixed.grid) and moves.max() < _STILL_VOXELS * fixed.grid.spacing.min():
            return image
        return resample(image, fixed.grid, pair.moving_to_fixed)

    for scan in job.scans:
        # The coil's field cancels in a ratio, whose values must stay as they are.
        if scan.saturated:
            off = read_mean(scan.path)
            on = aligned(read_mean(scan.saturated), off, scan.saturated, replace(rigid, search_poses=False))
            image, text = (
                magnetisation_transfer_ratio(off, on),
                "The magnetisation transfer ratio, 100 (off − on) / off.",
            )
        elif scan.contrast == "MTR":
            image, text = nifti.read_volume(scan.path), "The MTR image."
        else:
            image, text = correct_bias(nifti.read_volume(scan.path)), f"The {scan.contrast} image, bias-corrected."
        image = aligned(image, first, scan.path, rigid) if first else image
        first = first or image
        about = job.about(text, scan.sources, job.image(job.scans[0]), SkullStripped=False, **_units(scan))
        record.write_volume(job.image(scan), image, about)
    record.save(Warnings=warnings)


def _units(scan: Scan) -> dict[str, str]:
    return {"Units": "percent"} if scan.saturated else {}


def register_scan(job: MriJob, template: Template) -> None:
    register_to_template(job, template, job.image(job.scans[0]), job.scans[0].contrast)


def mask_scan(job: MriJob) -> None:
    """A template's brain mask pulled back, or failing that a mask from the image alone."""
    record, image = job.record("mask"), job.image(job.scans[0])
    space = next((space for space in job.spaces if space.template.mask_path()), None)
    if record.is_current(job.digests("preprocess"), space and [job.journey(space), space.template.mask_path()]):
        return
    if space and (drawn := space.template.mask()):
        mask = resample_labels(drawn, nifti.read_grid(image), job.transforms(space).fixed_to_moving)
    else:
        from bmcr_app.anatomy.structural import mask_brain

        mask = mask_brain(nifti.read_volume(image))
    text = f"The brain, from {f'the mask of {space.name}' if space else 'the image alone'}."
    record.write_volume(job.mask, mask, job.about(text, [image], image, Type="Brain"))
    record.save(VolumeMm3=float(mask.data.sum() * mask.grid.voxel_volume))


def carry_scans(job: MriJob, space: Space) -> None:
    record = job.record(f"carry-{space.name}")
    if record.is_current(job.digests("preprocess"), job.journey(space)):
        return
    pair = job.transforms(space)
    write_chain(job, space, pair, nifti.read_grid(job.image(job.scans[0])), record)
    for scan in job.scans:
        carried = resample(nifti.read_volume(job.image(scan)), space.template.grid, pair.moving_to_fixed)
        sources = [job.image(scan), job.names.xfm(job.own, space.name)]
        about = job.about(f"The {scan.contrast} image.", sources, space.template.reference, SkullStripped=False)
        record.write_volume(job.image(scan, space.name), carried, about | _units(scan))
    record.save()


def register_to_mri(job: TracerJob, mri: MriJob) -> None:
    """The microscopy moves, because the MRI has the brain mask and the microscopy has the gaps."""
    record, settings = job.record("register-T2w"), job.run.config.registration
    if record.is_current(
        job.digests("assemble", "registrable"), mri.digests("preprocess", "mask"), settings, job.run.seed
    ):
        return
    image = mri.image(mri.scans[0])
    fixed, moving = nifti.read_volume(image), nifti.read_volume(job.path("background"))
    valid = nifti.read_mask(job.record("registrable").own_file(".nii.gz"))
    pair, quality = fit(job.run, fixed, moving, settings, fixed_mask=nifti.read_mask(mri.mask), moving_valid=valid)
    about = job.about("", [job.path("background"), image], Parameters=("registration",), Quality=quality)
    write_transforms(record, job.names, pair, {job.own: moving.grid, mri.own: fixed.grid}, about)
    sources = [job.path("background"), job.names.xfm(job.own, mri.own)]
    about = job.about("The background channel on the subject's MRI.", sources, image, Units="arbitrary")
    record.write_volume(job.path("background", mri.own), resample(moving, fixed.grid, pair.moving_to_fixed), about)
    record.save(Quality=quality, Warnings=[f"Registration to the MRI: {text}" for text in quality["Warnings"]])
