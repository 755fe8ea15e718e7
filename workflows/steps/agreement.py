"""An injection's streamlines against its tracer, by voxel and by region."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from bmcr_app.connectivity.agreement import COLUMNS, CURVE_COLUMNS, OUTCOMES, TracerAgreement
from bmcr_app.core.binning import average_onto
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import MISSING, read_table
from bmcr_app.spaces.resample import resample, resample_labels
from bmcr_app.workflows.diffusion_jobs import StreamlineJob
from bmcr_app.workflows.jobs import Space
from bmcr_app.workflows.steps.streamlines import tracked_share


def smoothing_mm(job: StreamlineJob) -> float:
    """Streamlines are a finite sample of thin lines, and are registered to the tracer within about half a voxel."""
    given = job.run.config.tractography.smoothing_um
    return round(job.record("select").facts["SpacingMm"] / 2, 6) if given is None else given / 1000


def _by_voxel(job: StreamlineJob, space: Space, centre: Array) -> tuple[TracerAgreement, Volume]:
    """The comparison, and the voxels that it holds. They are as large as the tractography's own."""
    settings, tracer = job.run.config.tractography, job.tracer
    grid = space.template.grid.no_finer_than(job.record("select").facts["SpacingMm"])
    paths = (*(tracer.path(what, space.name) for what in ("density", "coverage", "site")), job.density(space))
    density, imaged, site, streamlines = (average_onto(nifti.read_volume(path), grid).data for path in paths)
    streamlines = ndimage.gaussian_filter(streamlines, smoothing_mm(job) / grid.spacing)
    tracked = resample(tracked_share(job), grid, tracer.transforms(space).moving_to_fixed).data
    used = (imaged > 0.5) & (tracked > 0.5) & (site == 0)
    passing = streamlines[used] * grid.voxel_volume ** (2 / 3)
    distances = np.linalg.norm(grid.to_world(np.argwhere(used)) - centre, axis=1)
    reached = density[used] >= settings.tracer_threshold, passing >= settings.least_share
    return TracerAgreement("voxel", density[used], streamlines[used], *reached, distances), Volume(used, grid.affine)


def _shares(path: Path) -> dict[tuple[int, str], float]:
    table = read_table(path, ("index", "hemisphere", "share"))
    rows = zip(table.integers("index").tolist(), table.columns["hemisphere"], table.columns["share"], strict=True)
    return {(index, side): float(share) for index, side, share in rows if share != MISSING}


def _distances(labels: Volume, midline: float, centre: Array) -> dict[tuple[int, str], float]:
    """From the injection to each region's centre of mass."""
    points = labels.grid.to_world(np.argwhere(labels.data))
    codes, region = np.unique(
        2 * labels.data[labels.data != 0].astype(int) + (points[:, 0] >= midline), return_inverse=True
    )
    centres = np.column_stack([np.bincount(region, axis) for axis in points.T]) / np.bincount(region)[:, None]
    keys = [(code // 2, "LR"[code % 2]) for code in codes.tolist()]
    return dict(zip(keys, np.linalg.norm(centres - centre, axis=1), strict=True))


def _by_region(job: StreamlineJob, space: Space, voxels: Volume, centre: Array) -> Iterator[TracerAgreement]:
    least = job.run.config.tractography.least_share
    for atlas in space.template.atlases:
        labels = resample_labels(space.template.atlas(atlas).labels, voxels.grid)
        tables = _shares(job.tracer.region_table(space.name, atlas)), _shares(job.region_table(space, atlas))
        distances = _distances(labels, space.template.midline, centre)
        regions = [region for region in distances if all(region in table for table in tables)]
        tracer, streamlines, far = (np.array([own[region] for region in regions]) for own in (*tables, distances))
        yield TracerAgreement(atlas, tracer, streamlines, tracer >= least, streamlines >= least, far)


def compare(job: StreamlineJob, space: Space) -> None:
    record, settings = job.record(f"agreement-{space.name}"), job.run.config.tractography
    steps, thresholds = (f"carry-{space.name}", f"regions-{space.name}"), ("tracer_threshold", "least_share")
    parameters = {name: getattr(settings, name) for name in thresholds} | {"smoothing_um": 1000 * smoothing_mm(job)}
    if record.is_current(job.digests("select", *steps), job.tracer.digests(*steps), parameters):
        return
    if not job.record("select").facts["Count"]:
        record.save()
        return
    centre = np.array(job.tracer.record(steps[0]).facts["Centre"])
    by_voxel, voxels = _by_voxel(job, space, centre)
    comparisons = [by_voxel, *_by_region(job, space, voxels, centre)]
    sources = [job.tracer.path("density", space.name), job.density(space)]

    def about(text: str, **keys: Any) -> dict[str, Any]:
        return job.about(text, sources, space.template.reference, Parameters=parameters, **keys)

    outcomes = np.zeros(voxels.data.shape, np.uint8)
    outcomes[voxels.data] = by_voxel.outcomes
    keys = about("Where tracer and streamlines agree, on voxels as large as the tractography's.", Levels=OUTCOMES)
    record.write_volume(job.agreement(space, "agreement.nii.gz"), voxels.with_data(outcomes), keys)
    scores = [row for comparison in comparisons for row in comparison.rows()]
    curves = [row for comparison in comparisons for row in comparison.curve()]
    for ending, columns, rows, text in (
        ("scores.tsv", COLUMNS, scores, "Tractography against tracer, by distance from the injection."),
        ("curves.tsv", CURVE_COLUMNS, curves, "ROC and precision-recall curves of tractography against tracer."),
    ):
        described = {name: {"Description": meaning} for name, meaning in columns.items()}
        record.write_table(job.agreement(space, ending), list(columns), rows, about(text, **described))
    empty = "No voxel has both microscopy and tractography, so they are not compared. Check their registration."
    record.save(Warnings=[] if voxels.data.any() else [empty])
