"""A diffusion series in its own space: preprocessing, models and the tractogram."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bmcr_app.diffusion import models, tracking
from bmcr_app.diffusion import preprocessing as prep
from bmcr_app.diffusion.deconvolution import responses_of
from bmcr_app.io.bids.dwi import gradient_files, stored_gradients
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import write_series
from bmcr_app.io.tables.gradients import write_gradients
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.workflows.diffusion_jobs import DwiJob, workdir_for
from bmcr_app.workflows.records import Record, stamps

_MOTION = {
    "volume": "The volume's number, from 0.",
    "b": "Its b-value in s/mm².",
    "shift_mm": "How far the brain's points lay from their aligned place, on average.",
    "turn_degrees": "How far the brain was turned.",
}
_LARGE_SHIFT_VOXELS = 2


def _write_motion(job: DwiJob, cleaned: prep.PreprocessedDwi, record: Record) -> list[str]:
    if cleaned.motion is None:
        return []
    voxels = np.argwhere(cleaned.mask.data)
    shifts = cleaned.motion.shifts(cleaned.mask.grid.to_world(voxels[:: 1 + len(voxels) // 2000]))
    turns = np.degrees(cleaned.motion.turns.magnitude())
    rows = zip(range(len(shifts)), cleaned.gradients.bvals, shifts, turns, strict=True)
    columns: dict[str, Any] = {name: {"Description": text} for name, text in _MOTION.items()}
    about = job.about("Motion and eddy distortion of each volume.", job.source.files, **columns)
    record.write_table(job.files.motion, list(_MOTION), rows, about)
    far = int((shifts > _LARGE_SHIFT_VOXELS * cleaned.mask.grid.spacing.min()).sum())
    return [f"{far} diffusion volume(s) were moved by up to {shifts.max():.2f} mm. Check their alignment."] * bool(far)


def _gradient_warning(job: DwiJob, cleaned: prep.PreprocessedDwi) -> list[str]:
    if cleaned.mistake is None:
        return []
    outcome = (
        "It was corrected."
        if job.run.config.dwi_preprocessing.fix_gradients
        else "Directions and tractography are WRONG until you correct it, or set fix_gradients = true under "
        "[dwi_preprocessing]."
    )
    return [
        f"The gradient table of {job.source.files[0].name} looks wrong: {cleaned.mistake.words}, with which fibres "
        f"continue {100 * (cleaned.mistake.gain - 1):.0f}% better. {outcome}"
    ]


def preprocess(job: DwiJob) -> None:
    record, source, settings = job.record("preprocess"), job.source, job.run.config.dwi_preprocessing
    if record.is_current(stamps(source.files), replace(source, files=()), job.given_mask, settings, job.run.seed):
        return
    files, given = job.files, job.given_mask and resample_labels(nifti.read_mask(job.given_mask), source.grid)
    with workdir_for(job.run, job.label, "preprocess") as workdir:
        cleaned = prep.preprocess(workdir, source, settings, given or None)
        write_series(files.series, source.grid, len(source.gradients), cleaned.volumes())
        baseline = cleaned.baseline()
    write_gradients(*gradient_files(files.series), cleaned.gradients, source.grid.affine)
    record.keep(*gradient_files(files.series))
    suspect = cleaned.mistake is not None and not settings.fix_gradients
    keys: dict[str, Any] = {"Corrections": cleaned.done, "GradientsLookWrong": suspect}
    text = "The diffusion series. After alignment, it is 0 from three voxels beyond the brain."
    about = job.about(text, source.files, files.baseline, Parameters=("dwi_preprocessing",), **keys)
    record.describe(files.series, {**about, "SkullStripped": "align" in cleaned.done})
    about = job.about("The mean baseline, within the brain.", [files.series], files.baseline, SkullStripped=True)
    record.write_volume(files.baseline, baseline.with_data(baseline.data * cleaned.mask.data), about)
    about = job.about("The brain.", [job.given_mask] if job.given_mask else source.files, files.baseline, Type="Brain")
    record.write_volume(files.mask, cleaned.mask, about)
    warnings = _gradient_warning(job, cleaned) + _write_motion(job, cleaned, record)
    volume = float(cleaned.mask.data.sum() * source.grid.voxel_volume)
    record.save(bulk=[files.series], Snr=cleaned.snr, VolumeMm3=volume, Warnings=warnings, **keys)


def fit_models(job: DwiJob) -> None:
    record, files = job.record("models"), job.files
    if record.is_current(job.digests("preprocess"), job.run.config.diffusion):
        return
    mask = nifti.read_mask(files.mask)
    with workdir_for(job.run, job.label, "models") as workdir:
        fits = models.fit_series(workdir, files.series, mask, job.run.config.diffusion)
    for model, maps in fits.maps.items():
        for name, rows in maps.items():
            text, unit = models.PARAMETERS[name]
            about = job.about(text, [files.series], files.baseline, Units=unit, Model=fits.about[model])
            record.write_volume(job.map(model, name), models.fill(mask, rows), about)
    medians = {name: float(np.median(fits.maps["tensor"][name])) for name in ("fa", "md")}
    listed = {model: list(maps) for model, maps in fits.maps.items()}
    record.save(Maps=listed, Models=fits.about, Medians=medians, Warnings=fits.notes)


def track(job: DwiJob) -> None:
    record, files, settings = job.record("tractogram"), job.files, job.run.config.tractography.tracking
    if record.is_current(job.digests("preprocess", "models"), settings, job.run.seed):
        return
    responses, mask = responses_of(job.record("models").facts["Models"]), nifti.read_mask(files.mask)
    fod = job.map("csd", "fod") if responses else None
    source = tracking.TrackingInputs(files.series, stored_gradients(files.series), mask, fod, responses)
    with workdir_for(job.run, job.label, "tractogram") as workdir:
        count, mean = tracking.write_tractogram(
            job.tractogram, tracking.track(workdir, source, settings), job.source.files[0]
        )
    facts = {
        "Count": count,
        "MeanLengthMm": mean,
        "Algorithm": tracking.algorithm(source, settings),
        "LengthLimitsMm": tracking.length_limits(mask, settings),
    }
    about = job.about("Streamlines of the whole brain.", [files.series], files.baseline, Parameters=("tractography",))
    record.describe(job.tractogram, {**about, **facts, "RandomSeed": job.run.seed})
    record.save(bulk=[job.tractogram], **facts)
