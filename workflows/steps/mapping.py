"""A two-photon series in an output space: maps, cells and region tables."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.connectivity.regions import COLUMNS, TracerMaps, region_tables
from bmcr_app.cortex.files.store import flatmap_files
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import read_table
from bmcr_app.spaces.resample import Resampler
from bmcr_app.spaces.stereotaxic import stereotaxic_keys, stereotaxic_matrix
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.workflows.jobs import Space, TracerJob
from bmcr_app.workflows.records import Record
from bmcr_app.workflows.steps.flatmaps import cortical_places, flatmaps_of, has_flatmaps
from bmcr_app.workflows.steps.registering import write_chain
from bmcr_app.workflows.steps.segmenting import read_cells, read_site

_RESULTS = ("assemble", "coverage", "maps", "site")


def _about(job: TracerJob, space: Space, native: Path) -> dict[str, Any]:
    """The native file's sidecar, rewritten for the output space."""
    keys = read_json(sidecar_of(native))
    sources = [native, job.names.xfm(job.own, space.name)]
    return {**keys, **job.about(keys["Description"], sources, space.template.reference)}


def _carry_cells(job: TracerJob, space: Space, pair: TransformPair, record: Record) -> None:
    table = read_table(job.path("cells"), "xyz")
    points = pair.transform_points(table.points())
    columns: dict[str, Any] = {**table.columns, **dict(zip("xyz", points.T, strict=True))}
    if has_flatmaps(job, space):
        columns |= cortical_places(space.template, points, flatmaps_of(space.template)).columns()
    rows = zip(*columns.values(), strict=True)
    record.write_table(job.path("cells", space.name), list(columns), rows, _about(job, space, job.path("cells")))


def carry_maps(job: TracerJob, space: Space) -> None:
    record = job.record(f"carry-{space.name}")
    if record.is_current(
        job.digests(*_RESULTS),
        job.journey(space),
        space.template.midline,
        flatmap_files(space.template),
        stereotaxic_matrix(space.template),
    ):
        return
    pair, coverage = job.transforms(space), nifti.read_volume(job.path("coverage"))
    write_chain(job, space, pair, coverage.grid, record)
    resampler = Resampler(coverage, space.template.grid, pair.moving_to_fixed)
    record.write_volume(job.path("coverage", space.name), resampler.coverage, _about(job, space, job.path("coverage")))
    for what in (*job.stack.roles, *("density", "intensity") * job.has("tracer")):
        carried = resampler.mean(nifti.read_volume(job.path(what)))
        record.write_volume(job.path(what, space.name), carried, _about(job, space, job.path(what)))
    facts: dict[str, Any] = {}
    if site := read_site(job):
        about = _about(job, space, job.path("site"))
        if (centre := job.record("site").facts["Centre"]) is not None:
            facts["Centre"] = pair.transform_points(centre)
            facts["Hemisphere"] = "LR"[int(facts["Centre"][0] >= space.template.midline)]
            facts |= stereotaxic_keys(space.template, facts["Centre"])
        record.write_volume(job.path("site", space.name), resampler.mask(site), {**about, **facts})
    if job.has_site and job.path("cells").exists():
        _carry_cells(job, space, pair, record)
    record.save(**facts)


def measure_regions(job: TracerJob, space: Space) -> None:
    record, template = job.record(f"regions-{space.name}"), space.template
    if record.is_current(job.digests(*_RESULTS), job.journey(space), template.atlases, template.midline):
        return
    measured = ("coverage", "density", "intensity")
    coverage, density, intensity = (nifti.read_volume(job.path(what)) for what in measured)
    maps = TracerMaps(coverage, density, intensity, read_site(job), read_cells(job))
    atlases = {name: template.atlas(name) for name in template.atlases}
    columns = {name: {"Description": text} for name, text in COLUMNS.items()}
    for name, rows in region_tables(maps, atlases, job.transforms(space), template.midline).items():
        text = "Tracer by region, measured in the subject's own space. What was not imaged is n/a."
        about = job.about(text, [*map(job.path, measured), template.atlases[name][0]], template.reference, **columns)
        record.write_table(job.region_table(space.name, name), list(COLUMNS), rows, about)
    record.save()


def read_regions(path: Path) -> list[dict[str, Any]]:
    """A region table's rows, with numbers as floats and n/a as NaN."""
    columns = read_table(path, list(COLUMNS)).columns
    values = {
        name: cells if name in ("name", "hemisphere") else [np.nan if cell == "n/a" else float(cell) for cell in cells]
        for name, cells in columns.items()
    }
    return [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]
