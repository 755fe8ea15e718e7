"""The analysis of one run: a general linear model for a task, and seed maps and region matrices for rest."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.fmri.design import task_regressors
from bmcr_app.fmri.seeds import Seed, voxels_in_regions, voxels_in_sphere
from bmcr_app.fmri.settings import FmriSettings
from bmcr_app.io.arrays import read_arrays
from bmcr_app.io.bids.bold import Timing, read_confounds
from bmcr_app.io.bids.mri_outputs import ClusterSummary, FunctionalMatrixFiles
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import read_rows, write_series
from bmcr_app.io.tables.matrices import column_keys, matrix_table
from bmcr_app.spaces.parcels import NODE_COLUMNS, node_labels, too_many
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.func.design import TaskDesign, check_design, check_freedom
from bmcr_app.workflows.func.statmaps import NamingSpace, Statmaps, StatmapWriter

if TYPE_CHECKING:
    from bmcr_app.fmri.nuisance import Nuisance
    from bmcr_app.fmri.rest import Correlator


class _AnalysisInputs(Inputs):
    series = File()
    mask = File()
    motion = File()
    still = traits.List(traits.Str, desc="the motion parameters that must not be regressed out")
    confounds = File(desc="the arrays of the confounds")
    confounds_table = File()
    timing = Value(Timing)
    settings = Value(FmriSettings, desc="the sidecars state them all")
    spaces = Value(list[NamingSpace], desc="the output spaces first")
    names = Value(Names)
    references = Value(dict[str, Path], nohash=True, desc="the image that sidecars name for each space")
    source = File(nohash=True, desc="the raw run, which messages name")


class _AnalysisResults(Results):
    maps = Value(Statmaps)
    clusters = Value(list[ClusterSummary])
    freedom = traits.Int(desc="the degrees of freedom that are left")
    confounds_removed = traits.List(traits.Str)
    low_passed = traits.Bool()


class _Analysis(ResumableInterface):
    def _writer(self, inputs: Any, record: Record, kind: str, *more_sources: Path) -> StatmapWriter:
        return StatmapWriter(
            step=self,
            record=record,
            names=inputs.names,
            kind=kind,
            home="bold",
            mask=nifti.read_mask(inputs.mask),
            spaces=inputs.spaces,
            references=inputs.references,
            sources=[inputs.series, inputs.confounds_table, *more_sources],
            settings=inputs.settings,
        )


def _nuisance(
    inputs: Any, kept: Array, kinds: Sequence[str], low_pass_hz: float = 0, trial_types: int = 0
) -> tuple[Nuisance, list[str]]:
    """As much as the run can afford of what the settings ask for, and warnings about the rest."""
    from bmcr_app.fmri.nuisance import nuisance_model

    still = tuple(inputs.still or ())
    columns = read_confounds(inputs.confounds)
    columns = {name: np.nan_to_num(column) for name, column in columns.items() if not name.startswith(still)}
    band = (inputs.settings.high_pass_hz, low_pass_hz)
    nuisance = nuisance_model(columns, kinds, kept, inputs.timing.repetition_s, band, trial_types)
    warnings = []
    if "white_matter" in kinds and "white_matter" not in columns:
        warnings.append("The white matter's signal is not removed: no template's mask places enough of it in the run.")
    if nuisance.unused:
        warnings.append(
            f"With {kept.sum()} usable volumes, too few degrees of freedom would be left, so the analysis goes "
            f"without {' and '.join(nuisance.unused)}. Its results are less reliable."
        )
    return nuisance, warnings


def _results(writer: StatmapWriter, nuisance: Nuisance, freedom: int, warnings: list[str]) -> dict[str, Any]:
    return {
        "maps": writer.maps,
        "clusters": writer.clusters,
        "freedom": freedom,
        "confounds_removed": nuisance.confounds,
        "low_passed": nuisance.low_passed,
        "warnings": warnings,
    }


class AnalyseTask(_Analysis):
    """Fit the general linear model of a task, and map each contrast."""

    version = 1
    title = "Fitting the task's linear model"

    class input_spec(_AnalysisInputs):
        task = Value(TaskDesign)

    class output_spec(_AnalysisResults):
        responses = File(desc="by contrast, the adjusted and the fitted signal of its first cluster")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        from bmcr_app.fmri.first_level import fit_first_level

        task, settings = inputs.task, inputs.settings
        writer = self._writer(inputs, record, "contrast", task.file)
        kept = read_arrays(inputs.motion)["kept"]
        nuisance, warnings = _nuisance(inputs, kept, settings.task_confounds, trial_types=len(task.events))
        regressors = task_regressors(task.events, inputs.timing.times, settings)
        warnings += check_design(inputs.source, task.file, regressors, nuisance.matrix)
        model = fit_first_level(
            read_rows(inputs.series, writer.mask.data).T,
            writer.mask,
            kept,
            regressors,
            nuisance.matrix,
            task.contrasts,
            repetition_s=inputs.timing.repetition_s,
            smoothing_mm=settings.smoothing_mm,
        )

        header, about = [*regressors, *nuisance.columns], writer.about("The design matrix, a row for each volume.")
        record.write_table(Output.DESIGN_MATRIX.path(inputs.names), header, model.design.tolist(), about)
        fit, responses = model.fit, {}
        for contrast, effect, variance, z in zip(task.contrasts, fit.effect, fit.variance, fit.z, strict=True):
            keys = {"Weights": contrast.weights, "DegreesOfFreedom": fit.freedom}
            text = f"The effect of {contrast.text}, as the change that a long block would reach."
            writer.write_map(contrast.label, "effect", effect, text, Units="percent", **keys)
            text = f"The variance of the effect of {contrast.text}."
            writer.write_map(contrast.label, "variance", variance, text, Units="percent^2", **keys)
            if clusters := writer.write_z(contrast.label, z, effect, contrast.text):
                responses[f"course{contrast.label}"] = model.adjusted_response(clusters[0].voxels)
        return _results(writer, nuisance, fit.freedom, warnings) | {"responses": record.write_arrays(**responses)}


def _seed_voxels(writer: StatmapWriter, seed: Seed) -> Array:
    """Points are given in the first space, and an atlas is that of the first space that has it."""
    if seed.point:
        space = writer.spaces[0].name if writer.spaces else writer.home
        centre = writer.pairs[space].inverse().transform_points(seed.point)
        return voxels_in_sphere(writer.mask, centre, writer.settings.seed_radius_mm)
    parcels = next(atlases[seed.atlas] for atlases in writer.parcels.values() if seed.atlas in atlases)
    return voxels_in_regions(writer.mask, parcels, seed)


def _write_denoised(writer: StatmapWriter, signals: Array, repetition_s: float, freedom: int) -> Path:
    from bmcr_app.fmri.masks import unmask

    path = Output.BOLD_DENOISED.path(writer.names, space=writer.home)
    volumes = (unmask(writer.mask, row).data for row in signals)
    write_series(path, writer.mask.grid, len(signals), volumes, seconds=repetition_s)
    writer.record.keep(path)
    text = "The cleaned run, not smoothed. Volumes left out are 0."
    about = writer.about(text, Units="percent", DegreesOfFreedom=freedom)
    about |= {"RepetitionTime": repetition_s, "TaskName": writer.names.entities["task"], "SkullStripped": True}
    writer.record.describe(path, about)
    return path


def _write_regions(
    writer: StatmapWriter, space: str, atlas: str, signals: Array, kept: Array, test: Correlator, repetition_s: float
) -> FunctionalMatrixFiles:
    """The regions of one atlas, their mean signals, and the correlations between those."""
    from bmcr_app.fmri.rest import region_means

    record, parcels = writer.record, writer.parcels[space][atlas]
    labels, columns = node_labels(parcels.nodes), parcels.columns()
    means = region_means(signals, parcels.numbers.data[writer.mask.data], len(labels))
    r, z = test.correlate(means, means)
    np.fill_diagonal(z, np.nan)

    def path(output: Output, stat: str | None = None) -> Path:
        return output.path(writer.names, space=space, atlas=atlas, stat=stat)

    def write_matrix(stat: str, matrix: Array, text: str) -> Path:
        about = writer.about(f"{text} between regions. What was not imaged is n/a.")
        return record.write_table(path(Output.FUNCTIONAL_MATRIX, stat), *matrix_table(labels, matrix), about)

    about = writer.about(f"The regions of {atlas} in this run.", **column_keys(NODE_COLUMNS))
    record.write_table(path(Output.FUNCTIONAL_NODES), list(columns), zip(*columns.values(), strict=True), about)
    text = "Each region's cleaned signal. Volumes that are left out, and regions that were not imaged, are n/a."
    about = writer.about(text, Units="percent", SamplingFrequency=1 / repetition_s)
    record.write_table(path(Output.REGION_SIGNALS), labels, np.where(kept[:, None], means, np.nan).tolist(), about)
    return FunctionalMatrixFiles(
        space,
        atlas,
        correlation=write_matrix("correlation", r, "Pearson's r"),
        z=write_matrix("z", z, "The z score of the correlation"),
    )


class AnalyseRest(_Analysis):
    """Denoise a resting run, and correlate its regions with each other and its seeds with every voxel."""

    version = 1
    title = "Computing resting-state correlations"

    class input_spec(_AnalysisInputs):
        seeds = Value(list[Seed])

    class output_spec(_AnalysisResults):
        denoised = File()
        matrices = Value(list[FunctionalMatrixFiles])

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        from bmcr_app.fmri.rest import Correlator, regress_out
        from bmcr_app.fmri.signals import percent_change, smooth_within

        settings, timing = inputs.settings, inputs.timing
        writer = self._writer(inputs, record, "seed")
        kept = read_arrays(inputs.motion)["kept"]
        nuisance, warnings = _nuisance(inputs, kept, settings.rest_confounds, settings.low_pass_hz)
        test = Correlator(nuisance.matrix)
        check_freedom(inputs.source, timing.volumes, test.freedom)
        raw = read_rows(inputs.series, writer.mask.data).T
        signals = regress_out(percent_change(raw, kept), nuisance.matrix)
        denoised = _write_denoised(writer, signals, timing.repetition_s, test.freedom)

        matrices = []
        for space, atlases in writer.parcels.items():
            for atlas, parcels in atlases.items():
                if reason := too_many(parcels):
                    warnings.append(f"{atlas} gets no matrix: {reason}.")
                else:
                    matrices.append(_write_regions(writer, space, atlas, signals, kept, test, timing.repetition_s))

        if inputs.seeds:
            smoothed = smooth_within(raw, writer.mask, settings.smoothing_mm)
            smoothed = regress_out(percent_change(smoothed, kept), nuisance.matrix)
        for seed in inputs.seeds:
            voxels = _seed_voxels(writer, seed)
            if not voxels.any():
                warnings.append(f"The seed {seed.text} gets no map: it lies outside the brain that this run shows.")
                continue
            (r,), (z,) = test.correlate(signals[:, voxels].mean(axis=1, keepdims=True), smoothed)
            described = {key: value for key, value in vars(seed).items() if value}
            writer.write_map(seed.label, "correlation", r, f"Pearson's r with {seed.text}.", Seed=described)
            writer.write_z(seed.label, z, r, f"the correlation with {seed.text}")
        return _results(writer, nuisance, test.freedom, warnings) | {"denoised": denoised, "matrices": matrices}
