"""An injection's streamlines against its tracer, by voxel and by region."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.connectivity.agreement import COLUMNS, CURVE_COLUMNS, OUTCOMES, TracerAgreement
from bmcr_app.connectivity.tracer_comparison import (
    PairedMaps,
    RegionValues,
    compare_regions,
    compare_voxels,
    region_distances,
)
from bmcr_app.core.binning import average_onto
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.diffusion.settings import AgreementSettings
from bmcr_app.io.bids.mri_outputs import AgreementFiles
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.matrices import column_keys
from bmcr_app.io.tables.tabular import MISSING, read_table
from bmcr_app.spaces.resample import resample, resample_labels
from bmcr_app.workflows.dwi.streamlines import in_dwi_folder
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.parcellations import SpaceAtlases
from bmcr_app.workflows.registration import Route


def _read_shares(path: Path) -> RegionValues:
    table = read_table(path, ("index", "hemisphere", "share"))
    rows = zip(table.integers("index").tolist(), table.columns["hemisphere"], table.columns["share"], strict=True)
    return {(index, side): float(share) for index, side, share in rows if share != MISSING}


def _read_maps(inputs: Any, grid: Grid) -> PairedMaps:
    def averaged(path: Path) -> Volume:
        return average_onto(nifti.read_volume(path), grid)

    return PairedMaps(
        tracer=averaged(inputs.tracer_density),
        streamlines=averaged(inputs.streamline_density),
        imaged=averaged(inputs.coverage),
        tracked=resample(nifti.read_volume(inputs.tracked), grid, inputs.route.pair().moving_to_fixed),
        site=averaged(inputs.site),
    )


def _by_region(inputs: Any, grid: Grid, centre: Array) -> Iterator[TracerAgreement]:
    for atlas in inputs.atlases.files:
        labels = resample_labels(inputs.atlases.read(atlas).labels, grid)
        yield compare_regions(
            atlas,
            _read_shares(inputs.tracer_tables[atlas]),
            _read_shares(inputs.streamline_tables[atlas]),
            region_distances(labels, inputs.atlases.midline, centre),
            inputs.settings.least_share,
        )


class CompareWithTracer(ResumableInterface):
    """Score an injection's streamlines as a test for its tracer, in one output space."""

    version = 1
    title = "Comparing with tracer"

    class input_spec(Inputs):
        tracer_density = File()
        coverage = File()
        site = File(mandatory=False, desc="unset if none was found")
        centre = Value(Array | Sequence[float] | None, desc="of the site")
        tracer_tables = Value(dict[str, Path])
        streamline_density = File(mandatory=False, desc="unset if no streamline touches the site")
        streamline_tables = Value(dict[str, Path])
        tracked = File(desc="in the microscopy's space")
        spacing_mm = traits.Float(mandatory=True, desc="of the tractography")
        route = Value(Route)
        atlases = Value(SpaceAtlases)
        settings = Value(AgreementSettings)
        names = Value(Names, desc="of the microscopy")

    class output_spec(Results):
        agreement = Value(AgreementFiles | None)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        if inputs.streamline_density is None:
            return {}
        settings, grid = inputs.settings, inputs.route.grid.no_finer_than(inputs.spacing_mm)
        centre = np.array(inputs.centre)
        by_voxel, compared = compare_voxels(
            _read_maps(inputs, grid),
            centre,
            smoothing_mm=settings.smoothing_mm(inputs.spacing_mm),
            tracer_threshold=settings.tracer_threshold,
            least_share=settings.least_share,
        )
        files = self._write(inputs, record, compared, [by_voxel, *_by_region(inputs, grid, centre)])
        if compared.data.any():
            return {"agreement": files}
        text = "No voxel has both microscopy and tractography, so they are not compared. Check their registration."
        return {"agreement": files, "warnings": [text]}

    def _write(self, inputs: Any, record: Record, compared: Volume, levels: list[TracerAgreement]) -> AgreementFiles:
        """The first of the `levels` is that of the voxels."""
        names, route = in_dwi_folder(inputs.names), inputs.route
        sources = [inputs.tracer_density, inputs.streamline_density]
        parameters = vars(inputs.settings) | {"smoothing_um": 1000 * inputs.settings.smoothing_mm(inputs.spacing_mm)}

        def about(text: str, **keys: Any) -> dict[str, Any]:
            return self.about(text, sources, route.reference, Parameters=parameters, **keys)

        def write_table(output: Output, columns: dict[str, str], rows: list[Any], text: str) -> Path:
            keys = about(text, **column_keys(columns))
            return record.write_table(output.path(names, space=route.space), list(columns), rows, keys)

        outcomes = np.zeros(compared.data.shape, np.uint8)
        outcomes[compared.data] = levels[0].outcomes
        keys = about("Where tracer and streamlines agree, on voxels as large as the tractography's.", Levels=OUTCOMES)
        scores = [row for level in levels for row in level.rows()]
        curves = [row for level in levels for row in level.curve()]
        scores_text = "Tractography against tracer, by distance from the injection."
        curves_text = "ROC and precision-recall curves of tractography against tracer."
        return AgreementFiles(
            record.write_volume(
                Output.AGREEMENT_MAP.path(names, space=route.space), compared.with_data(outcomes), keys
            ),
            write_table(Output.AGREEMENT_SCORES, COLUMNS, scores, scores_text),
            write_table(Output.AGREEMENT_CURVES, CURVE_COLUMNS, curves, curves_text),
        )
