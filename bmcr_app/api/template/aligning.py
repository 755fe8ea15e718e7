"""Other scans of a template's own brain, registered to it: further contrasts, and a scan in the stereotaxic frame."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from bmcr_app.core.errors import UsageError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.registration.quality import assess
from bmcr_app.registration.register import register
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.directions import KINDS, move_rigidly
from bmcr_app.spaces.install import TemplateContents
from bmcr_app.spaces.templates import Template


def fit_matrix(
    fixed: Volume, moving: Volume, mask: Volume | None, transform: Literal["rigid", "affine"]
) -> tuple[Array, list[str]]:
    """The matrix from the fixed image's points to the moving one's, and the fit's warnings."""
    pair = register(fixed, moving, RegistrationSettings(transform=transform), fixed_mask=mask)
    origin, *ends = pair.moving_to_fixed.map_points(np.vstack([np.zeros(3), np.eye(3)]))
    matrix = np.eye(4)
    matrix[:3] = np.column_stack([*(ends - origin), origin])
    return matrix, assess(fixed, moving, pair, fixed_mask=mask).to_json()["Warnings"]


def align_contents(template: Template, contents: TemplateContents) -> tuple[TemplateContents, list[str]]:
    """Each image moved rigidly onto the template's, or onto the first. Diffusion maps move as their FA does."""
    images, notes = dict(contents.images), list[str]()
    if template.exists:
        template.require_image()
        first = None
        fixed = nifti.read_volume(template.closest_image(next(iter(images), "T2w")))
    elif first := next(iter(images), None):
        fixed = images[first]
    else:
        raise UsageError("--align needs an anatomical image to align to. Give one first, as --image T2w=FILE.")
    scalars = sorted((kind for kind in contents.maps if kind not in KINDS), key=lambda kind: kind != "fa")
    if contents.maps and not scalars:
        raise UsageError("Directions cannot be aligned by themselves. Give --image fa=FILE, from the same scan, too.")
    mask = contents.masks.get("brain") or template.mask()

    def moved(volumes: Mapping[str, Volume], lead: str) -> dict[str, Volume]:
        matrix, warnings = fit_matrix(fixed, volumes[lead], mask, "rigid")
        notes.extend(f"Aligning {lead}: {text}" for text in warnings)
        return {kind: move_rigidly(volume, np.linalg.inv(matrix), kind) for kind, volume in volumes.items()}

    for contrast, image in contents.images.items():
        if contrast != first:
            images |= moved({contrast: image}, contrast)
    return replace(contents, images=images, maps=moved(contents.maps, scalars[0]) if scalars else {}), notes
