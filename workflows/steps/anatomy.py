"""Register the microscopy to the structural MRI."""

from __future__ import annotations

from bmcr_app.io.images import nifti
from bmcr_app.spaces.resample import resample
from bmcr_app.workflows.jobs import MriJob, TracerJob
from bmcr_app.workflows.steps.registering import fit, write_transforms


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
