"""Link two templates: by registering them, or by transforms that exist."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bmcr_app.api.transform_chains import TransformFile, doubts_about, read_chain
from bmcr_app.core.device import resolve_device
from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.link_fit import LinkJudge
from bmcr_app.spaces.routes import write_link
from bmcr_app.spaces.templates import Template, TemplateLibrary
from bmcr_app.spaces.transforms import TransformPair

_CLEARLY_BETTER = 0.02
"""In Dice. Between like brains, a pair that is given the wrong way round may still pass the least overlap."""


def _two_templates(moving: str, fixed: str, templates_dir: Path | None) -> tuple[Template, Template]:
    library = TemplateLibrary.of(templates_dir)
    source, target = library.get(moving), library.get(fixed)
    if source == target:
        raise UsageError(f"Both names mean {source.folder}. Give two different templates.")
    return source, target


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
    moving
        The name of the template that is moved.
    fixed
        The name of the template that it is moved to.
    settings
        The engine, the last stage and the smoothness.
    use_cortex
        Match the cortex masks as well as the images, if both templates have one.
    seed
        The same seed gives the same result.
    device
        Where to compute, as for `--device`.
    templates_dir
        A folder of templates, used before `$TEMPLATEFLOW_HOME`.
    feedback
        Receives progress and warnings.

    Returns
    -------
    The registration's figures of quality, with its `Warnings`.
    """
    from bmcr_app.workflows.template.linking import link_templates  # loads PyTorch

    source, target = _two_templates(moving, fixed, templates_dir)
    quality = link_templates(source, target, settings, use_cortex=use_cortex, seed=seed, device=resolve_device(device))
    feedback.say(f"Linked {source.name} and {target.name}.")
    return quality


def adopt_link(
    moving: str,
    fixed: str,
    transforms: Sequence[Sequence[str | Path]],
    *,
    templates_dir: Path | None = None,
    feedback: Feedback = QUIET,
) -> dict[str, Any]:
    """Link two templates by existing transforms, once they are seen to lay one's cortex on the other's.

    Parameters
    ----------
    moving
        The name of the template that is moved.
    fixed
        The name of the template that it is moved to.
    transforms
        Pairs of ITK files: the one that resamples images from `moving` to `fixed`, and its inverse. `[FILE,1]` inverts
        a matrix. Several pairs are a chain, in the order of `antsApplyTransforms -t` for the first of each.
    templates_dir
        A folder of templates, used before `$TEMPLATEFLOW_HOME`.
    feedback
        Receives progress and warnings.

    Returns
    -------
    The overlap of the masks and the error of a round trip, with any `Warnings`.
    """
    source, target = _two_templates(moving, fixed, templates_dir)
    there = [TransformFile.parse(forward) for forward, _ in transforms]
    back = [TransformFile.parse(inverse) for _, inverse in reversed(transforms)]
    pair, judge = TransformPair(read_chain(there), read_chain(back)), LinkJudge(source, target)
    fit, exchanged, doubts = judge(pair), judge(pair.inverse()), doubts_about(there)
    refusal = f"The transforms do not fit {source.name} and {target.name}, so nothing was stored"
    if exchanged.fits and exchanged.dice > fit.dice + _CLEARLY_BETTER:
        raise DataError(
            f"{refusal}: they seem to be the wrong way round. The {fit.masks} masks overlap with a Dice of "
            f"{fit.dice:.2f}, and of {exchanged.dice:.2f} once the two are exchanged. Give first the one that "
            f"resamples images from {source.name} to {target.name}."
        )
    if not fit.fits:
        cause = "They may be incomplete, or made for copies of these templates with another origin or other axes."
        raise DataError(f"{refusal}: {fit.misfit}. {' '.join(doubts) or cause} Leave out --xfm to register anew.")
    quality = {**fit.to_json(), "Warnings": doubts + fit.doubts}
    sources = [file.path.name for file in (*there, *back)]
    write_link(source, target, pair, {"Sources": sources, "Adopted": True, "Quality": quality})
    feedback.say(f"Linked {source.name} and {target.name}.")
    return quality
