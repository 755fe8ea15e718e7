"""Methods text that says what was done to this subject, for a paper."""

from __future__ import annotations

from bmcr_app.workflows.jobs import Job

BMCR = (
    "Skibbe H, et al. (2023). The Brain/MINDS Marmoset Connectivity Resource: an open-access platform for "
    "cellular-level tracing and tractography in the primate brain. PLoS Biology 21(6): e3002158."
)


def registration_sentence(job: Job, image: str) -> str:
    settings = job.run.config.registration
    stages = "affine and diffeomorphic" if settings.transform == "deformable" else settings.transform
    engine = "ANTs" if settings.engine == "ants" else "bmcr-app's own engine"
    chained = [space.name for space in job.output_spaces if space.legs]
    onward = f", and carried on to {', '.join(chained)} by stored transforms" if chained else ""
    return f"{image} was registered to {', '.join(t.name for t in job.anchors)} ({stages}, with {engine}){onward}."
