"""The streamlines that touch an injection site, and their maps and tables in each space.

They are held in the microscopy's space and travel on with its transforms, so they meet the tracer wherever it goes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bmcr_app.connectivity import streamline_regions
from bmcr_app.core.binning import average_onto
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.files import store
from bmcr_app.cortex.stacks import make_stacks
from bmcr_app.diffusion import tracking
from bmcr_app.diffusion.selection import select_streamlines
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import read_streamlines, write_streamlines
from bmcr_app.spaces.apply_transform import transform_streamlines
from bmcr_app.spaces.resample import resample
from bmcr_app.workflows.diffusion_jobs import DwiJob, StreamlineJob, workdir_for
from bmcr_app.workflows.jobs import Space
from bmcr_app.workflows.records import stamps
from bmcr_app.workflows.steps.flatmaps import STREAMLINE_DENSITY, flatmaps_of, write_stacks

_FEW = 100


def _site(job: StreamlineJob) -> Volume:
    return nifti.read_mask(job.tracer.path("site"), allow_empty=True)


def _origin(job: StreamlineJob) -> list[Any]:
    if isinstance(job.source, DwiJob):
        return [*job.source.digests("tractogram", job.source.registration_of(job.tracer))]
    return [stamps([job.tractogram]), job.tracer.journey(job.source)]


def select(job: StreamlineJob) -> None:
    record, tracer = job.record("select"), job.tracer
    if record.is_current(tracer.digests("site"), _origin(job)):
        return
    site, tracked, pair = _site(job), nifti.read_mask(job.tracked_mask), job.to_source()
    spacing, found = float(tracked.grid.spacing.min()), site.data.any()
    grid = nifti.read_grid(tracer.path("background")).no_finer_than(spacing)
    record.write_volume(record.own_file(".nii.gz"), resample(tracked, grid, pair.fixed_to_moving))
    with workdir_for(job.run, job.label, "select") as workdir:
        count = write_streamlines(job.selected, select_streamlines(workdir, job.tractogram, site, pair, spacing))
    record.keep(job.selected)
    sources = [job.tractogram, tracer.path("site")]
    about = job.about("The streamlines that touch the injection site.", sources, tracer.path("background"), Count=count)
    record.describe(job.selected, about)
    warnings = []
    if not count:
        warnings.append(f"There are no streamline maps: {'none touches the site' if found else 'no site was found'}.")
    elif count < _FEW:
        warnings.append(f"Only {count} streamlines touch the injection site. Raise streamlines under [tractography].")
    record.save(Count=count, SpacingMm=spacing, Warnings=warnings)


def tracked_share(job: StreamlineJob) -> Volume:
    """In the microscopy's space: the share of each voxel that lies in the brain that was tracked."""
    return nifti.read_volume(job.record("select").own_file(".nii.gz"))


def map_streamlines(job: StreamlineJob, space: Space) -> None:
    record, template = job.record(f"carry-{space.name}"), space.template
    if record.is_current(job.digests("select"), job.tracer.journey(space), store.flatmap_files(template)):
        return
    if count := job.record("select").facts["Count"]:
        carried = job.dwi_path("tractogram.tck", space=space.name, desc="injection")
        transform_streamlines(job.selected, carried, job.tracer.transforms(space).fixed_to_moving)
        record.keep(carried)
        sources = [job.selected, job.names.xfm(job.own, space.name)]
        text = "The streamlines that touch the injection site."
        record.describe(carried, job.about(text, sources, template.reference, Count=count))
        text, unit = STREAMLINE_DENSITY
        for desc, more in (("streamlineDirection", " A vector this long along R, A and S."), ("streamline", "")):
            with workdir_for(job.run, job.label, space.name) as workdir:
                density = tracking.length_density(workdir, carried, template.grid, by_direction=desc != "streamline")
            np.divide(density.data, count, out=density.data)
            about = job.about(text + more, [carried], template.reference, Units=unit, Count=count)
            record.write_volume(job.density(space, desc), density, about)
        for flatmap in flatmaps_of(template) if store.stored_flatmaps(template) else ():
            stacks = make_stacks({"streamlineDensity": density}, flatmap).values
            write_stacks(job.tracer, space, flatmap.hemi, stacks, [job.density(space)], record)
    record.save()


def measure_regions(job: StreamlineJob, space: Space) -> None:
    record, template, tracer = job.record(f"regions-{space.name}"), space.template, job.tracer
    if record.is_current(job.digests("select"), tracer.journey(space), template.atlases, template.midline):
        return
    if count := job.record("select").facts["Count"]:
        tracked = tracked_share(job)
        with workdir_for(job.run, job.label, f"regions-{space.name}") as workdir:
            density = tracking.length_density(workdir, job.selected, tracked.grid)
        tables = streamline_regions.streamline_tables(
            read_streamlines(job.selected),
            density.with_data(density.data / count),
            tracked,
            average_onto(_site(job), tracked.grid),
            {name: template.atlas(name) for name in template.atlases},
            tracer.transforms(space),
            template.midline,
        )
        columns: dict[str, Any] = {name: {"Description": text} for name, text in streamline_regions.COLUMNS.items()}
        for name, rows in tables.items():
            text = "The injection's streamlines by region, measured in the subject's own space."
            about = job.about(text, [job.selected, template.atlases[name][0]], template.reference, **columns)
            record.write_table(job.region_table(space, name), list(columns), rows, {**about, "Count": count})
    record.save()
