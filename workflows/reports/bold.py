"""The parts of a subject's page for a BOLD run, and its methods text."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.matrices import read_matrix
from bmcr_app.io.tables.tabular import MISSING, as_written, read_table
from bmcr_app.report import networks, time_courses, volumes
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.registration import outlines_of, quality_facts
from bmcr_app.spaces.midline import upright_grid
from bmcr_app.spaces.resample import resample, resample_labels
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.workflows.bold_jobs import BoldJob, CombinedJob
from bmcr_app.workflows.reports.methods import registration_sentence
from bmcr_app.workflows.steps.bold_preparing import confounds_of
from bmcr_app.workflows.steps.bold_registering import LOOKS_LIKE

LIU = (
    "Liu C, et al. (2018). A digital 3D atlas of the marmoset brain based on multi-modal MRI. NeuroImage 169: 106–116."
)
_MOST_CLUSTERS, _MOST_MAPS = 10, 12
_THRESHOLDS = {
    "fdr": "a false discovery rate of",
    "bonferroni": "a Bonferroni-corrected p of",
    "none": "an uncorrected p of",
}
_CONFOUNDS = {
    "motion": "the motion parameters",
    "motion_derivatives": "their changes",
    "white_matter": "the white matter's signal",
    "global_signal": "the global signal",
}


def _upright(volume: Volume, *, labels: bool = False) -> Volume:
    """A run is often oblique, and the figures cut along R, A and S."""
    grid = upright_grid(volume.grid, float(volume.grid.spacing.min()) / 2)
    return (resample_labels if labels else resample)(volume, grid)


def _middle(mask: Volume) -> Any:
    return mask.grid.to_world(np.argwhere(mask.data).mean(axis=0))


def _run_part(job: BoldJob) -> Part:
    confounds, kept, found = confounds_of(job), job.record("realign").array("kept"), job.record("confounds")
    mean, mask = nifti.read_volume(job.reference()), nifti.read_mask(job.mask())
    steps = confounds["framewise_displacement"][1:]
    facts = {
        "Run": f"{job.source.name}: {job.timing.volumes} volumes of {job.timing.repetition_s:g} s",
        "Voxels": f"{' × '.join(map(str, mean.grid.shape))} of {' × '.join(f'{s:.3g}' for s in mean.grid.spacing)} mm",
        "Motion between volumes": f"{steps.mean():.3f} mm on average, {steps.max():.3f} mm at most",
        "Volumes left out": f"{(~kept).sum()}, {job.record('realign').facts['Unsteady']} of them as not yet steady",
        "Brain analysed": f"{found.facts['VolumeMm3']:,.0f} mm³, by the {found.facts['MaskBasis']}",
        "Temporal signal to noise": f"{found.facts['MedianTsnr']:.0f} (median)",
        "Degrees of freedom left": str(job.record(job.analysis).facts["Freedom"]),
    }
    motion = time_courses.motion_figure(confounds, kept, found.array("carpet"), job.timing.repetition_s)
    outlined = volumes.mask_figure(_upright(mean), _upright(mask, labels=True), _middle(mask))
    pictures = [
        Picture.of(outlined, "The mean volume, with the brain that is analysed."),
        Picture.of(motion, "Motion, and the realigned signals. Stripes should fall on the volumes left out (red)."),
    ]
    return Part("BOLD run", facts, pictures)


def _registration_parts(job: BoldJob) -> Iterator[Part]:
    """The cuts go through what the run shows, which may be a thin slab."""
    text = "The run (top) and {} (bottom) under the latter's outlines, which should follow the same edges in both."
    if mri := job.mri:
        moved, image = nifti.read_volume(job.reference(mri.own)), nifti.read_volume(mri.image(mri.scans[0]))
        figure = volumes.registration_figure(moved, image, _within(nifti.read_mask(mri.mask), moved), ("BOLD", "MRI"))
        facts = quality_facts(job.record(f"register-{mri.own}").facts["Quality"])
        yield Part("BOLD on MRI", facts, [Picture.of(figure, text.format("the structural MRI"))])
    for space in job.output_spaces:
        moved, image = (
            nifti.read_volume(p) for p in (job.reference(space.name), space.template.closest_image(LOOKS_LIKE))
        )
        outlines = _within(outlines_of(space.template, image), moved)
        figure = volumes.registration_figure(moved, image, outlines, ("BOLD", space.name))
        quality = job.record(f"register-{space.anchor.name}").facts.get("Quality")
        facts = {"Route": "through the structural MRI"} if job.mri or not quality else quality_facts(quality)
        yield Part(f"BOLD in {space.name}", facts, [Picture.of(figure, text.format("the template"))])


def _within(outlines: Volume, moved: Volume) -> Volume:
    shown = outlines.data * (moved.data != 0)
    return outlines.with_data(shown) if shown.any() else outlines


def _cluster_table(job: BoldJob, entities: Mapping[str, str]) -> tuple[list[list[str]], Any]:
    """The first clusters, in the first output space and its main atlas, and the first one's peak."""
    space = next(iter(job.output_spaces), None)
    table = read_table(job.func("clusters.tsv", space.name if space else job.own, **entities), "xyz")
    atlas = space and main_atlas(space.template)
    rows = [row for row in range(len(table)) if not atlas or table.columns["atlas"][row] == atlas][:_MOST_CLUSTERS]
    cells = {
        "Cluster": table.columns["cluster"],
        "Peak (mm)": [", ".join(f"{value:z.1f}" for value in point) for point in table.points()],
        "z": [f"{value:.1f}" for value in table.numbers("peak_z")],
        "Mean change (%)" if job.task else "Mean r": [f"{value:.2f}" for value in table.numbers("effect")],
        "mm³": [f"{value:,.1f}" for value in table.numbers("volume_mm3")],
    }
    if atlas:
        named = zip(table.columns["name"], table.columns["hemisphere"], strict=True)
        cells[f"{atlas} at the peak"] = [
            f"{as_written(name)} {side}" if side != MISSING else "none" for name, side in named
        ]
        cells["Regions"] = ["; ".join(as_written(text).split("; ")[:6]) for text in table.columns["regions"]]
    return [list(cells), *([column[row] for column in cells.values()] for row in rows)], table.points()[0]


