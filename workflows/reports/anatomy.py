"""The parts of a subject's page for structural MRI."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bmcr_app.io.images import nifti
from bmcr_app.report import volumes
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.registration import quality_facts
from bmcr_app.workflows.jobs import MriJob, TracerJob
from bmcr_app.workflows.reports.spaces import registration_part


def anatomy_parts(job: MriJob) -> Iterator[Part]:
    scan = job.scans[0]
    image, mask = nifti.read_volume(job.image(scan)), nifti.read_mask(job.mask)
    centre = mask.grid.to_world(np.argwhere(mask.data).mean(axis=0))
    figure = volumes.mask_figure(image, mask, centre)
    facts = {
        "Scans": ", ".join(path.name for one in job.scans for path in one.sources),
        "Brain volume": f"{job.record('mask').facts['VolumeMm3']:,.0f} mm³",
        "Annotations used": ", ".join(path.name for path in job.annotations.files.values()) or "none",
    }
    pictures = [Picture.of(figure, f"The corrected {scan.contrast} image, with the brain mask.")]
    for other in job.scans:
        own = image if other is scan else nifti.read_volume(job.image(other))
        if other.saturated:
            facts[f"Median MTR, from {other.path.name}"] = f"{np.median(own.data[mask.data]):.1f}%"
        if other is not scan:
            text = f"The {other.contrast} image, aligned to the first. The same mask should fit it."
            pictures.append(Picture.of(volumes.mask_figure(own, mask, centre), text))
    yield Part("MRI", facts, pictures)
    for space in job.output_spaces:
        yield registration_part(job, space, job.image(scan, space.name), scan.contrast, f"MRI in {space.name}")


def microscopy_on_mri(job: TracerJob, mri: MriJob) -> Part:
    moved, image = nifti.read_volume(job.path("background", mri.own)), nifti.read_volume(mri.image(mri.scans[0]))
    figure = volumes.registration_figure(moved, image, nifti.read_mask(mri.mask), ("Microscopy", "MRI"))
    picture = Picture.of(figure, "The background channel registered to the MRI, under the MRI's brain mask.")
    return Part("Microscopy on MRI", quality_facts(job.record("register-T2w").facts["Quality"]), [picture])
