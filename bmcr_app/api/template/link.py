"""Link two templates by registering them."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from bmcr_app.core.device import resolve_device
from bmcr_app.core.errors import UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.templates import TemplateLibrary
from bmcr_app.workflows.template.linking import link_templates


def link(
    moving: str,
    fixed: str,
    settings: RegistrationSettings,
    *,
    use_cortex: bool = True,
    seed: int = 0,
    device: str = "auto",
    templates_dir: Path | None = None,
    feedback: Feedback = QUIET,
) -> dict[str, Any]:
    """Register one template to another and store both warps.

    Parameters
    ----------
    use_cortex
        Match the cortex masks as well as the images, if both templates have one.

    Returns
    -------
    The registration's figures of quality, with its `Warnings`.
    """
    library = TemplateLibrary.of(templates_dir)
    source, target = library.get(moving), library.get(fixed)
    if source == target:
        raise UsageError(f"Both names mean {source.folder}. Give two different templates.")
    quality = link_templates(source, target, settings, use_cortex=use_cortex, seed=seed, device=resolve_device(device))
    feedback.say(f"Linked {source.name} and {target.name}.")
    return quality
