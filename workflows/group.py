"""The group level: a population template, linked to the output spaces."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import MissingInputError, UsageError
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.mri_outputs import DwiFiles
from bmcr_app.io.files import atomic, list_folder, remove
from bmcr_app.io.images import nifti
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.resample import resample, resample_labels
from bmcr_app.spaces.routes import follow, route_files
from bmcr_app.spaces.templates import CONTRASTS, MASKS, Atlas, Template, TemplateLibrary, check_space_name
from bmcr_app.stpt.sums import is_volume
from bmcr_app.workflows.hardi import HardiPlan, build_hardi, find_diffusion, forget_hardi, plan_hardi
from bmcr_app.workflows.jobs import Run
from bmcr_app.workflows.records import Record
from bmcr_app.workflows.spaces import choose_templates, nearest_imaged
from bmcr_app.workflows.steps.averaging import Brain, Loop, find_brains, reconstructed_brains
from bmcr_app.workflows.steps.histology_averages import Stained, average_stains, find_stained
from bmcr_app.workflows.steps.registering import fit
from bmcr_app.workflows.template_loop import run_loop

_TISSUE = 0.3  # of the template's brightness, which is 1 in typical tissue


@dataclass(frozen=True)
class GroupPlan:
    """`brains` is by contrast; the first defines the template's shape. One that is `in_use` is not built again."""

    run: Run
    template: Template
    brains: Mapping[str, Sequence[Brain]]
    spaces: Sequence[Template]
    simulated: bool
    notes: Sequence[str]
    stained: Sequence[Stained] = ()
    hardi: HardiPlan | None = None
    in_use: bool = False

    @property
    def record(self) -> Record:
        return _record_of(self.run, self.template.name)


def _record_of(run: Run, name: str) -> Record:
    return Record(run.output_dir / "logs" / f".template-{name}.json", run.code)


def _earlier_links(run: Run, library: TemplateLibrary, name: str) -> list[Template]:
    """Subjects that have moved into the template name no other space, yet it must keep the atlases it inherited."""
    folders = {key: Path(folder) for key, folder in _record_of(run, name).facts.get("Linked", {}).items()}
    library = TemplateLibrary(tuple(dict.fromkeys([*library.roots, *folders.values()])))
    return [library.get(key) for key in folders]


def _is_in_use(run: Run, name: str) -> bool:
    """Registering to a template changes the brains' masks. A new one of those would leave every brain outdated."""
    patterns = (f"sub-*/{top}xfm/*_to-{name}_mode-image_xfm.h5" for top in ("", "ses-*/"))
    return bool(_record_of(run, name).facts) and any(any(run.output_dir.glob(pattern)) for pattern in patterns)


def _keeping(
    run: Run,
    library: TemplateLibrary,
    template: Template,
    labels: Sequence[str],
    brains: Iterable[Brain],
    scans: Sequence[DwiFiles],
) -> GroupPlan:
    name, notes = template.name, list[str]()
    members = {label for own in template.description["BuiltFrom"].values() for label in own}
    if new := sorted({brain.label for brain in brains} - members):
        notes.append(
            f"{name} stays as it is, because subjects are registered to it, so its average lacks {', '.join(new)}. "
            "For a new template, give another --template-name."
        )
    hardi, linked = plan_hardi(run, template, scans, notes), _earlier_links(run, library, name)
    return GroupPlan(run, template, {}, linked, all(map(run.is_simulated, labels)), notes, (), hardi, in_use=True)


def plan_group(
    run: Run, library: TemplateLibrary, labels: Sequence[str], spaces: Sequence[str] | None, name: str
) -> GroupPlan:
    template = Template(check_space_name(name), run.output_dir / "templateflow" / f"tpl-{name}")
    if (taken := library.templates().get(name)) and (taken != template or "BuiltFrom" not in taken.description):
        raise UsageError(f"The name {name!r} is taken by {taken.folder}. Choose another with --template-name.")
    brains, notes, stained = dict[str, list[Brain]](), list[str](), list[Stained]()
    scans: list[DwiFiles] = []
    for label in labels:
        found = {
            c: [b for b in own if is_volume(nifti.read_grid(b.image))] for c, own in find_brains(run, label).items()
        }
        stained += (own_stains := find_stained(run, label))
        scans += (own_scans := find_diffusion(run, label))
        if not (any(found.values()) or own_stains or own_scans):
            notes.append(f"sub-{label} is left out: the participant level has written no volume for it.")
        for contrast in filter(found.get, found):
            brains.setdefault(contrast, []).extend(found[contrast])
    if not brains and scans:
        brains = {"T2w": [Brain(files.names.label, files.baseline, mask=files.mask) for files in scans]}
        notes.append("The T2w template is made of diffusion baselines, for want of other images.")
    if not brains:  # sections are too distorted to shape a template, unless there is nothing else
        whole = [b for label in labels for b in reconstructed_brains(run, label) if is_volume(nifti.read_grid(b.image))]
        brains = {"BF": whole} if whole else {}
    if not brains:
        raise MissingInputError(
            f"{run.output_dir} has no volumes to average{', but for parts of brains' * bool(stained)}. "
            "Run the participant level into that folder first."
        )
    ordered = {contrast: brains[contrast] for contrast in CONTRASTS if contrast in brains}
    if taken and _is_in_use(run, name):
        return _keeping(run, library, taken, labels, (brain for own in ordered.values() for brain in own), scans)
    notes += [f"The {c} template is of one brain and its mirror image." for c, own in ordered.items() if len(own) == 1]
    library, chosen = choose_templates(run, library, labels[0], spaces, but=name)
    linked = list(dict.fromkeys(nearest_imaged(library, one) for one in chosen))
    if taken and not linked:
        linked = _earlier_links(run, library, name)
    simulated = all(map(run.is_simulated, labels))
    reached = [one for one in stained if one.route(list(ordered), linked)]
    notes += [
        f"{one.image.name} is not averaged: it is registered to no space that {name} is linked to."
        for one in stained
        if one not in reached
    ]
    hardi = plan_hardi(run, template, scans, notes)
    return GroupPlan(run, template, ordered, linked, simulated, notes, reached, hardi)


