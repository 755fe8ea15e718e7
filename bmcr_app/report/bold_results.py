"""The parts of a subject's page for activation, seed maps and functional connectivity."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.fmri.settings import FmriSettings
from bmcr_app.io.arrays import read_arrays
from bmcr_app.io.bids.mri_outputs import ClusterSummary, FunctionalMatrixFiles
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.matrices import read_matrix
from bmcr_app.io.tables.tabular import MISSING, Table, as_written, read_table
from bmcr_app.report import networks, time_courses, volumes
from bmcr_app.report.bold import CORRECTIONS, upright
from bmcr_app.report.links import file_link
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.registration import outlines_of
from bmcr_app.spaces.templates import Template, main_atlas

_MOST_CLUSTERS = 10
_MOST_MAPS = 12
_MOST_REGIONS = 6


@dataclass(frozen=True, eq=False)
class Underlay:
    """What maps are drawn on. `atlas` names their clusters, and `fit` puts a map of the space on the image's grid."""

    space: str
    image: Volume
    regions: Volume
    atlas: str | None = None
    fit: Callable[[Volume], Volume] = lambda volume: volume

    @classmethod
    def of_template(cls, template: Template, contrast: str) -> Underlay:
        image = nifti.read_volume(template.closest_image(contrast))
        return cls(template.name, image, outlines_of(template, image), main_atlas(template))

    @classmethod
    def of_run(cls, mean: Path, mask: Path) -> Underlay:
        def fit(volume: Volume) -> Volume:
            return upright(volume, labels=True)

        return cls("bold", upright(nifti.read_volume(mean)), fit(nifti.read_mask(mask)), fit=fit)


@dataclass(frozen=True)
class TaskResponses:
    """`file` holds, for each contrast, the adjusted and the fitted signal of its first cluster at these `times`."""

    file: Path
    times: Array
    events: Mapping[str, Array]

    def picture(self, label: str) -> Picture:
        measured, fitted = read_arrays(self.file)[f"course{label}"]
        figure = time_courses.response_figure(self.times, measured, fitted, self.events)
        text = (
            "The time course of the first cluster, after removal of drift and confounds, with the fitted model. If the "
            "model lags or leads the signal, change response_peak_s under [fmri]."
        )
        return Picture.of(figure, text, photo=False)


def _cluster_rows(table: Table, atlas: str | None, effect_heading: str) -> list[list[str]]:
    """The first clusters, named in one atlas."""
    cells = {
        "Cluster": table.columns["cluster"],
        "Peak (mm)": [", ".join(f"{value:z.1f}" for value in point) for point in table.points()],
        "z": [f"{value:.1f}" for value in table.numbers("peak_z")],
        effect_heading: [f"{value:.2f}" for value in table.numbers("effect")],
        "Volume (mm³)": [f"{value:,.1f}" for value in table.numbers("volume_mm3")],
    }
    rows = list(range(len(table)))
    if atlas:
        rows = [row for row in rows if table.columns["atlas"][row] == atlas]
        named = zip(table.columns["name"], table.columns["hemisphere"], strict=True)
        at_peak = [f"{as_written(name)} {side}" if side != MISSING else "none" for name, side in named]
        cells[f"{atlas} at the peak"] = at_peak
        listed = (as_written(text).split("; ") for text in table.columns["regions"])
        cells["Regions"] = ["; ".join(regions[:_MOST_REGIONS]) for regions in listed]
    return [list(cells), *([column[row] for column in cells.values()] for row in rows[:_MOST_CLUSTERS])]


def _map_part(found: ClusterSummary, thresholded: Path, underlay: Underlay, settings: FmriSettings) -> Part:
    is_task = found.kind == "contrast"
    part = Part(f"Activation: {found.title}" if is_task else f"Seed map: {found.title}")
    part.facts = {
        "Threshold": f"|z| ≥ {found.threshold:.2f}, for {CORRECTIONS[settings.correction]} {settings.alpha:g}",
        "Clusters": f"{found.count or 'none'} of at least {settings.min_cluster_mm3:g} mm³",
    }
    if not found.count:
        return part
    table = read_table(found.tables[underlay.space], "xyz")
    part.table = _cluster_rows(table, underlay.atlas, "Mean change (%)" if is_task else "Mean r")
    z, regions = underlay.fit(nifti.read_volume(thresholded)), underlay.regions
    box = bounding_box(regions.data > 0, np.array(regions.data.shape) // 12)
    figure = volumes.statistic_figure(underlay.image.crop(box), z.crop(box), regions.crop(box), table.points()[0])
    text = f"The thresholded z map in the space {underlay.space}, in three planes through the first cluster's peak."
    part.pictures = [Picture.of(figure, text)]
    part.files = [file_link(found.tables[underlay.space])]
    return part


def map_parts(
    clusters: Sequence[ClusterSummary],
    maps: Mapping[str, Mapping[str, Path]],
    underlay: Underlay,
    settings: FmriSettings,
    responses: TaskResponses | None = None,
) -> Iterator[Part]:
    """A part for each contrast or seed. `maps` lie in the underlay's space, by label and statistic."""
    for found in clusters[:_MOST_MAPS]:
        part = _map_part(found, maps[found.label]["thresholded"], underlay, settings)
        if responses and found.count:
            part.pictures.append(responses.picture(found.label))
        yield part
    if len(clusters) > _MOST_MAPS:
        text = f"This page shows {_MOST_MAPS} of {len(clusters)} maps. All of them are in the subject's folder func."
        yield Part("Further maps", paragraphs=[text])


def matrix_parts(
    matrices: Sequence[FunctionalMatrixFiles], main_atlases: Sequence[tuple[str, str | None]]
) -> Iterator[Part]:
    """A part for the main atlas of each output space, if it has a matrix."""
    for one in matrices:
        if (one.space, one.atlas) not in main_atlases:
            continue
        labels, matrix = read_matrix(one.correlation)
        text = (
            "Pearson correlations between regions, with the left hemisphere first. Homotopic pairs usually form a "
            "second diagonal. Grey regions were not imaged."
        )
        picture = Picture.of(networks.matrix_figure(matrix, labels, "Correlation"), text, photo=False)
        yield Part(
            f"Resting correlations: {one.atlas} in {one.space}", {}, [picture], files=[file_link(one.correlation)]
        )
