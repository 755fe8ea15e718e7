"""What a page shows of any registration."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.label_arrays import region_ids, renumber
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.report import volumes
from bmcr_app.report.jacobian import jacobian_picture
from bmcr_app.report.page import Part, Picture
from bmcr_app.spaces.resample import resample, resample_labels
from bmcr_app.spaces.templates import Template, main_atlas
from bmcr_app.spaces.transforms import Transform
from bmcr_app.spaces.volume_change import bends


def outlines_of(template: Template, image: Volume) -> Volume:
    """The main atlas inside the brain's own outline."""
    mask, atlas = template.mask(), main_atlas(template)
    brain = resample_labels(mask, image.grid).data if mask else image.data > tissue_threshold(image.data)
    if not atlas:
        return image.with_data(brain.astype(np.uint8))
    labels = template.atlas(atlas).labels
    # Allen's ids would need 64 bits once doubled, which is gigabytes at 25 µm.
    even = renumber(labels.data, {index: 2 * rank for rank, index in enumerate(region_ids(labels.data), 1)})
    return image.with_data(resample_labels(labels.with_data(even), image.grid).data + brain)


def quality_facts(quality: Mapping[str, Any]) -> dict[str, str]:
    return {
        "Similarity (squared local correlation)": f"{quality['Similarity']:.2f}",
        "Overlap of the brain masks (Dice)": f"{quality['MaskDice']:.3f}",
        "Local volume change (Jacobian)": f"{quality['JacobianMin']:.2f} to {quality['JacobianMax']:.2f}",
        "Inverse consistency error": f"{quality['InverseErrorMm'] * 1000:.1f} µm",
    }


def registration_part(
    title: str, moved: Path, transform: Transform, contrast: str, template: Template, facts: dict[str, str]
) -> Part:
    """`moved` is an image of that contrast, which `transform` has brought onto the template's grid."""
    fixed, subject = nifti.read_volume(template.closest_image(contrast)), nifti.read_volume(moved)
    if not subject.grid.matches(fixed.grid):  # maps may have a voxel size of their own
        subject = resample(subject, fixed.grid)
    outlines = outlines_of(template, fixed)
    figure = volumes.registration_figure(subject, fixed, outlines, ("Subject", template.name))
    text = (
        "The brain after registration (top) and the template (bottom). The template's outlines should follow the same "
        "anatomical borders in both. A swap of left and right cannot be seen in a symmetric brain, so check the "
        "injected side."
    )
    pictures = [Picture.of(figure, text)]
    if bends(transform):
        pictures.append(jacobian_picture(transform, outlines, subject))
    return Part(title, facts, pictures)
