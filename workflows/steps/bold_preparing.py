"""A BOLD run in its own space: realigned, masked, and with its table of confounds."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import read_rows, write_series
from bmcr_app.io.tables.matrices import column_keys
from bmcr_app.spaces.resample import resample
from bmcr_app.workflows.bold_jobs import BoldJob
from bmcr_app.workflows.jobs import Space

_CARPET_VOXELS = 400
_WORRYING_SHARE = 0.2


def _read_series(job: BoldJob) -> Volume:
    series = nifti.read_volume(job.source, components=True)
    brightness = series.data.mean(axis=(0, 1, 2), dtype=float)
    if np.median(brightness) <= 0.1 * series.data[..., 0].std():
        raise DataError(
            f"{job.source} is blank, or varies around 0. Give the magnitude images as the scanner made them."
        )
    for volume in np.flatnonzero(brightness < 0.1 * np.median(brightness))[:1]:
        raise DataError(
            f"Volume {volume + 1} of {job.source} is blank. If the run was cut short, remove its empty end."
        )
    return series


def realign_run(job: BoldJob) -> None:
    record, timing, limit = job.record("realign"), job.timing, job.settings.max_displacement_mm
    if record.is_current(job.source, timing, limit):
        return
    from bmcr_app.fmri.preprocessing import preprocess_run

    aligned = preprocess_run(_read_series(job), timing, limit)
    series, kept, unsteady, mean, imaged = aligned.series, aligned.kept, aligned.unsteady, aligned.mean, aligned.imaged
    keys = {"RepetitionTime": timing.repetition_s, "StartTime": timing.middle_s, "TaskName": job.names.entities["task"]}
    keys |= {"SliceTimingCorrected": bool(timing.slices_s), "SkullStripped": False}
    write_series(job.series, series.grid, len(kept), np.moveaxis(series.data, 3, 0), seconds=timing.repetition_s)
    record.describe(job.series, job.about("The run, corrected for motion.", [job.source], job.reference(), **keys))
    record.write_volume(job.reference(), mean, job.about("The mean volume.", [job.series], job.reference()))
    record.write_arrays(parameters=aligned.parameters, displacement=aligned.displacement, kept=kept, imaged=imaged)
    moved, warnings = int((aligned.displacement > limit).sum()), []
    if moved > _WORRYING_SHARE * len(kept):
        warnings.append(
            f"The head moved by more than {limit:g} mm in {moved} of {len(kept)} volumes, and {(~kept).sum()} are left "
            "out (never more than half). Distrust this run, or set max_displacement_mm under [fmri] to suit the brain."
        )
    record.save(bulk=[job.series], Unsteady=unsteady, Still=aligned.still, Warnings=warnings)


def _space_with(job: BoldJob, kind: str) -> Space | None:
    return next((space for space in job.spaces if space.template.mask_path(kind)), None)


def _pulled_back(job: BoldJob, kind: str, mean: Volume) -> Volume | None:
    """The share of each voxel that lies in a template's mask."""
    if (space := _space_with(job, kind)) and (mask := space.template.mask(kind)):
        return resample(mask, mean.grid, job.transforms(space).fixed_to_moving)
    return None


def _brain(job: BoldJob, mean: Volume) -> tuple[Array, str]:
    """The brain as far as it stayed in view, and where its outline comes from."""
    from bmcr_app.fmri.masks import analysis_mask

    share: Volume | None
    if job.mri:
        share, basis = (
            resample(nifti.read_mask(job.mri.mask), mean.grid, job.to_mri().fixed_to_moving),
            "structural MRI",
        )
    elif found := _pulled_back(job, "brain", mean):
        share, basis = found, "template"
    else:
        share, basis = None, "run's own brightness"
    brain = analysis_mask(mean, job.record("realign").array("imaged"), share).data
    if not brain.any():
        raise DataError(
            f"No part of the brain, by the {basis}, stays in view throughout {job.source}. Check that the run belongs "
            "to this subject, and its voxel size."
        )
    return brain, basis


def measure_confounds(job: BoldJob) -> None:
    record, realigned = job.record("confounds"), job.record("realign")
    spaces = {kind: space for kind in ("brain", "WM") if (space := _space_with(job, kind))}
    masks = [(job.journey(space), space.template.mask_path(kind)) for kind, space in spaces.items()]
    if record.is_current(job.digests("realign", "register-T2w"), job.mri and job.mri.digests("mask"), masks):
        return
    from bmcr_app.fmri import confounds
    from bmcr_app.fmri.masks import deep_white_matter

    mean = nifti.read_volume(job.reference())
    (brain, basis), kept = _brain(job, mean), realigned.array("kept")
    about = job.about(
        f"The brain that stayed in view, by the {basis}.", [job.reference()], job.reference(), Type="Brain"
    )
    record.write_volume(job.mask(), mean.with_data(brain), about)

    signals, levels = read_rows(job.series, brain).T, mean.data[brain]
    share = _pulled_back(job, "WM", mean)
    white = deep_white_matter(share, brain) if share else None
    motion = realigned.array("parameters"), realigned.array("displacement")
    columns = confounds.measure_confounds(signals, levels, *motion, kept, None if white is None else white[brain])
    described = confounds.describe_confounds(columns)
    about = job.about("Confounds, a row for each volume.", [job.series], **column_keys(described))
    record.write_table(job.confounds, list(columns), zip(*columns.values(), strict=True), about)

    spread = signals[kept].std(axis=0)
    ratio = np.zeros(brain.shape, np.float32)
    ratio[brain] = np.divide(levels, spread, out=np.zeros_like(levels), where=spread > 1e-5 * levels)
    about = job.about("Each voxel's mean over its standard deviation in time.", [job.series], job.reference())
    record.write_volume(job.statmap(stat="tsnr"), mean.with_data(ratio), about)
    some = slice(None, None, len(levels) // _CARPET_VOXELS + 1)
    carpet = (signals[:, some] - levels[some]) / np.maximum(spread[some], 1e-5 * levels[some])
    record.write_arrays(names=list(columns), columns=list(columns.values()), carpet=carpet.astype(np.float32))
    record.save(MaskBasis=basis, VolumeMm3=brain.sum() * mean.grid.voxel_volume, MedianTsnr=np.median(ratio[brain]))


def confounds_of(job: BoldJob) -> dict[str, Array]:
    """The columns of the table."""
    record = job.record("confounds")
    return dict(zip(record.array("names").tolist(), record.array("columns"), strict=True))
