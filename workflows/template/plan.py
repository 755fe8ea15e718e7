"""Which images make up the template, and whether it is built at all. Mistakes show here, before any long work."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from bmcr_app.core.errors import MissingInputError, UsageError
from bmcr_app.core.wording import listed
from bmcr_app.diffusion.hardi import commonest_protocol, matching_shells
from bmcr_app.diffusion.mrtrix import require_mrtrix
from bmcr_app.diffusion.preprocessing import is_crop
from bmcr_app.diffusion.shells import hardi_shells
from bmcr_app.io.bids.dwi import stored_gradients
from bmcr_app.io.bids.mri_outputs import DwiFiles
from bmcr_app.io.bids.processed import files_of, processed_subjects, sidecar_keys
from bmcr_app.io.bids.template_members import (
    MemberImage,
    StainedVolume,
    find_member_images,
    find_stained,
    names_of,
    reconstructed_brains,
)
from bmcr_app.io.images import nifti
from bmcr_app.spaces.templates import CONTRASTS, MASKS, Template, TemplateLibrary, check_space_name
from bmcr_app.stpt.sums import is_volume
from bmcr_app.workflows.engine import Record, released
from bmcr_app.workflows.run import Run
from bmcr_app.workflows.spaces import choose_templates, nearest_imaged, remembered_spaces
from bmcr_app.workflows.template.assembly import AssembleTemplate, StainedSample, read_summary
from bmcr_app.workflows.template.averaging import AverageBrains
from bmcr_app.workflows.template.hardi import HardiMember


@dataclass(frozen=True)
class HardiPlan:
    """`bvals` are the shells that all `members` have."""

    members: Sequence[HardiMember]
    bvals: Sequence[float]


@dataclass(frozen=True)
class TemplatePlan:
    """`members` is by contrast; the first defines the template's shape.

    A template that `stays` is not built again. `kept_because` says why, unless it is simply current.
    """

    template: Template
    members: Mapping[str, Sequence[MemberImage]]
    spaces: Sequence[Template]
    notes: Sequence[str]
    stained: Sequence[StainedSample] = ()
    hardi: HardiPlan | None = None
    has_diffusion: bool = False
    simulated: bool = False
    stays: bool = False
    kept_because: str = ""


@dataclass
class _Found:
    """What the subjects have to give."""

    members: dict[str, list[MemberImage]] = field(default_factory=dict)
    stained: list[StainedVolume] = field(default_factory=list)
    scans: list[DwiFiles] = field(default_factory=list)


def assembly_record(output_dir: Path, name: str) -> Path:
    return output_dir / "logs" / f".template-{name}.json"


def _is_whole(member: MemberImage) -> bool:
    return is_volume(nifti.read_grid(member.image))


def _diffusion_scans(root: Path, subject: str) -> list[DwiFiles]:
    """The preprocessed series of whole brains."""
    found = []
    for path in sorted(files_of(root, subject, "dwi/*_dwi.nii.gz")):
        files = DwiFiles(names_of(root, path))
        if files.series == path and files.mask.exists() and not is_crop(nifti.read_grid(files.mask)):
            found.append(files)
    return found


def _find(root: Path, subjects: Sequence[str], notes: list[str]) -> _Found:
    found, members = _Found(), {contrast: list[MemberImage]() for contrast in CONTRASTS}
    for subject in subjects:
        images = {c: list(filter(_is_whole, own)) for c, own in find_member_images(root, subject).items()}
        stained, scans = find_stained(root, subject), _diffusion_scans(root, subject)
        if not (any(images.values()) or stained or scans):
            notes.append(f"sub-{subject} is left out: the participant level has written no volume for it.")
        for contrast, own in images.items():
            members[contrast] += own
        found.stained += stained
        found.scans += scans
    if not any(members.values()) and found.scans:
        members["T2w"] = [MemberImage(one.names.label, one.baseline, mask=one.mask) for one in found.scans]
        notes.append("The T2w template is made of diffusion baselines, because there are no other images.")
    if not any(members.values()):  # sections are too distorted to shape a template, unless there is nothing else
        members["BF"] = [one for subject in subjects for one in reconstructed_brains(root, subject) if _is_whole(one)]
    found.members = {contrast: own for contrast, own in members.items() if own}
    if not found.members:
        parts = ", only parts of brains" if found.stained else ""
        raise MissingInputError(f"{root} has no volumes to average{parts}.")
    return found


def _plan_hardi(scans: Sequence[DwiFiles], notes: list[str]) -> HardiPlan | None:
    candidates = []
    for files in scans:
        left_out = f"{files.names.label} is left out of the HARDI template"
        if sidecar_keys(files.series).get("GradientsLookWrong"):
            notes.append(f"{left_out}: its gradient table looks wrong.")
        elif shells := [shell for shell in hardi_shells(stored_gradients(files.series)) if shell.is_dense]:
            candidates.append((HardiMember.of(files), shells))
        else:
            notes.append(f"{left_out}: it has no shell of 28 directions.")
    if not candidates:
        return None
    require_mrtrix()
    bvals, members = commonest_protocol([shells for _, shells in candidates]), []
    for member, shells in candidates:
        if matching_shells(shells, bvals):
            members.append(member)
        else:
            wanted = ", ".join(f"{b:g}" for b in bvals)
            notes.append(f"{member.label} is left out of the HARDI template: it lacks one of the shells b = {wanted}.")
    return HardiPlan(members, bvals)


def _sample_of(one: StainedVolume, contrasts: Sequence[str], spaces: Sequence[Template]) -> StainedSample | None:
    """With its way to the template, if it has one."""
    label, stains = one.names.label, {one.stain: (one.image, one.mask)}
    if one.space in contrasts and one.anatomy.is_file() and one.has_both_hemispheres:
        return StainedSample(label, stains, one.space, anatomy=one.anatomy)
    for space in spaces:
        leg = one.names.xfm(one.space, space.name), one.names.xfm(space.name, one.space)
        if leg[0].is_file():
            return StainedSample(label, stains, one.space, via=space.name, leg=leg)
    return None


def _stained_samples(found: _Found, name: str, spaces: Sequence[Template], notes: list[str]) -> list[StainedSample]:
    """Stains that lie in one space of one sample share their way, so that it is registered once."""
    samples: dict[tuple[str, str], StainedSample] = {}
    for one in found.stained:
        sample = _sample_of(one, list(found.members), spaces)
        if sample is None:
            notes.append(f"{one.image.name} is not averaged: it is registered to no space that {name} is linked to.")
        elif first := samples.get((sample.label, one.space)):
            samples[sample.label, one.space] = replace(first, stains={**first.stains, **sample.stains})
        else:
            samples[sample.label, one.space] = sample
    return list(samples.values())


def is_registered_to(root: Path, name: str) -> bool:
    """Whether any subject is, chosen for this run or not."""
    return any(files_of(root, subject, f"xfm/*_to-{name}_mode-image_xfm.h5") for subject in processed_subjects(root))


def _earlier_links(run: Run, library: TemplateLibrary, name: str) -> tuple[list[Template], list[str]]:
    """The spaces that the template was linked to, and the names of those that are no longer found."""
    linked = read_summary(Record(assembly_record(run.output_dir, name))).linked
    known = TemplateLibrary(tuple(dict.fromkeys([*library.roots, *map(Path, linked.values())]))).templates()
    return [known[space] for space in linked if space in known], [space for space in linked if space not in known]


def _links(
    run: Run, library: TemplateLibrary, subject: str, wanted: Sequence[str] | None, name: str
) -> tuple[list[Template], list[str]]:
    """The spaces to link to, and the names of those that are no longer found."""
    library = choose_templates(run, library, subject, ())[0]
    remembered = [space for space in remembered_spaces(run, subject) if space != name and wanted is None]
    lost = [space for space in remembered if space not in library.templates()]
    if lost:
        wanted = [space for space in remembered if space not in lost]
    chosen = choose_templates(run, library, subject, wanted, but=name)[1]
    linked = list(dict.fromkeys(nearest_imaged(library, one) for one in chosen))
    # Subjects that have moved into the template name no other space, yet it must keep the atlases it inherited.
    return (linked, lost) if linked or lost else _earlier_links(run, library, name)


def _is_current_release(run: Run, plan: TemplatePlan, stained: Sequence[StainedVolume]) -> bool:
    """Whether bmcr-app 0.1.0 built the template from these inputs. It kept no averages, so it stays as a whole."""
    old = Record(assembly_record(run.output_dir, plan.template.name)).released
    if old is None or any(step.version != step.adopting_version for step in (AverageBrains, AssembleTemplate)):
        return False
    averaged = {image for sample in plan.stained for image, _ in sample.stains.values()}
    stains = []
    for one in (one for one in stained if one.image in averaged):
        transforms = [one.names.xfm(one.space, space.name) for space in plan.spaces]
        stains.append((one.image, one.mask, [path if path.is_file() else None for path in transforms]))
    spaces = [(one.name, one.images, one.atlases, [one.mask_path(kind) for kind in MASKS]) for one in plan.spaces]
    settings = (released.settings(run.config.template), released.settings(run.config.registration), run.seed)
    # The record's digest of its outputs took in the times of the linked folders, so in a copy only sizes can tell.
    is_whole = all(path.is_file() and path.stat().st_size == size for path, (size, _) in old.outputs.items())
    return is_whole and old.made_from(plan.members, stains, spaces, settings)


def _is_simulated(run: Run, subjects: Sequence[str], earlier: Template | None, spaces: Sequence[Template]) -> bool:
    """The simulator's truth tells, and once that is archived, the simulated templates do."""
    if all(map(run.is_simulated, subjects)) or (earlier and earlier.is_phantom):
        return True
    archived = not any((run.bids_dir / f"sub-{subject}").is_dir() for subject in subjects)
    return archived and bool(spaces) and all(space.is_phantom for space in spaces)


