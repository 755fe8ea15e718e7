"""The group level's HARDI template, with its models and its tractogram."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.diffusion import hardi, models, tracking
from bmcr_app.diffusion.deconvolution import responses_of
from bmcr_app.diffusion.hardi_files import HardiFiles
from bmcr_app.diffusion.mrtrix import require_mrtrix
from bmcr_app.diffusion.mrtrix_workdir import temporary_workdir
from bmcr_app.diffusion.preprocessing import is_crop
from bmcr_app.diffusion.shells import Shell, hardi_shells, volumes_of
from bmcr_app.io.bids.dwi import gradient_files, stored_gradients
from bmcr_app.io.bids.mri_outputs import DwiFiles
from bmcr_app.io.bids.names import Names, parse_name
from bmcr_app.io.files import is_stray, read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import read_rows, write_series
from bmcr_app.io.tables.gradients import write_gradients
from bmcr_app.spaces.reorient import MaskedResampler
from bmcr_app.spaces.templates import Template
from bmcr_app.spaces.transforms import Transform
from bmcr_app.workflows.jobs import Run
from bmcr_app.workflows.records import Record, stamps
from bmcr_app.workflows.steps.registering import fit

_VALUES_AT_ONCE = 10_000_000
_STEPS = ("series", "models", "tractogram")


@dataclass(frozen=True)
class HardiPlan:
    """`bvals` are the shells that all `members` have."""

    run: Run
    template: Template
    members: Sequence[DwiFiles]
    bvals: Sequence[float]

    @property
    def files(self) -> HardiFiles:
        return HardiFiles(self.template)

    @property
    def label(self) -> str:
        return f"tpl-{self.template.name}_hardi"

    def record(self, step: str) -> Record:
        return Record(self.run.output_dir / "logs" / f".{self.label}-{step}.json", self.run.code)

    @property
    def warnings(self) -> list[str]:
        return [text for step in _STEPS for text in self.record(step).facts.get("Warnings", ())]

    def about(self, text: str, **keys: Any) -> dict[str, Any]:
        return {"Description": text, "Sources": [self.run.uri(member.series) for member in self.members], **keys}


def find_diffusion(run: Run, subject: str) -> list[DwiFiles]:
    """The diffusion series of whole brains that the participant level wrote for a subject."""
    found = []
    for path in sorted(
        p for top in ("", "ses-*/") for p in run.output_dir.glob(f"sub-{subject}/{top}dwi/*_dwi.nii.gz")
    ):
        entities = {key: value for key, value in parse_name(path.name)[0].items() if key not in ("space", "desc")}
        files = None if is_stray(path.name) else DwiFiles(Names(run.output_dir, entities))
        if files and files.series == path and files.mask.exists() and not is_crop(nifti.read_grid(files.mask)):
            found.append(files)
    return found


def plan_hardi(run: Run, template: Template, scans: Sequence[DwiFiles], notes: list[str]) -> HardiPlan | None:
    """Takes the protocol that brings the most shells in all. `notes` learns what is left out."""
    candidates: list[tuple[DwiFiles, list[Shell]]] = []
    for files in scans:
        left_out = f"{files.names.label} is left out of the HARDI template"
        if read_json(sidecar_of(files.series)).get("GradientsLookWrong"):
            notes.append(f"{left_out}: its gradient table looks wrong.")
        elif shells := [shell for shell in hardi_shells(stored_gradients(files.series)) if shell.is_dense]:
            candidates.append((files, shells))
        else:
            notes.append(f"{left_out}: it has no shell of 28 directions.")
    if not candidates:
        return None
    require_mrtrix()

    def sharing(bvals: Sequence[float]) -> list[DwiFiles]:
        return [files for files, shells in candidates if hardi.matching_shells(shells, bvals)]

    protocols = [[float(round(shell.b, -1)) for shell in shells] for _, shells in candidates]
    bvals = max(protocols, key=lambda protocol: len(protocol) * len(sharing(protocol)))
    members, listed = sharing(bvals), ", ".join(f"{b:g}" for b in bvals)
    lacking = [files.names.label for files, _ in candidates if files not in members]
    notes += [
        f"{label} is left out of the HARDI template: it lacks one of the shells b = {listed}." for label in lacking
    ]
    return HardiPlan(run, template, members, bvals)


def _warp_member(plan: HardiPlan, member: DwiFiles, layout: hardi.HardiSampling, output: Path) -> dict[str, Any]:
    """Write a member's samples as plain float16. Returns the quality of its registration."""
    fixed, baseline = nifti.read_volume(plan.template.closest_image("T2w")), nifti.read_volume(member.baseline)
    pair, quality = fit(plan.run, fixed, baseline, plan.run.config.registration, fixed_mask=plan.template.mask())
    del fixed
    gradients, mask = stored_gradients(member.series), nifti.read_mask(member.mask)
    used = volumes_of(gradients, hardi.matching_shells(hardi_shells(gradients), plan.bvals))
    signal, gradients = read_rows(member.series, mask.data, used), gradients[used]
    with output.open("wb") as stream:
        for samples in hardi.warp_signal(
            signal, mask, gradients, hardi_shells(gradients), layout, pair.moving_to_fixed
        ):
            stream.write(samples.astype(np.float16).tobytes())
    return quality


