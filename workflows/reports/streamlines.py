"""The part of a subject's page that holds an injection's streamlines against its tracer."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import MISSING, read_table
from bmcr_app.report import agreement as figures
from bmcr_app.report.page import Part, Picture
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.workflows.diffusion_jobs import DwiJob, StreamlineJob
from bmcr_app.workflows.jobs import Space
from bmcr_app.workflows.steps.agreement import smoothing_mm

_SHOWN = {
    "count": "Compared",
    "with_tracer": "With tracer",
    "pearson": "Pearson",
    "spearman": "Spearman",
    "roc_auc": "ROC area",
    "distance_roc_auc": "ROC area of distance alone",
    "average_precision": "Average precision",
}


def _origin(job: StreamlineJob) -> str:
    return "the subject's own tractogram" if isinstance(job.source, DwiJob) else f"the tractogram of {job.source.name}"


def _by_level(path: Path) -> dict[str, dict[str, Array]]:
    """A table's numeric columns, for each level of comparison."""
    columns = read_table(path, ("level",)).columns
    levels = np.array(columns.pop("level"))
    columns.pop("distance", None)
    numbers = {name: np.array([np.nan if c == MISSING else float(c) for c in cells]) for name, cells in columns.items()}
    return {str(one): {name: own[levels == one] for name, own in numbers.items()} for one in dict.fromkeys(levels)}


def _add_comparison(part: Part, job: StreamlineJob, space: Space) -> None:
    scores, curves = (_by_level(job.agreement(space, ending)) for ending in ("scores.tsv", "curves.tsv"))
    background = nifti.read_volume(job.tracer.path("background", space.name))
    outcomes = nifti.read_labels(job.agreement(space, "agreement.nii.gz"))
    text = "Along each line of sight: where both run, and tractography's false positives and false negatives."
    part.pictures.append(Picture.of(figures.outcomes_figure(background, outcomes), text))
    shown = {level: curves[level] for level in ("voxel", main_atlas(space.template)) if level in curves}
    text = "Streamlines as a test for tracer, by voxel and by region; and by voxel at each distance from the injection."
    part.pictures.append(Picture.of(figures.curves_figure(shown, scores["voxel"]), text, photo=False))
    part.table = [["By", *_SHOWN.values()]] + [
        [level, *(MISSING if np.isnan(own[name][0]) else f"{round(own[name][0], 2):,.7g}" for name in _SHOWN)]
        for level, own in scores.items()
    ]


def streamline_parts(job: StreamlineJob) -> Iterator[Part]:
    count = job.record("select").facts["Count"]
    for space in job.output_spaces if count else ():
        background = nifti.read_volume(job.tracer.path("background", space.name))
        directions = nifti.read_volume(job.density(space, "streamlineDirection"), components=True)
        text = "Their density along each line of sight. Red runs left to right, green front to back, blue up and down."
        picture = Picture.of(figures.density_figure(background, directions), text)
        facts = {"Streamlines that touch the site": f"{count:,}, from {_origin(job)}"}
        part = Part(f"Tractography of the injection in {space.name}", facts, [picture])
        if job.tracer.has("tracer"):
            _add_comparison(part, job, space)
        yield part


def streamline_methods(job: StreamlineJob) -> str:
    settings = job.run.config.tractography
    text = f"Streamlines that touched the injection site were selected from {_origin(job)}."
    if job.tracer.has("tracer") and job.output_spaces:
        text += (
            " They were compared with the tracer outside the site, by voxel after smoothing their density "
            f"(σ = {1000 * smoothing_mm(job):g} µm). A voxel had tracer from a density of "
            f"{settings.tracer_threshold:g}, and a region from {100 * settings.least_share:g}% of all tracer."
        )
    return text
