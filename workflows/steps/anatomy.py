"""Structural MRI: bias correction, a brain mask, and registration to templates and to the microscopy."""

from __future__ import annotations

from dataclasses import replace

from bmcr_app.io import nifti
from bmcr_app.spaces.resample import resample, resample_labels
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.jobs import MriJob, Space, TracerJob
from bmcr_app.workflows.steps.registering import fit, register_to_template, write_chain, write_transforms


def preprocess(job: MriJob) -> None:
    """Every scan on the grid of the first."""
    record, rigid = job.record("preprocess"), replace(job.run.config.registration, transform="rigid")
    if record.is_current([scan.path for scan in job.scans], rigid, job.run.seed):
        return
    from bmcr_app.registration.mri import correct_bias

    first, warnings = None, list[str]()
    for scan in job.scans:
        image = nifti.read_volume(scan.path)
        is_ratio = scan.contrast == "MTR"  # the coil's field cancels in a ratio, whose values must stay as they are
        image = image if is_ratio else correct_bias(image)
        if first is None:
            first = image
        else:
            pair, quality = fit(job.run, first, image, rigid)
            image = resample(image, first.grid, pair.moving_to_fixed)
            warnings += [f"Aligning {scan.path.name}: {text}" for text in quality["Warnings"]]
        text = f"The {scan.contrast} image{'' if is_ratio else ', bias-corrected'}."
        about = job.about(text, [scan.path], job.image(job.scans[0]), SkullStripped=False)
        record.write_volume(job.image(scan), image, about)
    record.save(Warnings=warnings)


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
        from bmcr_app.registration.mri import mask_brain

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
        record.write_volume(job.image(scan, space.name), carried, about)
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
