"""Register an acquisition to templates, and the routes that result. Every branch uses these."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.names import Names
from bmcr_app.io.images import nifti
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.itk import write_transform
from bmcr_app.spaces.routes import follow
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.workflows.acquisition import Acquisition, Space
from bmcr_app.workflows.engine import (
    Cost,
    File,
    Flow,
    Inputs,
    Record,
    ReleasedRecord,
    Results,
    ResumableInterface,
    Value,
    released,
    traits,
)

Leg = tuple[Path, Path]
"""The transform that carries images onward, and the one that carries them back."""
_COARSER, _MOST_JACOBIAN = 1.5, 5


@dataclass(frozen=True)
class Route:
    """The way from an acquisition's own space to an output space. `quality` is that of the registration to `anchor`."""

    space: str
    anchor: str
    grid: Grid
    legs: Sequence[Leg]
    quality: Mapping[str, Any] | None
    reference: Path = field(compare=False)

    @classmethod
    def to(cls, space: Space, legs_to_anchor: Sequence[Leg], quality: Mapping[str, Any] | None) -> Route:
        """The last two may be outputs of steps."""
        legs = [*legs_to_anchor, *space.legs]
        return cls(space.name, space.anchor.name, space.template.grid, legs, quality, space.template.reference)

    def onto(self, grid: Grid) -> Route:
        """The same way, for maps that have a grid of their own in the space."""
        return replace(self, grid=grid)

    def pair(self) -> TransformPair:
        """The acquisition is the moving space."""
        return follow(self.legs)


def registration_cost(acquisition: Acquisition, voxels: int, settings: RegistrationSettings | None = None) -> Cost:
    """With the run's settings, unless others are given."""
    settings = settings or acquisition.run.config.registration
    voxels = min(voxels, settings.max_working_voxels)
    return Cost(8 + voxels * 4e-6, 1 + voxels * 2.5e-7, acquisition.run.nprocs, gpu=settings.suits_gpu)


def report_cost(acquisition: Acquisition, seconds: float) -> Cost:
    """Of a reportlet that draws the acquisition on each of its templates."""
    voxels = max((math.prod(space.template.grid.shape) for space in acquisition.output_spaces), default=0)
    return Cost(seconds + voxels * 3e-7, 1 + voxels * 3e-8)


def register_and_assess(
    fixed: Volume, moving: Volume, settings: RegistrationSettings, **options: Any
) -> tuple[TransformPair, dict[str, Any]]:
    """Both transforms, and the quality as a sidecar has it. The options are those of the method of this name."""
    from bmcr_app.registration import assessed

    pair, quality = assessed.register_and_assess(fixed, moving, settings, **options)
    return pair, quality.to_json()


def write_transforms(
    record: Record, names: Names, pair: TransformPair, grids: Mapping[str, Grid], about: Mapping[str, Any]
) -> Leg:
    """`grids` has the moving space and then the fixed one, by name."""
    moving, fixed = grids
    for source, target, transform in ((moving, fixed, pair.moving_to_fixed), (fixed, moving, pair.fixed_to_moving)):
        path = names.xfm(source, target)
        write_transform(path, transform)
        record.keep(path)
        text = f"Resamples images from {source} to {target}. Points travel with its inverse partner."
        record.describe(path, {**about, "Description": text, "Reference": grids[target].to_json()})
    return names.xfm(moving, fixed), names.xfm(fixed, moving)


def write_chain(
    step: ResumableInterface, record: Record, names: Names, own: Mapping[str, Grid], route: Route, pair: TransformPair
) -> None:
    """The transforms of a route with several legs, as single files. `own` is the acquisition's grid, by its name."""
    if len(route.legs) > 1:
        about = step.about("", [onward for onward, _ in route.legs])
        write_transforms(record, names, pair, {**own, route.space: nifti.read_grid(route.reference)}, about)