def _map_part(job: BoldJob, result: Mapping[str, Any]) -> Part:
    entities, settings = result["Entities"], job.settings
    part = Part(f"Activation: {result['Title']}" if job.task else f"Seed map: {result['Title']}")
    part.facts = {
        "Threshold": f"|z| ≥ {result['Threshold']:.2f}, for {_THRESHOLDS[settings.correction]} {settings.alpha:g}",
        "Clusters": f"{result['Clusters'] or 'none'} of at least {settings.min_cluster_mm3:g} mm³",
    }
    if not result["Clusters"]:
        return part
    part.table, peak = _cluster_table(job, entities)
    space = next(iter(job.output_spaces), None)
    z = nifti.read_volume(job.statmap(space.name if space else job.own, **entities, stat="z", desc="thresholded"))
    if space:
        image = nifti.read_volume(space.template.closest_image(LOOKS_LIKE))
        regions = outlines_of(space.template, image)
    else:
        image, z = _upright(nifti.read_volume(job.reference())), _upright(z, labels=True)
        regions = _upright(nifti.read_mask(job.mask()), labels=True)
    box = bounding_box(regions.data > 0, np.array(regions.data.shape) // 12)
    figure = volumes.statistic_figure(image.crop(box), z.crop(box), regions.crop(box), peak)
    part.pictures = [
        Picture.of(figure, f"z scores at the first cluster's peak, in space {space.name if space else job.own}.")
    ]
    if job.task and not isinstance(job, CombinedJob):
        measured, fitted = job.record("task").array(f"course{entities['contrast']}")
        figure = time_courses.response_figure(job.timing.times, measured, fitted, job.task.events)
        text = "The first cluster's signal, less drift and confounds. If the model lags or leads, set response_peak_s."
        part.pictures.append(Picture.of(figure, text, photo=False))
    return part


def _matrix_parts(job: BoldJob) -> Iterator[Part]:
    for space in job.output_spaces:
        path = job.func("relmat.tsv", space.name, atlas=(atlas := main_atlas(space.template)), stat="correlation")
        if atlas and path.is_file():
            labels, matrix = read_matrix(path)
            figure = networks.matrix_figure(matrix, labels, "Correlation")
            text = "Left regions come first. Homologous ones usually show as a second diagonal. Grey was not imaged."
            yield Part(f"Resting correlations: {atlas} in {space.name}", {}, [Picture.of(figure, text, photo=False)])


def result_parts(job: BoldJob) -> Iterator[Part]:
    results = job.record(job.analysis).facts["Results"]
    yield from (_map_part(job, result) for result in results[:_MOST_MAPS])
    if len(results) > _MOST_MAPS:
        yield Part("Further maps", paragraphs=[f"{len(results) - _MOST_MAPS} more lie in {job.series.parent.name}/."])
    if not job.task:
        yield from _matrix_parts(job)


def bold_parts(job: BoldJob) -> Iterator[Part]:
    yield _run_part(job)
    yield from _registration_parts(job)
    yield from result_parts(job)


def bold_methods(job: BoldJob) -> str:
    settings, facts = job.settings, job.record(job.analysis).facts
    sentences = [
        f"BOLD volumes were realigned rigidly{' and corrected for slice timing' * bool(job.timing.slices_s)}. "
        f"Those that had moved by more than {settings.max_displacement_mm:g} mm, or were not yet steady, were left out."
    ]
    if job.mri:
        sentences.append(f"The mean volume was registered to the structural MRI ({settings.to_anatomy}).")
    elif job.spaces:
        sentences.append(registration_sentence(job, "The mean volume"))
    removed = [f"drift below {settings.high_pass_hz:g} Hz" if settings.high_pass_hz else "a linear trend"]
    removed += [f"frequencies above {settings.low_pass_hz:g} Hz"] * facts["LowPass"]
    nuisance = ", ".join([*removed, *(_CONFOUNDS[kind] for kind in facts["Confounds"])])
    smoothed = f"smoothed by {settings.smoothing_mm:g} mm (FWHM)" if settings.smoothing_mm else "not smoothed"
    if job.task:
        sentences.append(
            f"Data were {smoothed} and fitted, with nilearn, by a general linear model with autoregressive noise. "
            f"Events were convolved with a double-gamma response (peak at {settings.response_peak_s:g} s, "
            f"undershoot at {settings.undershoot_peak_s:g} s). Nuisance regressors were: {nuisance}."
        )
    else:
        sentences.append(f"In one regression, with nilearn, resting data were cleaned of: {nuisance}.")
        if any(space.template.atlases for space in job.spaces):
            sentences.append("Regions' mean signals were correlated (Pearson) in the run's own space.")
        if facts["Results"]:
            sentences.append(f"Seeds were correlated with every voxel ({smoothed}), allowing for autocorrelation.")
    if facts["Results"]:
        sentences.append(
            f"Maps were thresholded two-sided at {_THRESHOLDS[settings.correction]} {settings.alpha:g}, with clusters "
            f"of at least {settings.min_cluster_mm3:g} mm³."
        )
    return " ".join(sentences)
