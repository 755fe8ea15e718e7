"""Methods text that says what was done to this subject, for a paper."""

from __future__ import annotations

from bmcr_app.workflows.detectors import model_for
from bmcr_app.workflows.jobs import Job, TracerJob

BMCR = (
    "Skibbe H, et al. (2023). The Brain/MINDS Marmoset Connectivity Resource: an open-access platform for "
    "cellular-level tracing and tractography in the primate brain. PLoS Biology 21(6): e3002158."
)
MARMONET = (
    "Skibbe H, et al. (2019). MarmoNet: a pipeline for automated projection mapping of the common marmoset brain "
    "from whole-brain serial two-photon tomography. arXiv."
)


def _stitching(job: TracerJob) -> str:
    if not job.stack.tiled:
        return "Sections were taken as stitched."
    survey = job.record("survey").facts
    shading = f"corrected for shading ({' and '.join(survey['DarkLevels'])}), " if survey["DarkLevels"] else ""
    places = "by correlating their overlaps" if survey["Refined"] else "at their stage positions"
    return f"Tiles were {shading}placed {places} and blended linearly."


def _injection(job: TracerJob) -> str:
    config, site = job.run.config, job.record("site").facts
    smoothed = f"smoothed (σ = {config.injection.smoothing_um:g} µm)"
    text = {
        "annotation": "The injection site was taken from a mask supplied with the data.",
        "brightness": f"The injection site was the largest region above half the {smoothed} channel's peak.",
        "cell density": f"The injection site was where the {smoothed} density of cells reached half its plateau.",
    }[site["Basis"]]
    if site["Counted"] and job.has("injection"):
        detector = "a U-Net" if model_for(config, "cells", job.stack.pixel_mm) else "a Hessian filter"
        text += f" Infected cells were detected with {detector}, within {config.injection.margin_um:g} µm of the site."
    return text


def _tracer(job: TracerJob) -> str:
    facts = job.record("calibrate").facts
    levels = facts["Levels"]
    method = f"a U-Net ({job.run.config.tracer.model.name if job.run.config.tracer.model else 'the shipped weights'})"
    if facts["Method"] == "classical":
        method = f"a double threshold ({levels['low']:.3g} and {levels['high']:.3g}) with morphological reconstruction"
    return (
        f"Tracer was segmented with {method}. Density is the tracer-positive share of imaged pixels. Intensity "
        f"is the tracer channel less {levels['subtracted']['factor']:.3g} times the background in those pixels, "
        "relative to the strongest voxel outside the injection site."
    )


def registration_sentence(job: Job, image: str) -> str:
    settings = job.run.config.registration
    stages = "affine and diffeomorphic" if settings.transform == "deformable" else settings.transform
    engine = "ANTs" if settings.engine == "ants" else "bmcr-app's own engine"
    chained = [space.name for space in job.output_spaces if space.legs]
    onward = f", and carried on to {', '.join(chained)} by stored transforms" if chained else ""
    return f"{image} was registered to {', '.join(t.name for t in job.anchors)} ({stages}, with {engine}){onward}."


def tracer_methods(job: TracerJob) -> str:
    sentences = [_stitching(job), job.has_site and _injection(job), job.has("tracer") and _tracer(job)]
    if job.spaces:
        sentences.append(registration_sentence(job, "The background channel, without voxels bright with tracer,"))
    if job.has("tracer") and any(space.template.atlases for space in job.spaces):
        sentences.append("Regions were measured in the subject's own space, with each atlas pulled back.")
    if job.annotations.files:
        sentences.append(f"Corrections were supplied for: {', '.join(job.annotations.files)}.")
    return " ".join(sentence for sentence in sentences if sentence)
