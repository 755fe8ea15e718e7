"""The template's parts of the group's page."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import read_streamlines
from bmcr_app.report.group.template import add_tractogram, average_part, hardi_part, link_part
from bmcr_app.report.page import Part
from bmcr_app.spaces.routes import link_file
from bmcr_app.workflows.engine import Inputs, Record, ResumableInterface, Value
from bmcr_app.workflows.reportlets import DrawnResults, write_reportlet
from bmcr_app.workflows.snapshots import TemplateSnapshot
from bmcr_app.workflows.template.averaging import RoundChange
from bmcr_app.workflows.template.hardi import HardiTractogram


@dataclass(frozen=True)
class HardiResults:
    """What the page shows of the HARDI template."""

    weights: Mapping[str, float]
    shells: Sequence[float]
    colour: Path
    axis: Path
    mask: Path
    tractogram: HardiTractogram | None


def _diffusion_part(name: str, found: HardiResults) -> Part:
    colour, axis = (nifti.read_volume(path, components=True) for path in (found.colour, found.axis))
    part = hardi_part(name, colour, axis, found.weights, found.shells)
    if tracked := found.tractogram:
        some, mask = next(read_streamlines(tracked.path)), nifti.read_mask(found.mask)
        add_tractogram(part, some, mask, tracked.count, tracked.algorithm, tracked.mean_length_mm)
    return part


class ReportTemplate(ResumableInterface):
    """Draw each contrast's average, the links to the output spaces, and the HARDI template."""

    version = 2
    title = "Writing the report"

    class input_spec(Inputs):
        template = Value(TemplateSnapshot)
        rounds = Value(Mapping[str, Sequence[RoundChange]])
        qualities = Value(Mapping[str, Any])
        spaces = Value(list[TemplateSnapshot])
        hardi = Value(HardiResults | None)

    output_spec = DrawnResults

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        template, parts = inputs.template.open(), []
        for contrast, members in template.description["BuiltFrom"].items():
            if path := template.images.get(contrast):
                rounds = inputs.rounds.get(contrast, ())
                changes = ([one.shape_mm for one in rounds], [one.intensity for one in rounds])
                parts.append(average_part(template.name, contrast, nifti.read_volume(path), members, *changes))
        for space in (one.open() for one in inputs.spaces):
            if link_file(template, space) and link_file(space, template):
                parts.append(link_part(template, space, inputs.qualities[f"{template.name} to {space.name}"]))
        if inputs.hardi:
            parts.append(_diffusion_part(template.name, inputs.hardi))
        return {"reportlet": write_reportlet(record, parts)}
