"""The density of infected cells in 3D, as BMCR gives it, in a series' own space and in each output space."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bmcr_app.core.geometry import Grid
from bmcr_app.histology.retrograde.density import density_map
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.tables.tabular import read_table
from bmcr_app.spaces.transforms import Transform
from bmcr_app.stpt.sums import volume_grid
from bmcr_app.workflows import cell_tables
from bmcr_app.workflows.engine import File, Inputs, Record, ResumableInterface, Value, Workflow
from bmcr_app.workflows.registration import Route
from bmcr_app.workflows.tracer.acquisition import TwoPhotonSeries
from bmcr_app.workflows.tracer.costs import volume_cost
from bmcr_app.workflows.tracer.section_sums import OWN_SPACE


class MapInfectedCells(ResumableInterface):
    """Count the infected cells into voxels. The cells are transformed, not the image, so that the sum is kept."""

    version = 1
    title = "Mapping infected cells"
    reads_sidecars = True

    class input_spec(Inputs):
        cells = File(mandatory=False, desc="unset if none were sought")
        canvas = Value(Grid)
        route = Value(Route | None, desc="None for the series' own space")
        names = Value(Names)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        if not inputs.cells:
            return {}
        route, points = inputs.route, read_table(inputs.cells, "xyz").points()
        if route:
            space, grid, reference, onward = route.space, route.grid, route.reference, route.pair().fixed_to_moving
        else:
            space, grid, onward = OWN_SPACE, volume_grid(inputs.canvas), Transform()
            reference = Output.BACKGROUND_CHANNEL.path(inputs.names, space=space)
        share = read_json(sidecar_of(inputs.cells))["SampledShare"]
        record.write_volume(
            Output.INJECTION_CELL_DENSITY.path(inputs.names, space=space),
            density_map(points, grid, inputs.canvas.affine[:3, 0], onward),
            self.about(cell_tables.DENSITY, [inputs.cells], reference, Units="1/mm^3", SampledShare=share),
        )
        return {}


def init_infected_density_wf(series: TwoPhotonSeries, canvas: Any, cells: Any, routes: Mapping[str, Any]) -> Workflow:
    """`cells` is the table of infected cells in the series' own space, and `routes` lead from there, by space."""
    flow, cost = series.flow("infected"), volume_cost(series.nominal, 10, 2, 0.1)
    onward = {space.name: series.maps_route(space, routes[space.name]) for space in series.output_spaces}
    for space in (OWN_SPACE, *onward):
        given = {"cells": cells, "canvas": canvas, "route": onward.get(space), "names": series.names}
        flow.add(MapInfectedCells, f"infected-{space}", cost, **given)
    return flow.finish()
