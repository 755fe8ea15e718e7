"""The results of a BOLD run: seed maps and region matrices for rest, and a linear model for a task."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.fmri.design import distinct_shares, task_regressors
from bmcr_app.fmri.seeds import Seed
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import read_rows, write_series
from bmcr_app.io.tables.matrices import column_keys, matrix_table
from bmcr_app.spaces.parcels import NODE_COLUMNS, Parcels, node_labels, too_many
from bmcr_app.workflows.bold_jobs import BoldJob, Task
from bmcr_app.workflows.records import Record
from bmcr_app.workflows.steps.bold_preparing import confounds_of
from bmcr_app.workflows.steps.own_atlases import own_atlases

if TYPE_CHECKING:
    from bmcr_app.fmri.nuisance import Nuisance
    from bmcr_app.fmri.rest import Correlator
    from bmcr_app.workflows.steps.bold_maps import Maps

_WEAK_SHARE = 0.25


def _ingredients(job: BoldJob) -> list[Any]:
    spaces = [(job.journey(space), space.template.atlases, space.template.midline) for space in job.spaces]
    return [job.digests("realign", "confounds"), job.settings, [space.name for space in job.spaces], spaces]


def _start_maps(job: BoldJob, record: Record) -> Maps:
    from bmcr_app.workflows.steps.bold_maps import Maps

    job.record("rest" if job.task else "task").discard()  # from before the run had events, or lost them
    pairs = {space.name: job.transforms(space) for space in job.spaces}
    sources = [job.series, job.confounds, *([job.task.file] if job.task else [])]
    return Maps(job, record, job.own, nifti.read_mask(job.mask()), pairs, sources)


def _nuisance(maps: Maps, kept: Array) -> Nuisance:
    """As much as the run can afford of what the settings ask for. The facts say how much that was."""
    from bmcr_app.fmri.nuisance import CONFOUNDS, nuisance_model

    job, settings, still = maps.job, maps.job.settings, tuple(maps.job.record("realign").facts["Still"])
    columns = {name: np.nan_to_num(own) for name, own in confounds_of(job).items() if not name.startswith(still)}
    kinds = settings.task_confounds if job.task else settings.rest_confounds
    band = (settings.high_pass_hz, 0 if job.task else settings.low_pass_hz)
    found = nuisance_model(columns, kinds, kept, job.timing.repetition_s, band, len(job.task.events) if job.task else 0)
    if "white_matter" in kinds and "white_matter" not in columns:
        maps.warn("The white matter's signal is not removed: no template's mask places enough of it in the run.")
    if found.unused:
        maps.warn(
            f"With {kept.sum()} usable volumes, too few degrees of freedom would be left, so the analysis goes "
            f"without {' and '.join(found.unused)}. Its results are weak."
        )
    maps.facts["Confounds"] = [kind for kind in kinds if found.columns.keys() & CONFOUNDS[kind]]
    maps.facts["LowPass"] = any(name.startswith("fast") for name in found.columns)
    return found


def _write_regions(maps: Maps, space: str, atlas: str, parcels: Parcels, signals: Array, test: Correlator) -> None:
    from bmcr_app.fmri.rest import region_means

    job, record, labels, columns = maps.job, maps.record, node_labels(parcels.nodes), parcels.columns()
    about = maps.about(f"The regions of {atlas} in this run.", **column_keys(NODE_COLUMNS))
    record.write_table(
        job.func("nodes.tsv", space, atlas=atlas), list(columns), zip(*columns.values(), strict=True), about
    )
    means = region_means(signals, parcels.numbers.data[maps.mask.data], len(labels))
    text = "Each region's cleaned signal. Volumes that are left out, and regions that were not imaged, are n/a."
    about = maps.about(text, Units="percent", SamplingFrequency=1 / job.timing.repetition_s)
    rows = np.where(job.record("realign").array("kept")[:, None], means, np.nan).tolist()
    record.write_table(job.func("timeseries.tsv", space, atlas=atlas), labels, rows, about)
    r, z = test.correlate(means, means)
    np.fill_diagonal(z, np.nan)
    for stat, matrix, text in (("correlation", r, "Pearson's r"), ("z", z, "The z score of the correlation")):
        about = maps.about(f"{text} between regions. What was not imaged is n/a.")
        record.write_table(job.func("relmat.tsv", space, atlas=atlas, stat=stat), *matrix_table(labels, matrix), about)


def _seed_voxels(maps: Maps, seed: Seed) -> Array:
    """Which of the mask's voxels belong to the seed."""
    job, grid = maps.job, maps.mask.grid
    if seed.point:
        centre = np.array(seed.point)
        if job.output_spaces:
            centre = maps.pairs[job.output_spaces[0].name].inverse().transform_points(centre)
        voxels = np.argwhere(maps.mask.data)
        at_centre = (voxels == np.rint(grid.to_index(centre))).all(axis=1)
        return at_centre | (np.linalg.norm(grid.to_world(voxels) - centre, axis=1) <= job.settings.seed_radius_mm)
    parcels = maps.parcels[own_atlases(job)[seed.atlas].name][seed.atlas]
    chosen = [False, *(node.index in seed.ids and node.hemisphere in seed.hemispheres for node in parcels.nodes)]
    return np.array(chosen)[parcels.numbers.data[maps.mask.data]]


