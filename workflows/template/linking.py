"""Register two templates, and store both warps."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from bmcr_app.core.errors import UsageError
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.registration.inputs import Channel
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.resample import resample, resample_labels
from bmcr_app.spaces.routes import write_link
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.registration import register_and_assess


def _drawing(template: Template) -> Volume:
    """The brain with a brighter cortex, which stands in for both images where one template has none."""
    brain, cortex = template.mask(), template.mask("cortex")
    if not (brain and cortex):
        raise UsageError(
            "A template without an image is linked by the shapes of brain and cortex. Give both masks with "
            f"`bmcr template import {template.name} --mask FILE --cortex FILE`."
        )
    return brain.with_data(brain.data.astype("f4") + resample_labels(cortex, brain.grid).data)


def link_templates(
    moving: Template,
    fixed: Template,
    settings: RegistrationSettings,
    *,
    use_cortex: bool = True,
    seed: int = 0,
    device: str = "cpu",
    only: Template | None = None,
) -> dict[str, Any]:
    """Fit the images of the closest contrast, and the cortex masks if both have one. Returns the quality figures."""
    if moving.images and fixed.images:
        contrast = next((name for name in moving.images if name in fixed.images), next(iter(moving.images)))
        paths = [fixed.closest_image(contrast), moving.images[contrast]]
        target, image = map(nifti.read_volume, paths)
    else:
        paths = [path for one in (fixed, moving) for kind in ("brain", "cortex") if (path := one.mask_path(kind))]
        target, image = _drawing(fixed), _drawing(moving)
    if (brain := moving.mask()) and brain.grid.matches(image.grid):
        image = image.with_data(image.data * brain.data)
    cortex, its_cortex, mask = fixed.mask("cortex"), moving.mask("cortex"), fixed.mask()
    channels = [Channel(cortex, its_cortex)] if use_cortex and cortex and its_cortex else []
    pair, quality = register_and_assess(
        target, image, settings, fixed_mask=mask, channels=channels, seed=seed, device=device
    )
    if cortex and its_cortex:
        carried = resample(its_cortex, cortex.grid, pair.moving_to_fixed).data >= 0.5
        quality["CortexDice"] = float(2 * (carried & cortex.data).sum() / (carried.sum() + cortex.data.sum()))
    about = {"Sources": [path.name for path in paths], "Parameters": asdict(settings), "CortexTerm": bool(channels)}
    write_link(moving, fixed, pair, {**about, "RandomSeed": seed, "Quality": quality}, only=only)
    return quality
