"""The steps that carry the Marmoset Brain Connectivity Atlas's injections and cells into linked spaces."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.cortex.cells import cell_density_stack
from bmcr_app.histology.retrograde.areas import CellLocations, CellLocator
from bmcr_app.histology.retrograde.cell_table import CellTable
from bmcr_app.histology.retrograde.density import density_map
from bmcr_app.io.bids.names import Names, file_name
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.plots.mbca import AtlasCells, AtlasInjection
from bmcr_app.io.plots.plotted import tracer_label
from bmcr_app.spaces.stereotaxic import stereotaxic_columns
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.workflows import cell_tables
from bmcr_app.workflows.cell_atlases import CellAtlases
from bmcr_app.workflows.engine import (
    Inputs,
    ManyFiles,
    Record,
    ReleasedRecord,
    ResumableInterface,
    Value,
    released,
    traits,
)
from bmcr_app.workflows.registration import Leg

NAME = "Marmoset Brain Connectivity Atlas"
CREDIT = {"License": "CC BY-SA 4.0", "SourceDatasets": [{"URL": "https://www.marmosetbrain.org"}]}
SPACINGS_UM = (100, 400)
_SIDE = "L"


class _AtlasInputs(Inputs):
    origin = traits.Str(mandatory=True, desc="the name of the Atlas's own template")
    legs = Value(Sequence[Leg], desc="from there to the space")
    atlases = Value(CellAtlases)
    load = Value(
        Callable[[], tuple[TransformPair, CellLocator]],
        nohash=True,
        desc="reads those legs and atlases, once for all injections",
    )


class _AtlasStep(ResumableInterface):
    def _about(self, inputs: Any, text: str, **more: Any) -> dict[str, Any]:
        template = inputs.atlases.template
        reference = f"{template.folder.name}/{template.reference.name}"
        return {"Description": text, "Sources": [NAME], "SpatialReference": reference, **CREDIT, **more}

    def _write_table(self, inputs: Any, record: Record, path: Path, cells: CellTable, text: str) -> CellLocations:
        _, locator = inputs.load()
        locations = locator.locate(cells.points, _SIDE)
        about = self._about(inputs, f"{text} The Atlas gives every case as a left hemisphere.", Atlas=locator.main)
        cell_tables.write_columns(record, path, cells.ordered_columns(locator.columns(locations)), about)
        return locations

    def _adopted(self, inputs: Any, old: ReleasedRecord, imported: object) -> dict[str, Any] | None:
        files = inputs.atlases
        anatomy = [files.atlases, files.masks, files.midline, files.grid, files.stereotaxic, ManyFiles(files.flatmaps)]
        if old.made_from(released.fingerprint(inputs.legs, anatomy, inputs.origin), imported):
            return {"warnings": old.facts.get("Warnings", [])}
        return None


class ImportAtlasInjections(_AtlasStep):
    """Write the table of all the Atlas's injections in one space."""

    version = 1

    class input_spec(_AtlasInputs):
        injections = Value(list[AtlasInjection])

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        (pair, _), template = inputs.load(), inputs.atlases.template
        attributes = {name: name for name in ("id", "case", "tracer", "display_name")}
        attributes |= {"mbca_area": "area", "memo": "memo"}
        columns = {name: np.array([getattr(one, key) for one in inputs.injections]) for name, key in attributes.items()}
        points = pair.transform_points([one.centre for one in inputs.injections])
        centres = CellTable(points, columns | stereotaxic_columns(template, points))
        path = self.workspace.output_dir / file_name({"space": template.name}, "injections.tsv")
        self._write_table(inputs, record, path, centres, "The centre of each injection.")
        return {}

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        return self._adopted(inputs, old, inputs.injections)


class ImportAtlasCells(_AtlasStep):
    """Write the table, the densities and the flatmaps of one injection's cells in one space."""

    version = 1

    class input_spec(_AtlasInputs):
        cells = Value(AtlasCells)
        injection = traits.Str(mandatory=True)
        case = traits.Str(mandatory=True)
        tracer = traits.Str(mandatory=True)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        (pair, locator), template, found = inputs.load(), inputs.atlases.template, inputs.cells
        entities = {"sub": inputs.case, "sample": "brain", "stain": tracer_label(inputs.tracer), "space": template.name}
        names = Names(self.workspace.output_dir, entities)
        columns = {"tracer": np.full(len(found.points), inputs.tracer), "layer": found.layers, "mbca_area": found.areas}
        cells = CellTable(pair.transform_points(found.points), columns)
        locations = self._write_table(inputs, record, Output.RETROGRADE_CELLS.path(names), cells, "Labelled cells.")
        for desc, rows in cells.layer_rows("total").items():
            keys = {"Units": "1/mm^3", "Injection": inputs.injection, "Cells": int(rows.sum())}
            for size in SPACINGS_UM:
                record.write_volume(
                    Output.CELL_DENSITY.path(names, res=f"{size}um", desc=desc),
                    density_map(cells.points[rows], template.grid.with_spacing(size / 1000)),
                    self._about(inputs, cell_tables.DENSITY, Resolution=f"{size} µm", **keys),
                )
            for flatmap in (one for one in locator.flatmaps if one.hemi == _SIDE):
                record.write_volume(
                    Output.FLATMAP.path(names, hemi=_SIDE, desc=f"{desc}Density"),
                    cell_density_stack(locations.take(rows).cortical, flatmap),
                    self._about(inputs, "Cells per mm³ of cortex.", **keys),
                )
        indices = template.grid.to_index(cells.points) + 0.5
        if beyond := int(((indices < 0) | (indices > template.grid.shape)).any(axis=1).sum()):
            text = f"{beyond:,} cells of {inputs.injection} lie beyond the grid of {template.name}: in no map."
            return {"warnings": [text]}
        return {}

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        return self._adopted(inputs, old, inputs.cells)
