"""Unbiased template building: rounds of registering every brain to the average, and averaging them again."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bmcr_app.io.bids.template_members import MemberImage
from bmcr_app.io.files import copy_file, remove
from bmcr_app.io.images import nifti
from bmcr_app.registration.settings import RegistrationSettings, TemplateSettings
from bmcr_app.workflows.engine import Cost, File, Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.engine.estimates import memory_for_steps_gb

if TYPE_CHECKING:
    from bmcr_app.registration.average import Member

_COARSE_VOXELS_ACROSS = 64


@dataclass(frozen=True)
class RoundChange:
    """How far a round moved the template: its shape, and its brightness as a share."""

    shape_mm: float
    intensity: float


@dataclass(frozen=True)
class ContributionFiles:
    """A member in the template's space, as the files of a `registration.average.Contribution`."""

    image: Path
    weight: Path
    shape: Path


def template_voxels(members: Sequence[MemberImage], spacing_mm: float) -> float:
    return max(math.prod(nifti.read_grid(member.image).extent) for member in members) / spacing_mm**3


def member_cost(voxels: float, settings: RegistrationSettings, threads: int) -> Cost:
    """Registering one brain, and holding it with its warp on the template's grid."""
    working = min(voxels, settings.max_working_voxels)
    seconds = 10 + working * 8e-6 + voxels * 2e-6
    mem_gb = 1 + working * 2.5e-7 + voxels * 8e-8
    return Cost(seconds, mem_gb, threads, gpu=True)


def _load(member: MemberImage) -> Member:
    from bmcr_app.registration.average import Member, member_weight

    image = nifti.read_volume(member.image)
    if member.mask:
        image = image.with_data(image.data * nifti.read_mask(member.mask).data)
    if member.coverage is None:
        return Member(image)
    tracer = None
    for path in [member.tracer] if isinstance(member.tracer, Path) else member.tracer or ():
        density = nifti.read_volume(path)
        tracer = density.with_data(density.data + tracer.data) if tracer else density
    return Member(image, member_weight(nifti.read_volume(member.coverage), tracer))


class StartTemplate(ResumableInterface):
    """Average the brains, roughly aligned, into the template that the first round registers to."""

    version = 1

    class input_spec(Inputs):
        members = Value(list[MemberImage])
        spacing_mm = traits.Float(mandatory=True)
        seed = traits.Int(mandatory=True)

    class output_spec(Results):
        template = File()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        from bmcr_app.registration.average import starting_template

        first = starting_template(map(_load, inputs.members), inputs.spacing_mm, seed=inputs.seed, device=self.device)
        return {"template": record.write_volume(record.own_file(".nii.gz"), first)}


class RegisterMember(ResumableInterface):
    """Register one brain to the present template."""

    version = 1

    class input_spec(Inputs):
        member = Value(MemberImage)
        template = File()
        settings = Value(RegistrationSettings)
        seed = traits.Int(mandatory=True)

    class output_spec(Results):
        contribution = Value(ContributionFiles)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        from bmcr_app.registration.average import register_member

        template, member = nifti.read_volume(inputs.template), _load(inputs.member)
        found = register_member(template, member, inputs.settings, seed=inputs.seed, device=self.device)
        files = {name: record.write_volume(record.own_file(f".{name}.nii.gz"), v) for name, v in vars(found).items()}
        return {"contribution": ContributionFiles(**files)}


class UpdateTemplate(ResumableInterface):
    """Average the registered brains, and move the average to their mean shape."""

    version = 1

    class input_spec(Inputs):
        template = File()
        contributions = Value(list[ContributionFiles])

    class output_spec(Results):
        template = File()
        change = Value(RoundChange)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        from bmcr_app.registration.average import Contribution, update_template

        contributions = (
            Contribution(**{name: nifti.read_volume(path, components=True) for name, path in vars(files).items()})
            for files in inputs.contributions
        )
        update = update_template(nifti.read_volume(inputs.template), contributions)
        return {
            "template": record.write_volume(record.own_file(".nii.gz"), update.template),
            "change": RoundChange(update.shape_change_mm, update.intensity_change),
        }


