"""The steps of template building. Members are the participant level's outputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.io.bids.names import Names, parse_name
from bmcr_app.io.bids.scans import MRI_CONTRASTS
from bmcr_app.io.files import is_stray, read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.workflows.jobs import Run
from bmcr_app.workflows.records import Record
from bmcr_app.workflows.steps.histology_averages import find_stained

if TYPE_CHECKING:
    from bmcr_app.registration.average import Member

_PARTS = ("image", "weight", "shape")
_COARSE_VOXELS_ACROSS = 64


@dataclass(frozen=True)
class Brain:
    """One subject's image. A two-photon one has `coverage` and perhaps `tracer`; an MRI has a `mask`."""

    label: str
    image: Path
    coverage: Path | None = None
    tracer: Path | None = None
    mask: Path | None = None

    def load(self) -> Member:
        from bmcr_app.registration.average import Member, member_weight

        image = nifti.read_volume(self.image)
        if self.mask:
            image = image.with_data(image.data * nifti.read_mask(self.mask).data)
        tracer = nifti.read_volume(self.tracer) if self.tracer else None
        return Member(image, member_weight(nifti.read_volume(self.coverage), tracer) if self.coverage else None)


def find_brains(run: Run, subject: str) -> dict[str, list[Brain]]:
    """What the participant level wrote for a subject, by contrast."""
    folder, found = run.output_dir / f"sub-{subject}", dict[str, list[Brain]]()
    patterns = ["micr/*_space-2PE_desc-background_2PE", *(f"anat/*_space-T2w_desc-preproc_{c}" for c in MRI_CONTRASTS)]
    for path in (p for each in patterns for top in ("", "ses-*/") for p in sorted(folder.glob(f"{top}{each}.nii.gz"))):
        if is_stray(path.name):
            continue
        entities, contrast, _ = parse_name(path.name)
        names = Names(run.output_dir, {key: value for key, value in entities.items() if key not in ("space", "desc")})
        if contrast == "2PE":
            coverage = names.micr("probseg.nii.gz", space="2PE", desc="coverage")
            density = names.micr("density.nii.gz", space="2PE", desc="tracer")
            brain = Brain(names.label, path, coverage, density if density.exists() else None)
        else:
            session = Names(run.output_dir, {key: value for key, value in entities.items() if key in ("sub", "ses")})
            brain = Brain(names.label, path, mask=session.path("anat", "mask.nii.gz", space="T2w", desc="brain"))
        if (brain.coverage or brain.mask or path).exists():
            found.setdefault(contrast, []).append(brain)
    return found


def reconstructed_brains(run: Run, subject: str) -> list[Brain]:
    """A subject's whole brains that were reconstructed from Nissl sections alone."""
    found = [one for one in find_stained(run, subject) if (one.stain, one.space) == ("nissl", "BF")]
    whole = [one for one in found if read_json(sidecar_of(one.image)).get("Hemisphere") == "both"]
    return [Brain(one.names.label, one.image, mask=one.mask) for one in whole]


@dataclass(frozen=True)
class Loop:
    """One contrast's template. Round 0 is the start; each later one registers all brains and averages them."""

    run: Run
    folder: Path
    brains: Sequence[Brain]
    spacing_mm: float

    def record(self, number: int, step: str = "template") -> Record:
        return Record(self.folder / f"round-{number}" / f"{step}.json", self.run.code)

    def template(self, number: int) -> Path:
        return self.record(number).own_file(".nii.gz")

    def part(self, number: int, brain: Brain, name: str) -> Path:
        return self.record(number, brain.label).own_file(f".{name}.nii.gz")


def start(loop: Loop) -> None:
    record = loop.record(0)
    if not record.is_current(loop.brains, loop.spacing_mm, loop.run.seed):
        from bmcr_app.registration.average import starting_template

        members = (brain.load() for brain in loop.brains)
        first = starting_template(members, loop.spacing_mm, seed=loop.run.seed, device=loop.run.device)
        record.write_volume(loop.template(0), first)
        record.save()


def contribute(loop: Loop, number: int, index: int, last: bool) -> None:
    """Rounds before the last need only settle the shape, which half the resolution does."""
    brain, settings = loop.brains[index], loop.run.config.registration
    record = loop.record(number, brain.label)
    if record.is_current(brain, loop.record(number - 1).digest, settings, last, loop.run.seed):
        return
    from bmcr_app.registration.average import register_member

    template = nifti.read_volume(loop.template(number - 1))
    if not last:
        coarse = min(2 * loop.spacing_mm, float(template.grid.extent.max()) / _COARSE_VOXELS_ACROSS)
        settings = replace(settings, working_spacing_mm=max(settings.working_spacing_mm, coarse))
    contribution = register_member(template, brain.load(), settings, seed=loop.run.seed, device=loop.run.device)
    for name in _PARTS:
        record.write_volume(loop.part(number, brain, name), getattr(contribution, name))
    record.save()


def average(loop: Loop, number: int) -> None:
    record = loop.record(number)
    if record.is_current([loop.record(number, brain.label).digest for brain in loop.brains]):
        return
    from bmcr_app.registration.average import Contribution, update_template

    contributions = (
        Contribution(*(nifti.read_volume(loop.part(number, brain, name), components=True) for name in _PARTS))
        for brain in loop.brains
    )
    update = update_template(nifti.read_volume(loop.template(number - 1)), contributions)
    record.write_volume(loop.template(number), update.template)
    record.save(ShapeChangeMm=update.shape_change_mm, IntensityChange=update.intensity_change)