def analyse_rest(job: BoldJob) -> None:
    record = job.record("rest")
    if record.is_current(_ingredients(job), job.seeds):
        return
    from bmcr_app.fmri.rest import Correlator, regress_out
    from bmcr_app.fmri.signals import percent_change, smooth_within

    maps, kept = _start_maps(job, record), job.record("realign").array("kept")
    nuisance, raw = _nuisance(maps, kept).matrix, read_rows(job.series, maps.mask.data).T
    test, signals = Correlator(nuisance), regress_out(percent_change(raw, kept), nuisance)
    _check_freedom(job, test.freedom)
    path, text = job.func("bold.nii.gz", desc="denoised"), "The cleaned run, not smoothed. Volumes left out are 0."
    write_series(
        path, maps.mask.grid, len(signals), (maps.volume(row).data for row in signals), seconds=job.timing.repetition_s
    )
    keys = {"RepetitionTime": job.timing.repetition_s, "TaskName": job.names.entities["task"], "SkullStripped": True}
    record.describe(path, maps.about(text, Units="percent", DegreesOfFreedom=test.freedom) | keys)
    matrices = []
    for space, atlases in maps.parcels.items():
        for atlas, parcels in atlases.items():
            if reason := too_many(parcels):
                maps.warn(f"{atlas} gets no matrix: {reason}.")
            else:
                _write_regions(maps, space, atlas, parcels, signals, test)
                matrices.append((space, atlas))
    if job.seeds:
        smooth = regress_out(percent_change(smooth_within(raw, maps.mask, job.settings.smoothing_mm), kept), nuisance)
    for seed in job.seeds:
        if not (voxels := _seed_voxels(maps, seed)).any():
            maps.warn(f"The seed {seed.text} gets no map: it lies outside the brain that this run shows.")
            continue
        (r,), (z,) = test.correlate(signals[:, voxels].mean(axis=1, keepdims=True), smooth)
        title, entities = f"the correlation with {seed.text}", {"seed": seed.label}
        about: dict[str, Any] = {"Seed": {key: value for key, value in vars(seed).items() if value}}
        maps.write_map(maps.volume(r), f"Pearson's r with {seed.text}.", {**entities, "stat": "correlation"}, **about)
        maps.write_scores(z, r, title, entities)
    record.save(bulk=[path], Freedom=test.freedom, Matrices=matrices, **maps.facts)


def _check_freedom(job: BoldJob, freedom: int) -> None:
    if freedom < 2:
        raise DataError(
            f"{job.source} is too short: its {job.timing.volumes} volumes leave {max(freedom, 0)} degree(s) of freedom "
            "once drift, moved volumes and trial types are modelled. Give a longer run."
        )


def check_design(job: BoldJob, task: Task, nuisance: Array) -> list[str]:
    """Refuse a design that cannot be fitted, and return warnings about a weak one."""
    _check_freedom(job, job.timing.volumes - len(task.events) - nuisance.shape[1])
    shares = distinct_shares(task_regressors(task.events, job.timing.times, job.settings), nuisance)
    for name in [name for name, share in shares.items() if share < 1e-3][:1]:
        raise DataError(
            f"{task.file}: the response to {name!r} cannot be told from drift, motion or the other trial types. "
            "Remove or merge it, or lower high_pass_hz under [fmri] if its blocks are long."
        )
    return [
        f"Drift, confounds and other trial types account for {1 - share:.0%} of the expected response to {name}, so "
        "little of it can be found. If its blocks are long, lower high_pass_hz under [fmri]."
        for name, share in shares.items()
        if share < _WEAK_SHARE
    ]


def analyse_task(job: BoldJob, task: Task) -> None:
    record, settings = job.record("task"), job.settings
    if record.is_current(_ingredients(job), task):
        return
    from bmcr_app.fmri.glm import fit_glm
    from bmcr_app.fmri.signals import percent_change, smooth_within

    maps, kept = _start_maps(job, record), job.record("realign").array("kept")
    nuisance, regressors = _nuisance(maps, kept), task_regressors(task.events, job.timing.times, settings)
    maps.facts["Warnings"] += check_design(job, task, nuisance.matrix)
    design = np.column_stack([*regressors.values(), nuisance.matrix])
    signals = smooth_within(read_rows(job.series, maps.mask.data).T, maps.mask, settings.smoothing_mm)
    signals = percent_change(signals, kept)
    about = maps.about("The design matrix, a row for each volume.")
    record.write_table(job.names.path("func", "design.tsv"), [*regressors, *nuisance.columns], design.tolist(), about)

    reach = 3 * max(settings.smoothing_mm, float(maps.mask.grid.spacing.min()))
    weights = np.array([[contrast.weights.get(name, 0.0) for name in regressors] for contrast in task.contrasts])
    fit = fit_glm(
        signals, design, weights, job.timing.repetition_s, lambda v: smooth_within(v[None], maps.mask, reach)[0]
    )
    courses = {}
    for contrast, effect, variance, z in zip(task.contrasts, fit.effect, fit.variance, fit.z, strict=True):
        entities = {"contrast": contrast.label}
        keys: dict[str, Any] = {"Weights": contrast.weights, "DegreesOfFreedom": fit.freedom}
        text = f"The effect of {contrast.text}, as the change that a long block would reach."
        maps.write_map(maps.volume(effect), text, {**entities, "stat": "effect"}, Units="percent", **keys)
        text = f"The variance of the effect of {contrast.text}."
        maps.write_map(maps.volume(variance), text, {**entities, "stat": "variance"}, Units="percent^2", **keys)
        if clusters := maps.write_scores(z, effect, contrast.text, entities):
            places = np.cumsum(maps.mask.data).reshape(maps.mask.data.shape)[tuple(clusters[0].voxels.T)] - 1
            mean = signals[:, places].mean(axis=1)
            betas = np.linalg.lstsq(design, mean, rcond=1e-10)[0]
            fitted = design[:, : len(regressors)] @ betas[: len(regressors)]
            courses[f"course{contrast.label}"] = [np.where(kept, mean - design @ betas + fitted, np.nan), fitted]
    record.write_arrays(**courses)
    record.save(Freedom=fit.freedom, **maps.facts)