def _kept(run: Run, library: TemplateLibrary, template: Template, found: _Found, because: str) -> TemplatePlan:
    notes = list[str]()
    averaged = {label for own in template.description["BuiltFrom"].values() for label in own}
    if new := sorted({member.label for own in found.members.values() for member in own} - averaged):
        notes.append(
            f"{template.name} stays as it is, because {because}, so its average lacks {', '.join(new)}. "
            "For a new template, give another --template-name."
        )
    return TemplatePlan(
        template,
        members={},
        spaces=_earlier_links(run, library, template.name)[0],
        notes=notes,
        hardi=_plan_hardi(found.scans, notes),
        has_diffusion=bool(found.scans),
        stays=True,
        kept_because=because,
    )


def plan_template(
    run: Run, library: TemplateLibrary, subjects: Sequence[str], spaces: Sequence[str] | None, name: str
) -> TemplatePlan:
    """Plan from the participant level's outputs alone. Raises `MissingInputError` if none can be averaged."""
    template = Template(check_space_name(name), run.output_dir / "templateflow" / f"tpl-{name}")
    earlier = library.templates().get(name)
    if earlier and (earlier != template or "BuiltFrom" not in earlier.description):
        raise UsageError(f"The name {name!r} is taken by {earlier.folder}. Choose another with --template-name.")
    notes = list[str]()
    found = _find(run.output_dir, subjects, notes)
    # Registering to a template changes the brains' masks. A new one of those would leave every brain outdated.
    if earlier and is_registered_to(run.output_dir, name):
        return _kept(run, library, earlier, found, "subjects are registered to it")
    linked, lost = _links(run, library, subjects[0], spaces, name)
    if earlier and lost:  # it would lose the masks and atlases that it has inherited
        return _kept(run, library, earlier, found, f"{listed(lost)} was not found (give --templates-dir)")
    if lost:
        notes.append(f"{name} is not linked to {listed(lost)}, which was not found. Give --templates-dir.")
    notes += [
        f"The {c} template is of one brain and its mirror image." for c, own in found.members.items() if len(own) == 1
    ]
    plan = TemplatePlan(
        template,
        found.members,
        linked,
        notes,
        stained=_stained_samples(found, name, linked, notes),
        hardi=_plan_hardi(found.scans, notes),
        has_diffusion=bool(found.scans),
        simulated=_is_simulated(run, subjects, earlier, linked),
    )
    return replace(plan, stays=bool(earlier) and _is_current_release(run, plan, found.stained))
