"""The part of a subject's page that holds an injection's streamlines against its tracer, and its methods text."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.diffusion.settings import AgreementSettings
from bmcr_app.io.bids.mri_outputs import AgreementFiles
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import MISSING, read_table
from bmcr_app.report import agreement as figures
from bmcr_app.report.links import View, file_link
from bmcr_app.report.page import Part, Picture

_HEADINGS = {
    "count": "Number compared",
    "with_tracer": "With tracer",
    "pearson": "Pearson r",
    "spearman": "Spearman ρ",
    "roc_auc": "Area under the ROC curve",
    "distance_roc_auc": "The same for distance alone",
    "average_precision": "Average precision",
}


@dataclass(frozen=True)
class StreamlinesInSpace:
    """`directions` is their density along each axis. Without streamlines there is none, and no `agreement`."""

    space: str
    main_atlas: str | None
    background: Path
    directions: Path | None
    agreement: AgreementFiles | None


def _by_level(path: Path) -> dict[str, dict[str, Array]]:
    """A table's numeric columns, for each level of comparison."""
    columns = read_table(path, ("level",)).columns
    levels = np.array(columns.pop("level"))
    columns.pop("distance", None)
    numbers = {name: np.array([np.nan if c == MISSING else float(c) for c in cells]) for name, cells in columns.items()}
    return {str(one): {name: own[levels == one] for name, own in numbers.items()} for one in dict.fromkeys(levels)}


def _cell(score: float) -> str:
    return MISSING if np.isnan(score) else f"{round(score, 2):,.7g}"


def _add_agreement(part: Part, files: AgreementFiles, background: Volume, main_atlas: str | None) -> None:
    scores, curves = _by_level(files.scores), _by_level(files.curves)
    text = (
        "Agreement of tractography with the tracer. Each point of the projection takes the commonest outcome along it: "
        "both (white), a false positive of tractography (orange), or a false negative (blue)."
    )
    part.pictures.append(Picture.of(figures.outcomes_figure(background, nifti.read_labels(files.outcomes)), text))
    shown = {level: curves[level] for level in ("voxel", main_atlas) if level in curves}
    text = (
        "How well streamline density predicts the presence of tracer. Left and middle: receiver operating "
        "characteristic (ROC) and precision–recall curves, for voxels and for regions. Right: the scores for voxels, "
        "by distance from the injection. Tractography is informative only if it does better than distance alone."
    )
    picture = Picture.of(figures.curves_figure(shown, scores["voxel"]), text, photo=False)
    part.pictures.append(picture.leading_to(file_link(files.scores)))
    part.files = [file_link(files.scores), file_link(files.curves)]
    over_all_distances = [[level, *(_cell(own[name][0]) for name in _HEADINGS)] for level, own in scores.items()]
    part.table = [["Voxels or atlas", *_HEADINGS.values()], *over_all_distances]


def streamlines_part(shown: StreamlinesInSpace, count: int, origin: str) -> Part:
    """`origin` names the tractogram, in words."""
    part = Part(f"Tractography of the injection in {shown.space}")
    part.view = View(shown.space, anatomy="background", signal=("density", "streamlines"))
    part.facts = {"Streamlines that touch the site": f"{count:,}, from {origin}"}
    background = nifti.read_volume(shown.background)
    if shown.directions:
        directions = nifti.read_volume(shown.directions, components=True)
        text = (
            "Summed projections of the density of these streamlines, on a logarithmic scale. Red is left–right, green "
            "anterior–posterior and blue dorsal–ventral."
        )
        part.pictures.append(Picture.of(figures.density_figure(background, directions), text))
    if shown.agreement:
        _add_agreement(part, shown.agreement, background, shown.main_atlas)
    return part


def streamlines_methods(origin: str, comparison: AgreementSettings | None, spacing_mm: float) -> str:
    """`comparison` is None where there was no tracer to compare with. `spacing_mm` is the tractography's."""
    selected = f"Streamlines that touched the injection site were selected from {origin}."
    if comparison is None:
        return selected
    return (
        f"{selected} They were compared with the tracer outside the site, by voxel after smoothing their density "
        f"(σ = {1000 * comparison.smoothing_mm(spacing_mm):g} µm). A voxel counted as labelled if its tracer density "
        f"reached {comparison.tracer_threshold:g}, and a region if it held {100 * comparison.least_share:g}% of all "
        "tracer."
    )
