"""A diffusion series in other spaces: the templates', and that of the subject's microscopy."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Grid
from bmcr_app.diffusion.models import SCALARS
from bmcr_app.io.bids.mri_outputs import sample_entities
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.spaces.reorient import MaskedResampler
from bmcr_app.spaces.resample import resample
from bmcr_app.spaces.templates import Template
from bmcr_app.spaces.transforms import Transform
from bmcr_app.workflows.diffusion_jobs import DwiJob
from bmcr_app.workflows.jobs import Space, TracerJob
from bmcr_app.workflows.records import Record
from bmcr_app.workflows.steps.registering import fit, register_to_template, write_chain, write_transforms


def register_baseline(job: DwiJob, template: Template) -> None:
    register_to_template(job, template, job.files.baseline, "T2w")


def register_microscopy(job: DwiJob, tracer: TracerJob) -> None:
    """The microscopy moves, because the MRI has the brain mask and the microscopy has the gaps."""
    record, settings, files = job.record(job.registration_of(tracer)), job.run.config.registration, job.files
    if record.is_current(tracer.digests("assemble", "registrable"), files.baseline, settings, job.run.seed):
        return
    fixed, moving = nifti.read_volume(files.baseline), nifti.read_volume(tracer.path("background"))
    valid = nifti.read_mask(tracer.record("registrable").own_file(".nii.gz"))
    pair, quality = fit(job.run, fixed, moving, settings, fixed_mask=nifti.read_mask(files.mask), moving_valid=valid)
    about = job.about("", [tracer.path("background"), files.baseline], Parameters=("registration",), Quality=quality)
    write_transforms(record, tracer.names, pair, {tracer.own: moving.grid, job.own: fixed.grid}, about)
    sources = [tracer.path("background"), tracer.names.xfm(tracer.own, job.own)]
    about = job.about("The background channel on the diffusion MRI.", sources, files.baseline, Units="arbitrary")
    record.write_volume(tracer.path("background", job.own), resample(moving, fixed.grid, pair.moving_to_fixed), about)
    record.save(Quality=quality, Warnings=[f"Microscopy to diffusion MRI: {text}" for text in quality["Warnings"]])


def _carry(
    job: DwiJob, record: Record, grid: Grid, transform: Transform, xfm: Path, reference: Path, **entities: str
) -> None:
    """Every scalar map, the tensor's main axis and its colour. `entities` name the space."""

    def about(native: Path) -> dict[str, object]:
        keys = read_json(sidecar_of(native))
        return {**keys, **job.about(keys["Description"], [native, xfm], reference)}

    carrier = MaskedResampler(nifti.read_mask(job.files.mask), grid, transform)
    baseline = job.names.path("dwi", "dwiref.nii.gz", desc="brain", **entities)
    record.write_volume(baseline, carrier.scalar(nifti.read_volume(job.files.baseline)), about(job.files.baseline))
    for model, names in job.record("models").facts["Maps"].items():
        for name in (name for name in names if name in SCALARS):
            carried = carrier.scalar(nifti.read_volume(job.map(model, name)))
            record.write_volume(job.map(model, name, **entities), carried, about(job.map(model, name)))
    fa, axis = (nifti.read_volume(job.map("tensor", name), components=True) for name in ("fa", "v1"))
    axis = carrier.axis(axis.with_data(axis.data * fa.data[..., None]))
    record.write_volume(job.map("tensor", "v1", **entities), axis, about(job.map("tensor", "v1")))
    np.abs(axis.data, out=axis.data)  # in place, because a template's grid can be very large
    np.multiply(axis.data, carrier.scalar(fa).data[..., None], out=axis.data)
    record.write_volume(job.map("tensor", "colour", **entities), axis, about(job.map("tensor", "colour")))


def carry_to_template(job: DwiJob, space: Space) -> None:
    record, template = job.record(f"carry-{space.name}"), space.template
    if record.is_current(job.digests("preprocess", "models"), job.journey(space)):
        return
    pair, xfm = job.transforms(space), job.names.xfm(job.own, space.name)
    write_chain(job, space, pair, job.source.grid, record)
    _carry(job, record, template.grid, pair.moving_to_fixed, xfm, template.reference, space=space.name)
    record.save()


def carry_to_microscopy(job: DwiJob, tracer: TracerJob) -> None:
    """On a grid no finer than the diffusion data's own."""
    record, reference = job.record(f"onto-{tracer.label}"), tracer.path("background")
    if record.is_current(job.digests("preprocess", "models", job.registration_of(tracer))):
        return
    grid = nifti.read_grid(reference).no_finer_than(float(job.source.grid.spacing.min()))
    entities = {key: value for key, value in sample_entities(tracer.names).items() if key not in ("sub", "ses")}
    transform, xfm = job.from_microscopy(tracer).fixed_to_moving, tracer.names.xfm(job.own, tracer.own)
    _carry(job, record, grid, transform, xfm, reference, space=tracer.own, **entities)
    record.save()
