"""The outputs of a `cells` channel in the slab of `slab_study`, from cells that are put at known places."""

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.histology.retrograde.cell_table import CellTable
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.spaces.itk import write_transform
from bmcr_app.spaces.transforms import Linear, Transform
from bmcr_app.stpt.cell_merging import Sampling
from bmcr_app.workflows import cell_tables
from bmcr_app.workflows.cell_atlases import CellAtlases
from bmcr_app.workflows.config import load_config
from bmcr_app.workflows.engine import Record
from bmcr_app.workflows.registration import Route
from bmcr_app.workflows.run import Run
from bmcr_app.workflows.tracer.cell_counting import CountedCells
from bmcr_app.workflows.tracer.cell_mapping import MapLabelledCells
from support import slab_study as slab


def _places(area, side, count):
    """Those of area 0 lie in the white matter, next to the cortex."""
    inside = slab.region(area, side) if area else np.roll(slab.region(5, side), -1, axis=2) & (slab.AREAS == 0)
    return np.resize(slab.POINTS[inside], (count, 3))


def map_slab_cells(out, template, case, numbers, in_site=None, sampled=0.3):
    """`numbers` and `in_site` are by area and side. A case of area 0 has no site. Returns the template's points."""
    names = Names(out, {"sub": case.label, "sample": "brain"}).of_channel("Fos")
    scaling, legs = np.diag([case.scale] * 3 + [1]), (names.xfm("2PE", "Slab"), names.xfm("Slab", "2PE"))
    for path, matrix in zip(legs, (scaling, np.linalg.inv(scaling)), strict=True):
        if not path.exists():
            write_transform(path, Transform((Linear(matrix),)))
    table, coverage = (kind.path(names, space="2PE") for kind in (Output.LABELLED_CELLS, Output.LABELLED_COVERAGE))
    nifti.write_volume(coverage, Volume(case.coverage, scaling @ slab.AFFINE))

    points = np.concatenate([_places(*region, count) for region, count in numbers.items()])
    inside = np.concatenate([np.arange(count) < (in_site or {}).get(region, 0) for region, count in numbers.items()])
    columns = {"tracer": np.full(len(points), "Fos"), "in_site": np.where(inside, "yes", "no")}
    records = out / ".work" / case.label
    arrays = cell_tables.keep_cells(Record(records / "merge.json"), CellTable(case.scale * points, columns))
    MapLabelledCells(
        Run(out.parent / "bids", out, out / ".work", load_config(None)),
        records / "cells.json",
        cells=CountedCells("Fos", table, arrays, coverage, Sampling(sampled, 1 / sampled), np.array([0, 0.05, 0])),
        centre=case.scale * case.centre if case.area else None,
        route=Route("Slab", "Slab", template.grid, [legs], None, template.reference),
        atlases=CellAtlases.of(template),
        names=names,
    ).execute()
    return points
