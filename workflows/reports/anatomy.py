"""The part of a subject's page that shows the microscopy on the MRI."""

from __future__ import annotations

from bmcr_app.report import anatomy
from bmcr_app.report.page import Part
from bmcr_app.workflows.jobs import MriJob, TracerJob


def microscopy_on_mri(job: TracerJob, mri: MriJob) -> Part:
    quality = job.record("register-T2w").facts["Quality"]
    return anatomy.microscopy_on_mri(job.path("background", mri.own), mri.image(mri.scans[0]), mri.mask, quality)
