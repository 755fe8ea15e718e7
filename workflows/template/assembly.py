"""From the averages to a template's folder, with its links, the masks and atlases that it inherits, and its stains."""

from __future__ import annotations

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from scipy import ndimage

from bmcr_app.core.volume import Volume
from bmcr_app.io.files import atomic, list_folder, read_json, remove, write_json, write_sidecar
from bmcr_app.io.images import nifti
from bmcr_app.registration.settings import RegistrationSettings, TemplateSettings
from bmcr_app.spaces.inheritance import inherited_contents
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.resample import resample
from bmcr_app.spaces.routes import follow, route_files
from bmcr_app.spaces.templates import DESCRIPTION, Template
from bmcr_app.spaces.transforms import Transform
from bmcr_app.statistics.stain_average import StainAverage
from bmcr_app.workflows.engine import Inputs, Record, Results, ResumableInterface, Value, stored, traits
from bmcr_app.workflows.registration import Leg, register_and_assess
from bmcr_app.workflows.snapshots import TemplateSnapshot
from bmcr_app.workflows.template.averaging import RoundChange

_TISSUE = 0.3  # of the template's brightness, which is 1 in typical tissue


@dataclass(frozen=True)
class ContrastAverage:
    contrast: str
    members: Sequence[str]
    image: Path
    rounds: Sequence[RoundChange]
    backends: Sequence[str]


@dataclass(frozen=True)
class StainedSample:
    """`stains` has an image and its mask, by stain.

    They reach the template by registering their `anatomy` to its image of `contrast`; or else along the `leg` to the
    linked space `via`.
    """

    label: str
    stains: Mapping[str, tuple[Path, Path]]
    contrast: str
    anatomy: Path | None = None
    via: str | None = None
    leg: Leg | None = None


@dataclass(frozen=True)
class TemplateSummary:
    """How a template was built. `linked` has the library that held each space, and `files` names all that was written.

    `qualities` are those of the registrations, under names such as `Study to MBMv3`.
    """

    rounds: Mapping[str, Sequence[RoundChange]] = field(default_factory=dict)
    linked: Mapping[str, str] = field(default_factory=dict)
    qualities: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    files: Sequence[str] = ()

    @property
    def warnings(self) -> list[str]:
        return [f"{what}: {text}" for what, quality in self.qualities.items() for text in quality["Warnings"]]


def read_summary(record: Record) -> TemplateSummary:
    """From the record of `AssembleTemplate`, or that of bmcr-app 0.1.0. It is empty if there is none."""
    if record.released:
        facts = record.released.facts
        rounds = {
            contrast: [RoundChange(one["ShapeChangeMm"], one["IntensityChange"]) for one in own]
            for contrast, own in facts["Rounds"].items()
        }
        return TemplateSummary(rounds, facts["Linked"], facts["Quality"])
    return stored.decode(record.results.get("summary"), TemplateSummary, record.path.parent) or TemplateSummary()


def _keep_additions(old: Template, new: Template, built_before: Sequence[str]) -> None:
    """Diffusion, flatmaps and the user's own atlases stay valid as long as the images that they lie on do."""
    if not built_before or not new.image_digests.items() <= old.image_digests.items():
        return
    for path in list_folder(old.folder):
        if path.is_file() and path.name not in built_before and not (new.folder / path.name).exists():
            shutil.copy2(path, new.folder)
    description = {**old.description, **read_json(new.folder / DESCRIPTION), "ImageDigests": old.image_digests}
    write_json(new.folder / DESCRIPTION, description)