class RegisterToTemplate(ResumableInterface):
    """Register an image to a template, and store both transforms with their quality."""

    version = adopting_version = 2
    title = "Registering"

    class input_spec(Inputs):
        moving = File()
        moving_valid = File(mandatory=False, desc="the voxels that may be trusted")
        fixed = File()
        fixed_mask = File(mandatory=False)
        grid = Value(Grid, desc="of the template")
        landmarks = Value(tuple[Array, Array] | None)
        settings = Value(RegistrationSettings)
        seed = traits.Int(mandatory=True)
        names = Value(Names)
        spaces = Value(tuple[str, str], desc="the names of the moving space and the template")
        image_digests = Value(dict[str, str], nohash=True, desc="of all the template's images, for the sidecar")

    class output_spec(Results):
        transforms = Value(Leg)
        quality = Value(dict[str, Any])

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        from bmcr_app.registration.inputs import Landmarks

        moving, (own, template) = nifti.read_volume(inputs.moving), inputs.spaces
        pair, quality = register_and_assess(
            nifti.read_volume(inputs.fixed),
            moving,
            inputs.settings,
            seed=inputs.seed,
            device=self.device,
            fixed_mask=inputs.fixed_mask and nifti.read_mask(inputs.fixed_mask),
            moving_valid=inputs.moving_valid and nifti.read_mask(inputs.moving_valid),
            landmarks=inputs.landmarks and Landmarks(*inputs.landmarks),
        )
        about = self.about("", [inputs.moving, inputs.fixed], Parameters={"registration": inputs.settings})
        about |= {"RandomSeed": inputs.seed, "Quality": quality, "ImageDigests": inputs.image_digests}
        write_transforms(record, inputs.names, pair, {own: moving.grid, template: inputs.grid}, about)
        return self._results_of(inputs, quality)

    def _results_of(self, inputs: Any, quality: dict[str, Any]) -> dict[str, Any]:
        own, template = inputs.spaces
        return {
            "transforms": (inputs.names.xfm(own, template), inputs.names.xfm(template, own)),
            "quality": quality,
            "warnings": [f"Registration to {template}: {text}" for text in quality["Warnings"]],
        }

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        images = (inputs.moving, inputs.moving_valid, inputs.fixed, inputs.fixed_mask)
        if not old.made_from(*images, inputs.grid, inputs.landmarks, released.settings(inputs.settings), inputs.seed):
            return None
        quality = old.facts["Quality"]
        return None if _is_flawed_in_release(inputs, quality) else self._results_of(inputs, quality)


def _is_flawed_in_release(inputs: Any, quality: Mapping[str, Any]) -> bool:
    """0.1.0 let its warp imitate the blur of a coarse scan, and stretch tissue without bound. The rest stays good."""
    if inputs.settings.engine != "fast" or inputs.settings.transform != "deformable":
        return False
    is_coarse = nifti.read_grid(inputs.moving).spacing.min() > _COARSER * inputs.grid.spacing.max()
    is_plausible = quality["JacobianMin"] > 1 / _MOST_JACOBIAN and quality["JacobianMax"] < _MOST_JACOBIAN
    return is_coarse or not is_plausible


def add_registrations(
    flow: Flow, acquisition: Acquisition, image: Any, contrast: str, valid: Any = None, title: str = "Registering"
) -> dict[str, Any]:
    """Register an image to each anchor. Returns the `Route` to each of the acquisition's spaces, as an output."""
    registered = {}
    for template in acquisition.anchors:
        registered[template.name] = flow.add(
            RegisterToTemplate,
            f"register-{template.name}",
            registration_cost(acquisition, math.prod(template.grid.shape)),
            title=f"{title} to {template.name}",
            moving=image,
            moving_valid=valid,
            fixed=template.closest_image(contrast),
            fixed_mask=template.mask_path(),
            grid=template.grid,
            landmarks=acquisition.annotations.landmarks(template.name),
            settings=acquisition.run.config.registration,
            seed=acquisition.run.seed,
            names=acquisition.names,
            spaces=(acquisition.own, template.name),
            image_digests=template.image_digests,
        )
    routes = {}
    for space in acquisition.spaces:
        anchor = registered[space.anchor.name]
        routes[space.name] = flow.gather(f"route-{space.name}", Route.to(space, [anchor.transforms], anchor.quality))
    return routes


def registration_sentence(acquisition: Acquisition, image: str) -> str:
    """For the methods text."""
    settings = acquisition.run.config.registration
    stages = "affine and diffeomorphic" if settings.transform == "deformable" else settings.transform
    engine = "ANTs" if settings.engine == "ants" else "bmcr-app's own engine"
    anchors = ", ".join(template.name for template in acquisition.anchors)
    chained = [space.name for space in acquisition.output_spaces if space.legs]
    onward = f", and from there to {', '.join(chained)} with stored transforms" if chained else ""
    return f"{image} was registered to {anchors} ({stages}, with {engine}){onward}."
