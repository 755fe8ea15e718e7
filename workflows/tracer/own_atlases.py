"""The atlases in a two-photon brain's own space, their picture, and the regions' volumes where there is no tracer."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bmcr_app.connectivity.regions import COLUMNS, TracerMaps, region_tables
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.label_tables import read_label_table
from bmcr_app.io.tables.matrices import column_keys
from bmcr_app.report.own_atlas import atlas_part
from bmcr_app.report.page import Part
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.workflows.atlases import add_own_atlases, own_atlases
from bmcr_app.workflows.engine import File, Flow, Inputs, Record, Results, ResumableInterface, Value, call, traits
from bmcr_app.workflows.parcellations import SpaceAtlases
from bmcr_app.workflows.registration import Route
from bmcr_app.workflows.reporting import Reportlet
from bmcr_app.workflows.tracer.acquisition import TwoPhotonSeries
from bmcr_app.workflows.tracer.costs import volume_cost

_VOLUME_COLUMNS = {name: COLUMNS[name] for name in ("index", "name", "hemisphere", "volume_mm3", "coverage", "acronym")}


class MeasureRegionVolumes(ResumableInterface):
    """The volume of each region of a template's atlases, as a tracer's region table would give it."""

    version = 1

    class input_spec(Inputs):
        coverage = File()
        route = Value(Route)
        atlases = Value(SpaceAtlases)
        names = Value(Names)

    class output_spec(Results):
        tables = Value(dict[str, Path], desc="by atlas")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        coverage, route, atlases = nifti.read_volume(inputs.coverage), inputs.route, inputs.atlases
        measured = region_tables(TracerMaps(coverage, coverage), atlases.read_all(), route.pair(), atlases.midline)
        kept = [list(COLUMNS).index(name) for name in _VOLUME_COLUMNS]
        text, tables = "The volume of each region in this brain. What was not imaged is n/a.", {}
        for name, rows in measured.items():
            sources = [inputs.coverage, atlases.image(name)]
            about = self.about(text, sources, route.reference, **column_keys(_VOLUME_COLUMNS))
            path = Output.REGION_VOLUMES.path(inputs.names, space=route.space, atlas=name)
            tables[name] = record.write_table(
                path, list(_VOLUME_COLUMNS), ([row[i] for i in kept] for row in rows), about
            )
        return {"tables": tables}


class ReportOwnAtlas(Reportlet):
    version = 1
    modality = "Two-photon"

    class input_spec(Inputs):
        image = File()
        atlas = traits.Str(mandatory=True)
        labels = File()
        table = File(mandatory=False)

    def parts(self, inputs: Any) -> Iterator[Part]:
        table = inputs.table and read_label_table(inputs.table)
        names = table.names | table.abbreviations if table else {}
        if part := atlas_part(inputs.atlas, nifti.read_volume(inputs.image), nifti.read_labels(inputs.labels), names):
            yield part

    def methods(self, inputs: Any) -> str:
        return "Each atlas was resampled into the brain's own space with nearest-neighbour interpolation."


def _add_volumes(flow: Flow, series: TwoPhotonSeries, coverage: Any, routes: Mapping[str, Any]) -> None:
    """A tracer's region tables hold the volumes already."""
    for space in series.spaces:
        if any(one.has_tracer for one in series.tracers) or not space.template.atlases:
            flow.drop(f"volumes-{space.name}")
            continue
        flow.add(
            MeasureRegionVolumes,
            f"volumes-{space.name}",
            volume_cost(series.nominal, 150, 4, 0),
            title=f"Measuring the regions of {space.name}",
            coverage=coverage,
            route=routes[space.name],
            atlases=SpaceAtlases.of(space.template),
            names=series.names,
        )


def add_atlases(
    flow: Flow, series: TwoPhotonSeries, image: Any, coverage: Any, routes: Mapping[str, Any]
) -> list[tuple[Any, str]]:
    """`image` is the one that was registered. Returns a reportlet for the page, unless no space has an atlas."""
    _add_volumes(flow, series, coverage, routes)
    if not (sources := own_atlases(series)):
        return []
    cost = volume_cost(series.nominal, 80 + 30 * len(sources), 3, 0.01 * len(sources))
    pulled = add_own_atlases(flow, series, "micr", coverage, routes, "Warping the atlases onto the brain", cost)
    template = next(space.template for space in series.spaces if space.template.atlases)
    atlas = str(main_atlas(template))
    drawing = volume_cost(series.nominal, 15, 3, 0)
    drawn = flow.add(
        ReportOwnAtlas,
        "report-atlas",
        replace(drawing, seconds=drawing.seconds + 1),
        image=image,
        atlas=atlas,
        labels=call(operator.getitem, pulled, atlas),
        table=template.atlases[atlas][1],
    )
    return [(drawn.reportlet, "")]