def _loop(plan: GroupPlan, contrast: str, scratch: Path) -> Loop:
    brains = plan.brains[contrast]
    own = float(np.median([np.cbrt(nifti.read_grid(brain.image).voxel_volume) for brain in brains]))
    return Loop(plan.run, scratch / contrast, brains, max(plan.run.config.template.spacing_um / 1000, round(own, 3)))


def loops_of(plan: GroupPlan) -> list[Loop]:
    """Of every contrast, for an estimate."""
    return [_loop(plan, contrast, plan.run.work_dir) for contrast in plan.brains]


def _average(plan: GroupPlan, contrast: str, scratch: Path, say: Callable[[str], None]) -> tuple[Volume, list[Any]]:
    """One contrast's template, and how each round changed it."""
    loop, brains = _loop(plan, contrast, scratch), plan.brains[contrast]
    last = run_loop(loop, lambda text: say(f"Averaging {len(brains)} {contrast} image(s), {text}"))
    return nifti.read_volume(loop.template(last)), [loop.record(number).facts for number in range(1, last + 1)]


def _inherited(built: Template, spaces: Sequence[Template]) -> TemplateContents:
    """Masks and atlases of the linked spaces; of two with one name, the first."""
    masks, atlases = dict[str, Volume](), dict[str, Atlas]()
    for space in spaces:
        transform = follow(route_files([space, built])).moving_to_fixed
        for kind in MASKS:
            if kind not in masks and (mask := space.mask(kind)):
                shares = resample(mask, built.grid, transform)
                masks[kind] = shares.with_data(shares.data > 0.5)
        for name in space.atlases.keys() - atlases.keys():
            atlas = space.atlas(name)
            atlases[name] = replace(atlas, labels=resample_labels(atlas.labels, built.grid, transform))
    return TemplateContents(masks=masks, atlases=dict(sorted(atlases.items())))


def _assemble(plan: GroupPlan, images: dict[str, Volume], root: Path, say: Callable[[str], None]) -> dict[str, Any]:
    """Write the template's folder below `root`. Returns the quality of each registration, by its name."""
    from scipy import ndimage

    from bmcr_app.registration.average import MIDLINE_MM
    from bmcr_app.workflows.linking import link_templates

    run, settings, qualities = plan.run, plan.run.config.registration, {}
    first, *others = images
    for contrast in others:
        pair, qualities[f"{contrast} to {first}"] = fit(run, images[first], images[contrast], settings)
        images[contrast] = resample(images[contrast], images[first].grid, pair.moving_to_fixed)
    description = {
        "Midline": MIDLINE_MM,
        "BuiltFrom": {contrast: [brain.label for brain in brains] for contrast, brains in plan.brains.items()},
        "Parameters": {"template": asdict(run.config.template), "registration": asdict(settings)},
        "License": "; ".join(f"masks and atlases of {s.name}: {s.description.get('License')}" for s in plan.spaces),
        "Simulated": plan.simulated,
    }
    brain = images[first].with_data(ndimage.binary_fill_holes(images[first].data > _TISSUE))
    built = install(root, plan.template.name, TemplateContents(images, {"brain": brain}, description=description))[0]
    for space in plan.spaces:
        say(f"Linking {built.name} to {space.name}")
        quality = link_templates(built, space, settings, seed=run.seed, device=run.device, only=built)
        qualities[f"{built.name} to {space.name}"] = quality
    install(root, built.name, _inherited(built, plan.spaces))
    average_stains(run, plan.stained, built, plan.spaces, say)
    return qualities


def _build_anatomy(plan: GroupPlan, say: Callable[[str], None]) -> None:
    """The folder appears whole, once everything in it is done."""
    run, record, name = plan.run, plan.record, plan.template.name
    linked = [(s.name, s.images, s.atlases, [s.mask_path(kind) for kind in MASKS]) for s in plan.spaces]
    stained = [(one.image, one.mask, [one.xfm(space) for space in plan.spaces]) for one in plan.stained]
    settings = (run.config.template, run.config.registration, run.seed)
    if record.is_current(plan.brains, stained, linked, settings):
        return
    scratch = run.work_dir / f"tpl-{name}"
    averages = {contrast: _average(plan, contrast, scratch, say) for contrast in plan.brains}
    remove(scratch / "templateflow")
    qualities = _assemble(plan, {c: image for c, (image, _) in averages.items()}, scratch / "templateflow", say)
    with atomic(plan.template.folder) as staging:
        shutil.copytree(scratch / "templateflow" / f"tpl-{name}", staging)
    record.keep(*(path for path in list_folder(plan.template.folder) if path.name.endswith(".h5")))
    record.keep(*plan.template.images.values(), *plan.template.folder.glob("*_desc-*_BF.nii.gz"))
    warnings = [f"{what}: {text}" for what, quality in qualities.items() for text in quality["Warnings"]]
    record.save(
        Rounds={contrast: rounds for contrast, (_, rounds) in averages.items()},
        Linked={space.name: space.folder.parent for space in plan.spaces},
        Quality=qualities,
        Warnings=warnings,
    )
    remove(scratch)


def build_group_template(plan: GroupPlan, say: Callable[[str], None]) -> None:
    if not plan.in_use:
        _build_anatomy(plan, say)
    if plan.hardi:
        build_hardi(plan.hardi, say)
    else:
        forget_hardi(plan.run, plan.template)
