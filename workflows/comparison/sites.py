"""The table of all injection sites."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bmcr_app.core.injections import Injection
from bmcr_app.report.flatmaps import backdrop_of
from bmcr_app.report.group.injections import sites_on_flatmap, sites_part
from bmcr_app.spaces import stereotaxic
from bmcr_app.spaces.templates import Template, main_atlas
from bmcr_app.statistics.patterns import mirrored_sites
from bmcr_app.statistics.similarity import flat_places
from bmcr_app.workflows.comparison.regions import SpaceMatrices
from bmcr_app.workflows.comparison.stacks import MirroredCortex
from bmcr_app.workflows.comparison.step import ComparisonInputs, GroupWriter
from bmcr_app.workflows.engine import File, Record, ResumableInterface, Value
from bmcr_app.workflows.reportlets import DrawnResults, write_reportlet
from bmcr_app.workflows.snapshots import TemplateSnapshot

_COLUMNS = {
    "injection": "The injection's id, as in the matrices.",
    "kind": "Anterograde or retrograde.",
    "participant_id": "The subject, or n/a for an injection of the Marmoset Brain Connectivity Atlas.",
    "tracer": "The tracer, where it has a name.",
    "hemisphere": "The injected side, L or R.",
    "area": "The region of the main atlas that holds most of the site, or the injected area that FLNe leaves out.",
    **dict.fromkeys("xyz", "The centre in RAS mm, not mirrored."),
    "mirrored_x": "The centre's x, mirrored to the left hemisphere.",
    **dict.fromkeys(("flat_x", "flat_y"), "The mirrored centre on the flat map, in mm; n/a beyond 0.5 mm of cortex."),
}


def _row(one: Injection, template: Template, areas: Mapping[str, str]) -> dict[str, Any]:
    return {
        "injection": one.id,
        "kind": one.kind,
        "participant_id": None if one.imported else f"sub-{one.subject}",
        "tracer": one.tracer,
        "hemisphere": one.hemisphere,
        "area": areas.get(one.id),
        "imported_from": one.origin or None,
        **dict(zip("xyz", one.position.tolist(), strict=True)),
        "mirrored_x": float(one.mirrored_position(template.midline)[0]),
        **{name: float(value) for name, value in stereotaxic.stereotaxic_columns(template, one.position).items()},
    }


class ListSites(ResumableInterface):
    """List every injection's area, side and centre, and draw the centres on the flat map."""

    version = 2
    title = "Comparing"

    class input_spec(ComparisonInputs):
        template = Value(TemplateSnapshot)
        injections = Value(list[Injection])
        matrices = File()

    output_spec = DrawnResults

    def make(self, inputs: Any, record: Record) -> dict[str, Path]:
        writer, template = GroupWriter(self.workspace, record, inputs), inputs.template.open()
        injections = [one for one in inputs.injections if one.kind != "streamline"]
        if not injections:
            return {"reportlet": write_reportlet(record, [])}
        matrices, atlas = SpaceMatrices.load(inputs.matrices, inputs.injections), main_atlas(template)
        main = matrices.of_atlas(atlas).values()
        areas = {name: regional.area_name(name) for regional in main for name in regional.areas}
        rows = [_row(one, template, areas) for one in injections]

        path, pictures, drawn = writer.path("injections.tsv", space=template.name), [], []
        if cortex := MirroredCortex.of(template):
            places = flat_places(cortex.flatmap, mirrored_sites(injections, template.midline))
            for row, place in zip(rows, places.tolist(), strict=True):
                row["flat_x"], row["flat_y"] = place
            figure, picture = sites_on_flatmap(rows, backdrop_of(template, cortex.flatmap, atlas))
            pictures, drawn = [picture], [writer.figure(path, figure)]
        columns = _COLUMNS | {name: text for name, text in stereotaxic.COLUMNS.items() if name in rows[0]}
        if any(one.origin for one in injections):
            columns["imported_from"] = "Where the map was made, or n/a for a brain that was processed here."
        link = writer.table(path, rows, columns, "All injection sites.", matrices.sources_of(*main))
        return {"reportlet": write_reportlet(record, [sites_part(template.name, rows, pictures, [link, *drawn])])}
