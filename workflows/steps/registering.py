"""Register an acquisition to another space, and store both transforms with their quality."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.names import Names
from bmcr_app.io.images import nifti
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.itk import write_transform
from bmcr_app.spaces.templates import Template
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.workflows.jobs import Job, Run, Space
from bmcr_app.workflows.records import Record


def fit(
    run: Run,
    fixed: Volume,
    moving: Volume,
    settings: RegistrationSettings,
    *,
    fixed_mask: Volume | None = None,
    moving_valid: Volume | None = None,
    **guides: Any,
) -> tuple[TransformPair, dict[str, Any]]:
    """Both transforms, and the quality figures. `guides` are further channels or landmarks."""
    from bmcr_app.registration.quality import assess
    from bmcr_app.registration.register import register

    masks: dict[str, Any] = {"fixed_mask": fixed_mask, "moving_valid": moving_valid}
    pair = register(fixed, moving, settings, seed=run.seed, device=run.device, **masks, **guides)
    return pair, assess(fixed, moving, pair, **masks).to_json()


def write_transforms(
    record: Record, names: Names, pair: TransformPair, grids: Mapping[str, Grid], about: Mapping[str, Any]
) -> None:
    """`grids` has the moving space and then the fixed one, by name."""
    moving, fixed = grids
    for source, target, transform in ((moving, fixed, pair.moving_to_fixed), (fixed, moving, pair.fixed_to_moving)):
        path = names.xfm(source, target)
        write_transform(path, transform)
        record.keep(path)
        text = f"Resamples images from {source} to {target}. Points travel with its inverse partner."
        record.describe(path, {**about, "Description": text, "Reference": grids[target].to_json()})


def register_to_template(job: Job, template: Template, image: Path, contrast: str, valid: Path | None = None) -> None:
    from bmcr_app.registration.inputs import Landmarks

    record, settings = job.record(f"register-{template.name}"), job.run.config.registration
    target, points = template.closest_image(contrast), job.annotations.landmarks(template.name)
    if record.is_current(image, valid, target, template.mask_path(), template.grid, points, settings, job.run.seed):
        return
    moving = nifti.read_volume(image)
    pair, quality = fit(
        job.run,
        nifti.read_volume(target),
        moving,
        settings,
        fixed_mask=template.mask(),
        moving_valid=nifti.read_mask(valid) if valid else None,
        landmarks=Landmarks(*points) if points else None,
    )
    about = job.about("", [image, target], Parameters=("registration",), RandomSeed=job.run.seed, Quality=quality)
    about["ImageDigests"] = template.description.get("ImageDigests", {})
    write_transforms(record, job.names, pair, {job.own: moving.grid, template.name: template.grid}, about)
    record.save(Quality=quality, Warnings=[f"Registration to {template.name}: {text}" for text in quality["Warnings"]])


def write_chain(job: Job, space: Space, pair: TransformPair, own: Grid, record: Record) -> None:
    """The transforms to a space that is reached through links, as single files."""
    if space.legs:
        sources = [job.names.xfm(job.own, space.anchor.name), *(there for there, _ in space.legs)]
        write_transforms(
            record, job.names, pair, {job.own: own, space.name: space.template.grid}, job.about("", sources)
        )
