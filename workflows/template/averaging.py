"""Unbiased template building: rounds of registering every brain to the average, and averaging them again."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bmcr_app.core.device import with_cpu_fallback
from bmcr_app.core.geometry import Array
from bmcr_app.io.bids.template_members import MemberImage
from bmcr_app.io.files import copy_file, remove
from bmcr_app.io.images import nifti
from bmcr_app.registration.settings import RegistrationSettings, TemplateSettings
from bmcr_app.workflows.engine import Cost, File, Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.engine.estimates import memory_for_steps_gb
from bmcr_app.workflows.engine.gpus import slots_of

if TYPE_CHECKING:
    from bmcr_app.registration.members import Member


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


@dataclass(frozen=True)
class ReducedFiles:
    """A member at the resolution of its registrations, as the files of a `registration.members.Member`."""

    image: Path
    weight: Path | None

    def load(self) -> Member:
        from bmcr_app.registration.members import Member

        return Member(nifti.read_volume(self.image), nifti.read_volume(self.weight) if self.weight else None)


def template_voxels(members: Sequence[MemberImage], spacing_mm: float) -> float:
    return max(math.prod(nifti.read_grid(member.image).extent) for member in members) / spacing_mm**3


def member_cost(voxels: float, settings: RegistrationSettings, threads: int, *, is_last: bool = True) -> Cost:
    """Registering one brain, and bringing it onto the template's grid. Only the last round's has all the `voxels`."""
    working = min(voxels, settings.max_working_voxels)
    if not is_last:
        return Cost(3 + working * 5e-7, 0.6 + working * 3e-8, threads, gpu=settings.suits_gpu)
    mem_gb = 1 + max(working * 2.5e-7, voxels * 2e-8)
    return Cost(5 + working * 2e-6 + voxels * 2.3e-7, mem_gb, threads, gpu=settings.suits_gpu)


def reading_cost(voxels: float, members: int) -> Cost:
    """Of a step that reads each brain in turn, to reduce it or to add it to the average."""
    return Cost(3 + voxels * (members + 2) * 6e-8, 0.8 + voxels * 1.7e-8)


def _load(member: MemberImage) -> Member:
    from bmcr_app.registration.members import Member, member_weight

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
    """Reduce each brain to the resolution of its registrations, and make the template that the first round fits to."""

    version = 2

    class input_spec(Inputs):
        members = Value(list[MemberImage])
        spacing_mm = traits.Float(mandatory=True)
        settings = Value(RegistrationSettings)
        seed = traits.Int(mandatory=True)

    class output_spec(Results):
        template = File()
        reduced = Value(list[ReducedFiles])

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        from bmcr_app.registration.average import starting_template
        from bmcr_app.registration.members import reduce_member

        settings, reduced = inputs.settings, []
        for number, member in enumerate(inputs.members):
            small = reduce_member(_load(member), inputs.spacing_mm, settings)
            image = record.write_volume(record.own_file(f".{number}.image.nii.gz"), small.image)
            weight = record.own_file(f".{number}.weight.nii.gz")
            reduced.append(ReducedFiles(image, record.write_volume(weight, small.weight) if small.weight else None))
        first = starting_template(map(ReducedFiles.load, reduced), inputs.spacing_mm, settings, seed=inputs.seed)
        return {"template": record.write_volume(record.own_file(".nii.gz"), first), "reduced": reduced}


class RegisterMember(ResumableInterface):
    """Register one brain to the present template, and resample it."""

    version = 2

    class input_spec(Inputs):
        reduced = Value(ReducedFiles)
        whole = Value(MemberImage | None, desc="in the last round, which resamples this in the place of the reduced")
        spacing_mm = traits.Float(mandatory=True, desc="of the last round's template")
        template = File()
        pose = Value(Array | None, desc="from the round before")
        settings = Value(RegistrationSettings)
        seed = traits.Int(mandatory=True)

    class output_spec(Results):
        contribution = Value(ContributionFiles)
        pose = Value(Array)
        backend = traits.Str()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        from bmcr_app.registration.average import final_grid, pose_of, register_member, resample_member

        template, member = nifti.read_volume(inputs.template), inputs.reduced.load()
        fit, backend = with_cpu_fallback(
            lambda on: register_member(
                template, member, inputs.settings, pose=inputs.pose, seed=inputs.seed, device=on
            ),
            self.device,
        )
        if inputs.whole:
            found = resample_member(template, _load(inputs.whole), fit, final_grid(template.grid, inputs.spacing_mm))
        else:
            found = resample_member(template, member, fit, template.grid)
        files = {name: record.write_volume(record.own_file(f".{name}.nii.gz"), v) for name, v in vars(found).items()}
        return {"contribution": ContributionFiles(**files), "pose": pose_of(fit), "backend": backend}


class UpdateTemplate(ResumableInterface):
    """Average the registered brains, and move the average to their mean shape."""

    version = 2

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

    version = 2
    """Raise it with that of any step of a round."""
    adopting_version = 2
    """A template of 0.1.0 is less sharp, but a new one would move every coordinate that was measured in it."""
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
        backends = traits.List(traits.Str, desc="where its registrations were computed")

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
        start = run_alone(
            StartTemplate(
                self.workspace,
                self._scratch / "round-0" / "template.json",
                reading_cost(voxels, len(inputs.members)),
                members=inputs.members,
                spacing_mm=inputs.spacing_mm,
                settings=inputs.registration,
                seed=inputs.seed,
            )
        )
        template, rounds, is_last = start["template"], list[RoundChange](), False
        poses, backends = [None] * len(inputs.members), set[str]()
        while not is_last:
            is_still = bool(rounds) and rounds[-1].shape_mm < inputs.settings.tolerance * inputs.spacing_mm
            is_last = is_still or len(rounds) + 1 == inputs.settings.iterations
            fitted, updated = self._run_round(len(rounds) + 1, template, start["reduced"], poses, is_last=is_last)
            template, poses = updated["template"], [one["pose"] for one in fitted]
            backends.update(one["backend"] for one in fitted)
            rounds.append(updated["change"])
            print(
                f"{self.title}, round {len(rounds)}: the shape moved by {rounds[-1].shape_mm * 1000:.0f} µm", flush=True
            )
        image = record.own_file(".nii.gz")
        copy_file(template, image)
        record.keep(image)
        fell_back = "cpu" in backends and self.workspace.backend == "cuda" and inputs.registration.suits_gpu
        warnings = (
            [f"{self.title}: some brains were registered on the CPU, because the GPU's memory ran out."]
            if fell_back
            else []
        )
        return {"image": image, "rounds": rounds, "backends": sorted(backends), "warnings": warnings}

    def _run_round(
        self, number: int, template: Path, reduced: Sequence[ReducedFiles], poses: Sequence[Any], *, is_last: bool
    ) -> tuple[list[dict[str, Any]], dict[str, Any]]:
        """The results of each registration, and of the average."""
        from bmcr_app.workflows.template.rounds import run_round

        workspace, given, folder = (self.workspace, self.given(), self._scratch / f"round-{number}")
        grid, voxels = nifti.read_grid(template), template_voxels(given.members, given.spacing_mm)
        settings = given.registration if is_last else given.registration.for_early_round(grid)
        each = member_cost(voxels, given.registration, workspace.nprocs, is_last=is_last)
        each = replace(each, threads=workspace.nprocs // self._workers(each))
        registrations = [
            RegisterMember(
                workspace,
                folder / f"{member.label}.json",
                each,
                reduced=small,
                whole=member if is_last else None,
                spacing_mm=given.spacing_mm,
                template=template,
                pose=pose,
                settings=settings,
                seed=given.seed,
            )
            for member, small, pose in zip(given.members, reduced, poses, strict=True)
        ]
        averaging = reading_cost(voxels if is_last else math.prod(grid.shape), len(registrations))
        update = UpdateTemplate(workspace, folder / "template.json", averaging, template=template)
        updated = run_round(registrations, update, self._workers(registrations[0].cost))
        return [step.status().results for step in registrations], updated

    def _workers(self, each: Cost) -> int:
        """How many brains are registered at once on this machine. On a cluster each has a job."""
        workspace = self.workspace
        if workspace.cluster:
            return 1
        places = len(slots_of(workspace)) if each.gpu and workspace.backend == "cuda" else workspace.nprocs
        return max(1, min(places, len(self.inputs.members), int(memory_for_steps_gb(workspace) / each.mem_gb)))
