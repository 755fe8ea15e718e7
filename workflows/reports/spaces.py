"""The parts of a page that show a registration."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.report import volumes
from bmcr_app.report.page import Part, Picture
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.jobs import Job, Space

_PREFERRED_ATLASES = ("Paxinos", "MBMvM")


def main_atlas(template: Template) -> str | None:
    """The atlas that a page names regions by."""
    atlases = template.atlases
    return next((name for name in (*_PREFERRED_ATLASES, *atlases) if name in atlases), None)


def outlines_of(template: Template, image: Volume) -> Volume:
    """The main atlas inside the brain's own outline."""
    mask, atlas = template.mask(), main_atlas(template)
    brain = resample_labels(mask, image.grid).data if mask else image.data > tissue_threshold(image.data)
    labels = resample_labels(template.atlas(atlas).labels, image.grid).data.astype(np.int64) if atlas else 0
    return image.with_data(2 * np.abs(labels) + brain)


def quality_facts(quality: Mapping[str, Any]) -> dict[str, str]:
    return {
        "Similarity": f"{quality['Similarity']:.2f}",
        "Overlap of the brains (Dice)": f"{quality['MaskDice']:.3f}",
        "Local change of volume (Jacobian)": f"{quality['JacobianMin']:.2f} to {quality['JacobianMax']:.2f}",
        "Error of a round trip": f"{quality['InverseErrorMm'] * 1000:.1f} µm",
    }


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