def average_parts(parts: Sequence[Path], layout: hardi.HardiSampling) -> tuple[Array, Array]:
    """The mean of each left voxel, and each member's mean weight. More members mean fewer voxels at once."""
    count, width = len(layout.left), 1 + len(layout.gradients)
    rows, weights = np.empty((count, width - 1), np.float32, order="F"), np.zeros(len(parts))
    step = max(1, _VALUES_AT_ONCE // (2 * width * len(parts)))
    for start in range(0, count, step):
        read = [np.fromfile(part, np.float16, 2 * width * step, offset=4 * width * start) for part in parts]
        samples = np.concatenate([values.reshape(-1, 2, width) for values in read], axis=1, dtype=np.float32)
        rows[start : start + step], own = hardi.robust_mean(samples)
        weights += own.reshape(len(own), -1, 2).sum(axis=(0, 2)) / (2 * count)
    return rows, weights


def _build_series(plan: HardiPlan, say: Callable[[str], None]) -> None:
    record, template, config = plan.record("series"), plan.template, plan.run.config
    inputs = [[stamps([member.series]), member.mask, *gradient_files(member.series)] for member in plan.members]
    target = [template.closest_image("T2w"), template.mask_path(), template.midline]
    settings = (config.tractography.template_spacing_um, config.registration, plan.run.seed)
    if record.is_current(inputs, plan.bvals, target, settings):
        return
    if (brain := template.mask()) is None:
        raise DataError(f"{template.folder} has no brain mask. Delete the folder, and run the group level again.")
    own = float(np.median([np.cbrt(nifti.read_grid(member.mask).voxel_volume) for member in plan.members]))
    spacing = max(config.tractography.template_spacing_um / 1000, round(own, 3))
    layout, qualities = hardi.HardiSampling.around(brain, template.midline, spacing, plan.bvals), {}
    with temporary_workdir(plan.run.work_dir / plan.label / "series", plan.run.nprocs, plan.run.seed) as workdir:
        parts = [workdir.folder / member.names.label for member in plan.members]
        for member, part in zip(plan.members, parts, strict=True):
            say(f"Warping the diffusion signal of {member.names.label}")
            qualities[member.names.label] = _warp_member(plan, member, layout, part)
        rows, weights = average_parts(parts, layout)
    files, grid = plan.files, layout.mask.grid
    write_series(files.series, grid, rows.shape[1], layout.volumes(rows))
    write_gradients(*gradient_files(files.series), layout.gradients, grid.affine)
    record.keep(*gradient_files(files.series))
    facts = {"Weights": dict(zip(qualities, weights.round(3).tolist(), strict=True)), "Shells": plan.bvals}
    record.describe(files.series, plan.about("The mean diffusion signal, with a typical baseline as 1.", **facts))
    covered = layout.mask.with_data(next(layout.volumes(rows)) > 0)
    record.write_volume(files.mask, covered, plan.about("Where any brain has diffusion data."))
    warnings = [f"{label} to {template.name}: {text}" for label, own in qualities.items() for text in own["Warnings"]]
    record.save(bulk=[files.series], Warnings=warnings, **facts)


def _fit_models(plan: HardiPlan, say: Callable[[str], None]) -> None:
    record, files, settings = plan.record("models"), plan.files, plan.run.config.diffusion
    if record.is_current(plan.record("series").digest, settings):
        return
    say("Fitting diffusion models to the HARDI template")
    mask = nifti.read_mask(files.mask)
    with temporary_workdir(plan.run.work_dir / plan.label / "models", plan.run.nprocs, plan.run.seed) as workdir:
        fits = models.fit_series(workdir, files.series, mask, settings)
    carrier = MaskedResampler(mask, plan.template.grid, Transform())
    for model, maps in fits.maps.items():
        for name, rows in maps.items():
            (text, unit), volume = models.PARAMETERS[name], models.fill(mask, rows)
            about = plan.about(text, Units=unit, Model=fits.about[model])
            record.write_volume(files.map(name), carrier.scalar(volume) if name in models.SCALARS else volume, about)
    record.save(Models=fits.about)


def _track(plan: HardiPlan, say: Callable[[str], None]) -> None:
    record, files, settings = plan.record("tractogram"), plan.files, plan.run.config.tractography
    if record.is_current(plan.record("models").digest, settings.tracking, plan.run.seed):
        return
    responses = responses_of(plan.record("models").facts["Models"])
    if settings.method == "none" or (settings.method == "global" and not responses):
        record.save(Warnings=["Global tractography needs the csd model."] * (settings.method == "global"))
        return
    say("Tracking fibres in the HARDI template")
    fod, path = files.map("fod") if responses else None, files.tractogram(settings.method)
    source = tracking.TrackingInputs(
        files.series, stored_gradients(files.series), nifti.read_mask(files.mask), fod, responses
    )
    with temporary_workdir(plan.run.work_dir / plan.label / "tractogram", plan.run.nprocs, plan.run.seed) as workdir:
        batches = tracking.track(workdir, source, settings.tracking)
        mirrored = tracking.with_mirror_images(batches, plan.template.midline)
        count, mean_length = tracking.write_tractogram(path, mirrored, files.series)
    facts = {"Count": count, "MeanLengthMm": mean_length, "Algorithm": tracking.algorithm(source, settings.tracking)}
    text = "Streamlines of the HARDI template, each with its mirror image."
    record.describe(path, plan.about(text, Parameters=asdict(settings), RandomSeed=plan.run.seed, **facts))
    record.save(bulk=[path], **facts)


def build_hardi(plan: HardiPlan, say: Callable[[str], None]) -> None:
    for step in (_build_series, _fit_models, _track):
        step(plan, say)


def forget_hardi(run: Run, template: Template) -> None:
    """Remove a HARDI template that no longer has members."""
    for step in _STEPS:
        HardiPlan(run, template, (), ()).record(step).discard()
