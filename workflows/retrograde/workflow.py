"""The workflow for retrogradely labelled cells. Costs are those of one core at about 2 GHz."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from bmcr_app.workflows.acquisition import Space
from bmcr_app.workflows.branch import Branch
from bmcr_app.workflows.cell_atlases import CellAtlases
from bmcr_app.workflows.engine import Cost, Workflow
from bmcr_app.workflows.retrograde.mapping import CountCellsByRegion, MapCells
from bmcr_app.workflows.retrograde.placing import PlaceCells
from bmcr_app.workflows.retrograde.planning import RetrogradeAcquisition, plan_retrograde
from bmcr_app.workflows.retrograde.reportlet import ReportRetrograde, ShownCells


def _mapping_cost(space: Space, tracers: int) -> Cost:
    voxels = math.prod(space.template.grid.shape)
    return Cost(seconds=(5 + voxels * 1e-6) * (1 + tracers), mem_gb=1.5 + voxels * 3e-8)


def init_retrograde_wf(cells: RetrogradeAcquisition, sections: Any, anterograde_centre: Any = None) -> Workflow:
    """Place one sample's plotted and detected cells in the brain, and count them in each space's regions.

    Parameters
    ----------
    cells
    sections
        The `outputnode` of the sample's histology workflow.
    anterograde_centre
        The centre of the two-photon series' injection site, in native RAS mm.

    Returns
    -------
    nipype.Workflow
        The `outputnode` has `cells` (the tables, by space), `regions` (by space and atlas), `reportlet` and `warnings`.
    """
    flow, histology, settings = cells.flow("retrograde"), cells.histology, cells.run.config.retrograde
    detected = "detected" in cells.stains
    placed = flow.add(
        PlaceCells,
        "place",
        Cost(10, mem_gb=1.5),
        plots=cells.files.cells,
        injections=cells.files.injections,
        detections=sections.detections if detected else None,
        tracers=cells.tracers,
        sections={origin: sections.placed[stain] for origin, stain in cells.stains.items()},
        anterograde_centre=anterograde_centre if detected else None,
        max_misfit_um=settings.max_misfit_um,
        names=cells.names,
        space=histology.native_space,
        references={origin: histology.names_of(stain).image() for origin, stain in cells.stains.items()},
    )

    tables, regions, shown = {histology.native_space: placed.table}, {}, []
    for space in cells.spaces:
        template, atlases = space.template, CellAtlases.of(space.template)
        step, other = ("regions", "carry") if space.tables_only else ("carry", "regions")
        mapped = flow.add(
            CountCellsByRegion if space.tables_only else MapCells,
            f"{step}-{space.name}",
            _mapping_cost(space, len(cells.tracers)),
            title=f"Mapping the cells in {space.name}",
            cells=placed.cells,
            tracers=placed.tracers,
            injections=placed.injections,
            hemisphere=histology.hemisphere,
            route=sections.routes[space.name],
            atlases=atlases,
            settings=settings,
            names=cells.names,
            source=placed.table,
        )
        flow.drop(f"{other}-{space.name}")
        regions[space.name] = mapped.regions
        if not space.tables_only:
            tables[space.name] = mapped.table
            brain = template.mask_path() or template.reference
            shown.append(ShownCells(mapped.table, mapped.regions, mapped.summary, atlases, brain))

    report = flow.add(
        ReportRetrograde,
        "report",
        Cost(5, mem_gb=1.5),
        table=placed.table,
        tracers=placed.tracers,
        injections=placed.injections,
        plots=placed.plots,
        plots_file=cells.files.cells,
        plotted_on=sections.placed[cells.plotted_on],
        spaces=shown,
        hemisphere=histology.hemisphere,
        reach_um=settings.reach_um,
    )
    return flow.finish(cells=tables, regions=regions, reportlet=report.reportlet)


def _wire(cells: RetrogradeAcquisition, earlier: Mapping[str, Any]) -> Workflow:
    brain = cells.histology.tracer
    injected = [one for one in brain.tracers if one.has_site] if brain else []
    centre = injected[0].outputs_in(earlier[brain.label]).centre if brain and len(injected) == 1 else None
    return init_retrograde_wf(cells, earlier[cells.histology.label], centre)


def _describe(cells: RetrogradeAcquisition) -> str:
    return f"Retrograde cells: {', '.join(f'{tracer} ({origin})' for tracer, origin in cells.tracers.items())}"


BRANCH = Branch(prominence=15, kind=RetrogradeAcquisition, plan=plan_retrograde, wire=_wire, describe=_describe)
