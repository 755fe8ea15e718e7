"""The parts of a page, and the methods text, for diffusion MRI."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from bmcr_app.diffusion.models import SCALARS
from bmcr_app.diffusion.shells import describe_shells
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import read_streamlines
from bmcr_app.io.tables.tabular import read_table
from bmcr_app.report import diffusion as figures
from bmcr_app.report import volumes
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.registration import quality_facts
from bmcr_app.workflows.diffusion_jobs import DwiJob
from bmcr_app.workflows.hardi import HardiPlan
from bmcr_app.workflows.reports.methods import registration_sentence
from bmcr_app.workflows.reports.spaces import registration_part

MRTRIX = (
    "Tournier JD, et al. (2019). MRtrix3: a fast, flexible and open software framework for medical image processing "
    "and visualisation. NeuroImage 202: 116137."
)
_CORRECTIONS = {
    "denoise": "denoised (Marchenko-Pastur PCA)",
    "unring": "cleared of Gibbs ringing",
    "align": "aligned for motion and eddy currents with their gradients rotated",
    "bias": "corrected for intensity bias (N4)",
}
_MODELS = {
    "tensor": "the tensor",
    "kurtosis": "the kurtosis tensor",
    "noddi": "NODDI",
    "csd": "constrained spherical deconvolution",
}
_COLOURS = "Red runs left to right, green front to back, and blue up and down."
_FIBRES = f"FA, coloured by direction. {_COLOURS} Below, each stroke is a fibre: strokes should follow the bundles."


def describe_dwi(job: DwiJob) -> str:
    return f"Diffusion MRI: {', '.join(p.name for p in job.source.files)}; {describe_shells(job.source.gradients)}"


def _shells_by_model(models: Mapping[str, Any]) -> str:
    return "; ".join(f"{_MODELS[name]} (b = {', '.join(map(str, own['Shells']))})" for name, own in models.items())


def _tractogram_facts(facts: Mapping[str, Any]) -> dict[str, str]:
    return {
        "Tractogram": f"{facts['Count']:,} streamlines by {facts['Algorithm']}, {facts['MeanLengthMm']:.1f} mm long"
    }


def _native_part(job: DwiJob) -> Part:
    cleaned, fitted = job.record("preprocess").facts, job.record("models").facts
    baseline, mask = nifti.read_volume(job.files.baseline), nifti.read_mask(job.files.mask)
    fa, axis = (nifti.read_volume(job.map("tensor", name), components=True) for name in ("fa", "v1"))
    maps = {"Baseline": baseline}
    for model, names in fitted["Maps"].items():
        maps |= {name.upper(): nifti.read_volume(job.map(model, name)) for name in names if name in SCALARS}
    facts = {
        "Volumes": describe_shells(job.source.gradients),
        "Voxels": " × ".join(f"{size:.3g}" for size in job.source.grid.spacing) + " mm",
        "Corrections": ", ".join(cleaned["Corrections"]) or "none",
        "Signal to noise of a baseline": f"{cleaned['Snr']:.0f}" if cleaned["Snr"] else "not measured",
        "Brain volume": f"{cleaned['VolumeMm3']:,.0f} mm³",
        "Tissue": f"{fitted['Models']['tensor']['Tissue']}; median MD {1000 * fitted['Medians']['md']:.2f} µm²/ms",
        "Models": _shells_by_model(fitted["Models"]),
    }
    pictures = [
        Picture.of(figures.fibre_figure(fa, axis), _FIBRES),
        Picture.of(figures.maps_figure(maps, mask), "Every scalar map, with its range. Diffusivities are in mm²/s."),
    ]
    if "align" in cleaned["Corrections"]:
        table = read_table(job.files.motion, ("b", "shift_mm"))
        figure = figures.motion_figure(table.numbers("shift_mm"), table.numbers("b"), job.source.grid.spacing.min())
        pictures.append(Picture.of(figure, "How far each volume was moved.", photo=False))
    if job.has_tractogram:
        facts |= _tractogram_facts(job.record("tractogram").facts)
        figure = figures.streamlines_figure(next(read_streamlines(job.tractogram)), baseline)
        pictures.append(Picture.of(figure, f"Some of the streamlines. {_COLOURS}"))
    return Part("Diffusion MRI", facts, pictures)


def diffusion_parts(job: DwiJob) -> Iterator[Part]:
    yield _native_part(job)
    for space in job.output_spaces:
        moved = job.names.path("dwi", "dwiref.nii.gz", space=space.name, desc="brain")
        yield registration_part(job, space, moved, "T2w", f"Diffusion MRI in {space.name}")
    for tracer in job.microscopy:
        images = nifti.read_volume(tracer.path("background", job.own)), nifti.read_volume(job.files.baseline)
        figure = volumes.registration_figure(*images, nifti.read_mask(job.files.mask), ("Microscopy", "Baseline"))
        picture = Picture.of(figure, "The background channel registered to the diffusion MRI, under its brain mask.")
        facts = quality_facts(job.record(job.registration_of(tracer)).facts["Quality"])
        yield Part("Microscopy on diffusion MRI", facts, [picture])


def diffusion_methods(job: DwiJob) -> str:
    done, models = job.record("preprocess").facts["Corrections"], job.record("models").facts["Models"]
    sentences = [f"Diffusion volumes were {', '.join(_CORRECTIONS[name] for name in done)}."] if done else []
    sentences.append(f"With MRtrix3 and bmcr-app, these models were fitted: {_shells_by_model(models)}.")
    if models.get("csd", {}).get("MultiTissue"):
        sentences.append("The deconvolution was multi-tissue.")
    if noddi := models.get("noddi"):
        sentences.append(
            f"NODDI took diffusivities of {1000 * noddi['NeuriteDiffusivity']:g} µm²/ms along neurites and "
            f"{1000 * noddi['FreeDiffusivity']:g} µm²/ms in free water ({noddi['Tissue']})."
        )
    if job.has_tractogram:
        facts = job.record("tractogram").facts
        least, most = facts["LengthLimitsMm"]
        sentences.append(f"{facts['Algorithm']} gave {facts['Count']:,} streamlines of {least:g} to {most:g} mm.")
    if job.spaces:
        sentences.append(registration_sentence(job, "The mean baseline") + " Directions followed the local Jacobian.")
    return " ".join(sentences)


def hardi_parts(plan: HardiPlan | None) -> Iterator[Part]:
    if plan is None:
        return
    series, tracked, files = plan.record("series").facts, plan.record("tractogram").facts, plan.files
    axis, colour = (nifti.read_volume(files.map(name), components=True) for name in ("v1", "colour"))
    fa = colour.with_data((colour.data**2).sum(axis=3) ** 0.5)
    facts = {
        "Brains, with their mean weight": ", ".join(f"{label} ({w:.2f})" for label, w in series["Weights"].items()),
        "Shells, each in 64 directions": ", ".join(f"{b:g}" for b in series["Shells"]),
        "Voxels": f"{fa.grid.spacing[0] * 1000:g} µm",
    }
    pictures = [Picture.of(figures.fibre_figure(fa, axis), _FIBRES)]
    if "Count" in tracked:
        facts |= _tractogram_facts(tracked)
        some = next(read_streamlines(files.tractogram(plan.run.config.tractography.method)))
        figure = figures.streamlines_figure(some, nifti.read_mask(files.mask))
        pictures.append(Picture.of(figure, "Some of the streamlines."))
    yield Part(f"{plan.template.name}: diffusion", facts, pictures)