class AssembleTemplate(ResumableInterface):
    """Align the contrasts, link the template to the output spaces, and average the stains. The folder appears whole."""

    version = 1
    title = "Assembling the template"

    class input_spec(Inputs):
        name = traits.Str(mandatory=True)
        averages = Value(list[ContrastAverage], desc="the first defines the template's shape")
        spaces = Value(list[TemplateSnapshot])
        stained = Value(list[StainedSample])
        settings = Value(TemplateSettings)
        registration = Value(RegistrationSettings)
        seed = traits.Int(mandatory=True)
        simulated = traits.Bool(nohash=True, desc="is told by raw data, whose move to an archive changes no template")

    class output_spec(Results):
        template = Value(Template)
        summary = Value(TemplateSummary)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        from bmcr_app.workflows.template.linking import link_templates

        scratch, spaces = (self.workspace.work_dir / f"tpl-{inputs.name}", [one.open() for one in inputs.spaces])
        remove(scratch)
        images, qualities = self._aligned(inputs)
        built = install(scratch, inputs.name, self._own_contents(inputs, images, spaces))[0]
        del images
        for space in spaces:
            qualities[f"{built.name} to {space.name}"] = link_templates(
                built, space, inputs.registration, seed=inputs.seed, device=self.device, only=built
            )
        built = install(scratch, built.name, inherited_contents(built, spaces))[0]
        self._average_stains(inputs, built, spaces)
        summary = TemplateSummary(
            rounds={one.contrast: one.rounds for one in inputs.averages},
            linked={space.name: str(space.folder.parent) for space in spaces},
            qualities=qualities,
            files=[path.name for path in list_folder(built.folder)],
        )

        template = Template(inputs.name, self.workspace.output_dir / "templateflow" / built.folder.name)
        _keep_additions(Template(template.name, template.folder), built, read_summary(record).files)
        with atomic(template.folder) as staging:
            shutil.copytree(built.folder, staging)
        remove(scratch)
        # Users may mend masks and atlases, and any addition changes the description. Neither is a cause to rebuild.
        endings = ("_xfm.h5", "_BF.nii.gz", *(f"_{one.contrast}.nii.gz" for one in inputs.averages))
        record.keep(*(template.folder / name for name in summary.files if name.endswith(endings)))
        return {"template": template, "summary": summary, "warnings": summary.warnings}

    def _aligned(self, inputs: Any) -> tuple[dict[str, Volume], dict[str, Any]]:
        """Every contrast on the first one's grid, and the quality of those registrations."""
        first, *others = inputs.averages
        fixed = nifti.read_volume(first.image)
        images, qualities = {first.contrast: fixed}, {}
        for other in others:
            moving = nifti.read_volume(other.image)
            pair, quality = register_and_assess(
                fixed, moving, inputs.registration, seed=inputs.seed, device=self.device
            )
            images[other.contrast] = resample(moving, fixed.grid, pair.moving_to_fixed)
            qualities[f"{other.contrast} to {first.contrast}"] = quality
        return images, qualities

    def _own_contents(self, inputs: Any, images: Mapping[str, Volume], spaces: Sequence[Template]) -> TemplateContents:
        from bmcr_app.registration.average import MIDLINE_MM

        description = {
            "Midline": MIDLINE_MM,
            "BuiltFrom": {one.contrast: one.members for one in inputs.averages},
            "Backends": {one.contrast: one.backends for one in inputs.averages},
            "Parameters": {"template": asdict(inputs.settings), "registration": asdict(inputs.registration)},
            "License": "; ".join(f"masks and atlases of {s.name}: {s.description.get('License')}" for s in spaces),
            "Simulated": bool(inputs.simulated),
        }
        first = next(iter(images.values()))
        brain = first.with_data(ndimage.binary_fill_holes(first.data > _TISSUE))
        return TemplateContents(images, {"brain": brain}, description=description)

    def _average_stains(self, inputs: Any, built: Template, spaces: Sequence[Template]) -> None:
        stains = dict.fromkeys(stain for sample in inputs.stained for stain in sample.stains)
        averages = {stain: StainAverage(built.grid, built.midline) for stain in stains}
        for sample in inputs.stained:
            transform = self._to_template(inputs, sample, built, spaces)
            for stain, (image, mask) in sample.stains.items():
                averages[stain].add(nifti.read_volume(image), nifti.read_mask(mask), transform)
        for stain, average in averages.items():
            path = built.path("BF.nii.gz", res="1", desc=stain)
            nifti.write_volume(path, average.mean())
            text = f"The mean {stain} signal of the brains and their mirror images. Each brain's median tissue is 1."
            members = [sample.label for sample in inputs.stained if stain in sample.stains]
            write_sidecar(path, {"Description": text, "BuiltFrom": members})

    def _to_template(
        self, inputs: Any, sample: StainedSample, built: Template, spaces: Sequence[Template]
    ) -> Transform:
        if sample.anatomy:
            fixed, moving = (nifti.read_volume(built.images[sample.contrast]), nifti.read_volume(sample.anatomy))
            pair, _ = register_and_assess(fixed, moving, inputs.registration, seed=inputs.seed, device=self.device)
            return pair.moving_to_fixed
        space = next(space for space in spaces if space.name == sample.via)
        return follow([*filter(None, [sample.leg]), *route_files([space, built])]).moving_to_fixed
