"""The branch of imported maps: from a map in one template to tables, flatmaps and maps in all that are linked."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bmcr_app.io.bids import imported_maps
from bmcr_app.workflows.branch import Branch
from bmcr_app.workflows.engine import Cost, Flow, Workflow, call
from bmcr_app.workflows.imported.interfaces import AdoptMap
from bmcr_app.workflows.imported.planning import ImportedMap, describe_imported, plan_imported
from bmcr_app.workflows.imported.reportlet import ReportImported
from bmcr_app.workflows.registration import Route, report_cost
from bmcr_app.workflows.tracer.spaces import NativeMaps, init_spaces_wf


def _add_adoption(flow: Flow, brain: ImportedMap) -> Any:
    files, voxels = brain.files, math.prod(brain.nominal.shape) * brain.split**3
    stated = {
        key: files.description[key] for key in ("Hemisphere", "StatedArea", "Citations") if files.description.get(key)
    }
    return flow.add(
        AdoptMap,
        "adopt",
        Cost(0.5 + voxels * 6e-8, 0.4 + voxels * 1.4e-8, disk_gb=voxels * 3e-10),
        density=files.density,
        coverage=files.optional(imported_maps.COVERAGE),
        site=files.optional(imported_maps.SITE),
        cells=files.optional(imported_maps.CELLS),
        split=brain.split,
        keys={"Imported": brain.origin, **stated},
        space=brain.home.name,
        grid=brain.home.grid,
        names=brain.names,
    )


def _with_backgrounds(maps: Mapping[str, Mapping[str, Path]], references: Mapping[str, Path]) -> dict[str, Any]:
    """Pictures of the streamlines need anatomy, for which each template's stands in."""
    return {space: {**own, "background": references[space]} for space, own in maps.items()}


def init_imported_wf(brain: ImportedMap) -> Workflow:
    """Measure an imported map in its template and in those that are linked to it.

    Returns
    -------
    nipype.Workflow
        Its `outputnode` has `density`, `coverage`, and the `site` with its `centre` and `cells`; and by space the
        `routes`, `space_maps` by name, `space_sites`, `space_centres` and `region_tables` by atlas.
    """
    flow, description = brain.flow("imported"), brain.files.description
    adopted = _add_adoption(flow, brain)
    if not brain.has_site:  # that of a replaced import would give the group level its side and its centre
        flow.drop(*brain.records.glob("injection-*.json"))
    routes = {
        one.name: flow.gather(f"route-{one.name}", Route.to(one, [adopted.transforms], None)) for one in brain.spaces
    }
    site, centre = (adopted.site, adopted.centre) if brain.has_site else (None, None)
    cells = adopted.cells if brain.files.optional(imported_maps.CELLS) else None
    native = NativeMaps(adopted.coverage, adopted.density, site=site, centre=centre, cells=cells, counted_cells=cells)
    spaces = flow.nest(init_spaces_wf(brain, routes, native))
    report = flow.add(
        ReportImported,
        "report",
        report_cost(brain, 4),
        description=describe_imported(brain),
        origin=brain.origin,
        citations=list(description.get("Citations", ())),
        scale=float(description.get("Scale", 1)),
        home=brain.home,
        backdrop=brain.home.reference,
        density=adopted.density,
        site=site,
        spaces=spaces.shown,
    )
    references = {space.name: space.template.reference for space in brain.spaces}
    return flow.finish(
        density=adopted.density,
        coverage=adopted.coverage,
        background=adopted.coverage,
        site=site,
        centre=centre,
        cells=cells,
        routes=routes,
        space_maps=call(_with_backgrounds, spaces.space_maps, references),
        space_sites=spaces.space_sites,
        space_centres=spaces.space_centres,
        region_tables=spaces.region_tables,
        reportlet=report.reportlet,
    )


def _wire(brain: ImportedMap, _earlier: Mapping[str, Any]) -> Workflow:
    return init_imported_wf(brain)


BRANCH = Branch(prominence=11, kind=ImportedMap, plan=plan_imported, wire=_wire, describe=describe_imported)
