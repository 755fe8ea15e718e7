"""The parts of a page that show a registration."""

from __future__ import annotations

from pathlib import Path

from bmcr_app.io.images import nifti
from bmcr_app.report import volumes
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.registration import outlines_of, quality_facts
from bmcr_app.workflows.jobs import Job, Space


def registration_part(job: Job, space: Space, moved: Path, contrast: str, title: str) -> Part:
    template = nifti.read_volume(space.template.closest_image(contrast))
    figure = volumes.registration_figure(
        nifti.read_volume(moved), template, outlines_of(space.template, template), ("Subject", space.name)
    )
    text = (
        "The registered brain (top) and the template (bottom) under the template's outlines, which should follow the "
        "same edges in both. A symmetric brain cannot show a swap of left and right: check the injected side."
    )
    facts = quality_facts(job.record(f"register-{space.anchor.name}").facts["Quality"])
    if space.legs:
        facts["Route"] = f"registered to {space.anchor.name}, then along {len(space.legs)} link(s)"
    return Part(title, facts, [Picture.of(figure, text)])
