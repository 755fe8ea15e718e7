"""The atlases of the output spaces, pulled back into an acquisition's own space."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.label_tables import write_label_table
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.workflows.jobs import Job, Space


def own_atlases(job: Job) -> dict[str, Space]:
    """The space that each atlas is taken from: of two with one name, the first."""
    return {name: space for space in reversed(job.spaces) for name in space.template.atlases}


def write_own_atlases(job: Job, datatype: str, reference: Path) -> None:
    """On the grid of `reference`, an image in the job's own space."""
    record, grid, sources = job.record("atlases"), nifti.read_grid(reference), own_atlases(job)
    if record.is_current(grid, [(job.journey(space), space.template.atlases) for space in job.spaces]):
        return
    for space in job.spaces:
        atlases = {name: space.template.atlas(name) for name, source in sources.items() if source is space}
        if not atlases:
            continue
        pair = job.transforms(space)
        pulled = {name: np.empty(grid.shape, atlas.labels.data.dtype) for name, atlas in atlases.items()}
        for rows, slab in grid.slabs():
            points = pair.transform_points(slab.points())
            for name, atlas in atlases.items():
                pulled[name][rows] = sample_nearest(atlas.labels, points)
        for name, atlas in atlases.items():
            text = f"The atlas {name} of {space.name}, pulled back."
            about = job.about(text, [space.template.atlases[name][0]], reference)
            image, table = (job.names.path(datatype, f"dseg.{e}", space=job.own, atlas=name) for e in ("nii.gz", "tsv"))
            record.write_volume(image, Volume(pulled[name], grid.affine), about)
            names = {index: atlas.name_of(index) for index in np.unique(pulled[name]).tolist() if index}
            write_label_table(table, replace(atlas.table, names=names | atlas.names))
            record.keep(table)
    record.save()