class AverageBrains(ResumableInterface):
    """Build one contrast's average: register and average until the shape is still, then once more in full detail.

    How many rounds that takes is known only as they run, so they are pydra workflows within this one node. Each of
    their steps keeps a record in the work folder, from which a stopped build resumes.
    """

    version = 1
    """Raise it with that of any step of a round."""
    title = "Averaging"
    submits_jobs = True

    class input_spec(Inputs):
        members = Value(list[MemberImage])
        spacing_mm = traits.Float(mandatory=True)
        settings = Value(TemplateSettings)
        registration = Value(RegistrationSettings)
        seed = traits.Int(mandatory=True)

    class output_spec(Results):
        image = File(desc="kept, so that the template can be linked anew without averaging again")
        rounds = Value(list[RoundChange])

    @property
    def _scratch(self) -> Path:
        return self.workspace.work_dir / self.record_path.stem.lstrip(".")

    def execute(self) -> dict[str, Any]:
        results = super().execute()
        remove(self._scratch)  # only once the record is saved
        return results

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        from bmcr_app.workflows.template.rounds import run_alone

        voxels = template_voxels(inputs.members, inputs.spacing_mm)
        each = member_cost(voxels, inputs.registration, self.workspace.nprocs)
        start = StartTemplate(
            self.workspace,
            self._scratch / "round-0" / "template.json",
            each.times(len(inputs.members)),
            members=inputs.members,
            spacing_mm=inputs.spacing_mm,
            seed=inputs.seed,
        )
        template, rounds, is_last = (run_alone(start)["template"], list[RoundChange](), False)
        while not is_last:
            is_still = bool(rounds) and rounds[-1].shape_mm < inputs.settings.tolerance * inputs.spacing_mm
            is_last = is_still or len(rounds) + 1 == inputs.settings.iterations
            settings = inputs.registration if is_last else _coarse(inputs.registration, template, inputs.spacing_mm)
            updated = self._run_round(len(rounds) + 1, template, settings, each)
            template = updated["template"]
            rounds.append(updated["change"])
            print(
                f"{self.title}, round {len(rounds)}: the shape moved by {rounds[-1].shape_mm * 1000:.0f} µm", flush=True
            )
        image = record.own_file(".nii.gz")
        copy_file(template, image)
        record.keep(image)
        return {"image": image, "rounds": rounds}

    def _run_round(self, number: int, template: Path, settings: RegistrationSettings, each: Cost) -> dict[str, Any]:
        from bmcr_app.workflows.template.rounds import run_round

        workspace, given, folder = (self.workspace, self.given(), self._scratch / f"round-{number}")
        fitting_in_memory = int(memory_for_steps_gb(workspace) / each.mem_gb)
        workers = 1 if workspace.cluster else max(1, min(workspace.nprocs, len(given.members), fitting_in_memory))
        shared = replace(each, threads=workspace.nprocs // workers)
        inputs = {"template": template, "settings": settings, "seed": given.seed}
        registrations = [
            RegisterMember(workspace, folder / f"{member.label}.json", shared, member=member, **inputs)
            for member in given.members
        ]
        averaging = replace(each.times(len(given.members)), gpu=False)
        update = UpdateTemplate(workspace, folder / "template.json", averaging, template=template)
        return run_round(registrations, update, workers)


def _coarse(settings: RegistrationSettings, template: Path, spacing_mm: float) -> RegistrationSettings:
    """Rounds before the last need only settle the shape, which half the resolution does."""
    coarse_mm = min(2 * spacing_mm, float(nifti.read_grid(template).extent.max()) / _COARSE_VOXELS_ACROSS)
    return replace(settings, working_spacing_mm=max(settings.working_spacing_mm, coarse_mm))
